//! Decides which HTTP requests are let in.
//!
//! A page of any site can have a browser send to this machine. Its `Origin` gives it away, and so
//! does its `Host` if it has pointed its own name here.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use sha2::{Digest, Sha256};

pub type Denial = (StatusCode, &'static str);

pub struct Guard {
    /// By which this machine may be called, beside its addresses. In lower case.
    names: Vec<String>,
    /// Without one, whoever can connect is let in.
    token: Option<String>,
}

fn text(headers: &HeaderMap, name: header::HeaderName) -> Option<&str> {
    Some(headers.get(name)?.to_str().unwrap_or_default())
}

fn address_in(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

/// The name in `Host`, without its port.
fn called(headers: &HeaderMap) -> Option<String> {
    let authority: Authority = text(headers, header::HOST)
        .filter(|own| !own.contains('@'))?
        .parse()
        .ok()?;
    Some(authority.host().trim_end_matches('.').to_lowercase())
}

impl Guard {
    pub fn new(names: &[String], token: Option<String>) -> Self {
        let host = gst::glib::host_name();
        let short = host.split('.').next().unwrap_or_default();
        let own = [
            "localhost".to_owned(),
            host.to_string(),
            format!("{short}.local"),
        ];
        Self {
            names: own
                .iter()
                .chain(names)
                .map(|name| name.to_lowercase())
                .collect(),
            token,
        }
    }

    /// For every request.
    pub fn check_site(&self, headers: &HeaderMap) -> Result<(), Denial> {
        if !called(headers)
            .is_some_and(|host| address_in(&host).is_some() || self.names.contains(&host))
        {
            return Err((
                StatusCode::FORBIDDEN,
                "The server is not known by that name. Use its address, or start it with --allow-host.",
            ));
        }
        let is_own = |origin: &str| {
            let site = origin
                .strip_prefix("https://")
                .or(origin.strip_prefix("http://"));
            (site.zip(text(headers, header::HOST)))
                .is_some_and(|(site, host)| site.eq_ignore_ascii_case(host))
        };
        match text(headers, header::ORIGIN).is_none_or(is_own) {
            true => Ok(()),
            false => Err((
                StatusCode::FORBIDDEN,
                "The pages of other sites cannot control this server.",
            )),
        }
    }

    /// For a request that reads or changes the house.
    pub fn check_token(&self, headers: &HeaderMap, peer: IpAddr) -> Result<(), Denial> {
        // What a proxy on this machine passes on is not from this machine.
        let is_proxied = ["forwarded", "x-forwarded-for", "x-real-ip"]
            .iter()
            .any(|own| headers.contains_key(*own));
        let is_loopback = |host: String| {
            host == "localhost" || address_in(&host).is_some_and(|own| own.is_loopback())
        };
        let is_local =
            peer.is_loopback() && called(headers).is_some_and(is_loopback) && !is_proxied;
        let given =
            text(headers, header::AUTHORIZATION).and_then(|own| own.strip_prefix("Bearer "));
        // The time that it takes to compare two hashes tells nothing of the token.
        let is_given = |token: &String| {
            given.is_some_and(|given| Sha256::digest(given) == Sha256::digest(token))
        };
        match is_local || self.token.as_ref().is_none_or(is_given) {
            true => Ok(()),
            false => Err((
                StatusCode::UNAUTHORIZED,
                "Open the link or the QR code that the server prints. 'audiosync invite' shows them again.",
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `lines` are headers such as `host: localhost`.
    fn status(peer: &str, lines: &[&str]) -> u16 {
        let header = |line: &&str| {
            let (name, value) = line.split_once(": ").unwrap();
            (
                name.parse::<header::HeaderName>().unwrap(),
                value.parse().unwrap(),
            )
        };
        let headers = HeaderMap::from_iter(lines.iter().map(header));
        let guard = Guard::new(&["Music.example".to_owned()], Some("secret".to_owned()));
        let checked = (guard.check_site(&headers))
            .and_then(|()| guard.check_token(&headers, peer.parse().unwrap()));
        checked.map_or_else(|(status, _)| status.as_u16(), |()| 200)
    }

    #[test]
    fn other_sites_are_refused_on_loopback_too() {
        for (lines, expected) in [
            (&["host: localhost:4950"][..], 200),
            (&["host: [::1]:4950", "origin: https://[::1]:4950"], 200),
            (&[], 403),
            (&["host: evil.example:4950"], 403),
            (&["host: localhost.evil.example"], 403),
            (&["host: evil.example@localhost"], 403),
            (
                &["host: localhost:4950", "origin: http://localhost:8000"],
                403,
            ),
            (&["host: localhost:4950", "origin: null"], 403),
        ] {
            assert_eq!(status("127.0.0.1", lines), expected, "{lines:?}");
        }
    }

    #[test]
    fn all_that_is_not_from_this_machine_needs_the_token() {
        for (peer, lines, expected) in [
            (
                "192.0.2.7",
                &["host: 192.0.2.1", "authorization: Bearer secret"][..],
                200,
            ),
            (
                "192.0.2.7",
                &["host: music.example", "authorization: Bearer secret"],
                200,
            ),
            (
                "192.0.2.7",
                &["host: 192.0.2.1", "authorization: Bearer secre"],
                401,
            ),
            ("192.0.2.7", &["host: localhost"], 401),
            ("127.0.0.1", &["host: music.example"], 401),
            (
                "127.0.0.1",
                &["host: 127.0.0.1", "x-forwarded-for: 192.0.2.7"],
                401,
            ),
        ] {
            assert_eq!(status(peer, lines), expected, "{lines:?}");
        }
    }
}
