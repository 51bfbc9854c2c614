//! The page's token and its certificate. Each is made on first use, and kept if there is a folder.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use data_encoding::BASE64URL_NOPAD;
use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig};

use crate::node::key_file;
use crate::system::replace::replace_privately;
use crate::system::text;

const DAY: Duration = Duration::from_secs(86_400);
/// Apple's devices take no certificate that lasts more than 825 days.
const VALID_DAYS: u32 = 820;
const RENEWED_AFTER_DAYS: u32 = 700;
/// Begins a file that was made here. One of the user's own is never replaced.
const OURS: &str = "Made by audiosync, which renews it.\n";
const LIMIT: u64 = 1 << 20;

fn kept(
    path: Option<&Path>,
    is_due: impl Fn(&Path) -> bool,
    make: impl FnOnce() -> Result<String>,
) -> Result<String> {
    if let Some(path) = path.filter(|own| own.exists() && !is_due(own)) {
        let bytes = text::read_limited(path, LIMIT)
            .with_context(|| format!("cannot read {}", path.display()))?;
        return Ok(text::decode(&bytes));
    }
    let made = make()?;
    // A disk that is full or read-only must not keep the music from playing.
    if let Some(path) = path
        && let Err(why) = replace_privately(path, made.as_bytes())
    {
        eprintln!(
            "audiosync: cannot write {}, so the next run will make another: {why}",
            path.display()
        );
    }
    Ok(made)
}

pub fn token(state: Option<&Path>) -> Result<String> {
    const SHORTEST: usize = 16;
    let path = state.map(|own| own.join("page-token"));
    let make = || Ok(BASE64URL_NOPAD.encode(&key_file::random::<16>()?) + "\n");
    let token = kept(path.as_deref(), |_| false, make)?.trim().to_owned();
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    ensure!(
        (SHORTEST..=256).contains(&token.len()) && token.chars().all(is_plain),
        "{} must hold {SHORTEST} to 256 letters and digits; remove it, and a new one is made",
        path.unwrap_or_default().display()
    );
    Ok(token)
}

fn new_certificate() -> Result<String> {
    let host = gst::glib::host_name();
    let names = [
        "localhost".to_owned(),
        host.to_string(),
        format!("{host}.local"),
    ];
    let mut fields = CertificateParams::new(Vec::from_iter(
        names.into_iter().filter(|own| own.is_ascii()),
    ))?;
    fields.distinguished_name = DistinguishedName::new();
    fields
        .distinguished_name
        .push(DnType::CommonName, format!("audiosync on {host}"));
    fields.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let now = Duration::from_secs(
        SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs(),
    );
    fields.not_before = rcgen::date_time_ymd(1970, 1, 1) + now.saturating_sub(DAY);
    fields.not_after = fields.not_before + DAY * VALID_DAYS;
    let key = KeyPair::generate()?;
    Ok([OURS, &fields.self_signed(&key)?.pem(), &key.serialize_pem()].concat())
}

pub fn tls(state: Option<&Path>) -> Result<TlsAcceptor> {
    let path = state.map(|own| own.join("page.pem"));
    let is_due = |path: &Path| {
        let age = path
            .metadata()
            .and_then(|own| own.modified())
            .ok()
            .and_then(|own| own.elapsed().ok());
        age.is_some_and(|age| age > DAY * RENEWED_AFTER_DAYS)
            && std::fs::read(path).is_ok_and(|own| own.starts_with(OURS.as_bytes()))
    };
    let pem = kept(path.as_deref(), is_due, new_certificate)?;
    let config = || -> Result<ServerConfig> {
        let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>()?;
        #[allow(
            deprecated,
            reason = "ring has no post-quantum ciphers, but is far easier to build for a Raspberry Pi"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider);
        let builder = builder
            .with_safe_default_protocol_versions()?
            .with_no_client_auth();
        Ok(builder.with_single_cert(chain, PrivateKeyDer::from_pem_slice(pem.as_bytes())?)?)
    };
    let config = config().with_context(|| {
        let path = path.unwrap_or_default();
        format!(
            "{} must hold a certificate and its key; remove it, and new ones are made",
            path.display()
        )
    })?;
    Ok(Arc::new(config).into())
}
