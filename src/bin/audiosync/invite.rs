//! `audiosync invite`, and what `serve` prints to the same end.

use std::io::IsTerminal;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::Result;
use gstaudiosync::group::wire::Key;
use gstaudiosync::server::joining::code;
use gstaudiosync::server::web::GET_TOKEN;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use serde_json::Value;

use crate::group;

/// The one of this machine that a phone is most likely to reach.
fn own_address() -> IpAddr {
    const VIRTUAL: [&str; 8] = [
        "docker",
        "br-",
        "veth",
        "virbr",
        "podman",
        "tun",
        "wg",
        "tailscale",
    ];
    let all = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let usable = all.filter(|own| !own.is_loopback() && !own.is_link_local() && own.ip().is_ipv4());
    let best = usable.min_by_key(|own| {
        (
            !own.is_oper_up(),
            VIRTUAL.iter().any(|kind| own.name.starts_with(kind)),
        )
    });
    best.map_or(Ipv4Addr::LOCALHOST.into(), |own| own.ip())
}

pub fn for_speakers(key: &Key) -> String {
    format!(
        "To add a speaker, run this on it: audiosync join {}",
        code::write(key)
    )
}

/// `page` is where the server listens.
pub fn for_phones(mut page: SocketAddr, token: &str, is_for_terminal: bool) -> String {
    if page.ip().is_unspecified() {
        page.set_ip(own_address());
    }
    if page.ip().is_loopback() {
        return format!("The page is at http://{page}/");
    }
    // A browser sends nothing of what follows the #.
    let link = format!("https://{page}/#{token}");
    let picture = QrCode::with_error_correction_level(&link, EcLevel::L)
        .map(|own| own.render::<Dense1x2>().build());
    // Black on white, whatever the terminal's colours.
    let paint = |line: &str| match is_for_terminal {
        true => format!("\n\x1b[30;107m{line}\x1b[0m"),
        false => format!("\n{line}"),
    };
    let picture = String::from_iter(picture.unwrap_or_default().lines().map(paint));
    format!(
        "The page is at {link}\nA browser warns once of its certificate, which this server has made itself.{picture}"
    )
}

pub fn run(server: &group::Server) -> Result<()> {
    let client = server.client()?;
    let mut page = client.server;
    if !client.key.0.is_empty() {
        crate::print(for_speakers(&client.key) + "\n")?;
    }
    let answer = client.call(GET_TOKEN, Value::Null)?;
    if page.ip().is_loopback() {
        page.set_ip(serde_json::from_value(answer["address"].clone())?);
    }
    match answer["token"].as_str() {
        Some(token) => {
            crate::print(for_phones(page, token, std::io::stdout().is_terminal()) + "\n")
        }
        None => Ok(()),
    }
}
