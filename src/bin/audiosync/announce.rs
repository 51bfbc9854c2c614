//! `audiosync announce`

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gstaudiosync::report::files;
use gstaudiosync::server::rpc::upload::MAX_ANNOUNCEMENT;
use serde_json::json;

use crate::{group, house};

/// Play a doorbell or a message over the lowered music
#[derive(clap::Args)]
pub struct Args {
    /// Audio of up to two minutes and 16 MiB, or - for standard input
    file: PathBuf,
    /// Only there [default: in every zone]
    #[arg(long)]
    zone: Option<String>,
    #[command(flatten)]
    server: group::Server,
}

pub fn run(args: &Args) -> Result<()> {
    let name = files::input_name(&args.file);
    let mut bytes = Vec::new();
    File::open(files::input_path(&args.file))
        .and_then(|file| {
            file.take(MAX_ANNOUNCEMENT as u64 + 1)
                .read_to_end(&mut bytes)
        })
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(!bytes.is_empty(), "{name} is empty");
    ensure!(
        bytes.len() <= MAX_ANNOUNCEMENT,
        "{name} is past the limit of {} MiB; save it as FLAC or MP3",
        MAX_ANNOUNCEMENT >> 20
    );
    let client = args.server.client()?;
    let view = house::view(&client)?;
    let zone = args
        .zone
        .as_ref()
        .map(|name| house::zone(&view, name))
        .transpose()?;
    let params =
        json!({"audio": data_encoding::BASE64.encode(&bytes), "group": zone.map(|own| &own.id)});
    client
        .call("House.Announce", params)
        .with_context(|| format!("cannot announce {name}"))?;

    let zones = view
        .zones
        .iter()
        .filter(|own| zone.is_none_or(|zone| zone.id == own.id) && !own.is_muted);
    let mut speakers = zones.flat_map(|own| &own.speakers);
    ensure!(
        speakers.any(|own| own.is_connected && !own.is_muted && own.volume > 0),
        "nobody will hear it: every speaker there is muted or not connected"
    );
    Ok(())
}
