//! `audiosync join`

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result};
use gstaudiosync::server::joining::finder::Finder;
use gstaudiosync::server::joining::{code, folders};
use gstaudiosync::system::text;

/// Store a house's key, so that `play` and the other commands find its server by themselves
#[derive(clap::Args)]
pub struct Args {
    /// As the server prints it, or - to read it from standard input
    #[arg(required = true)]
    code: Vec<String>,
    /// Store it for the service audiosync-play and not for you, which takes root
    #[arg(long)]
    system: bool,
}

pub fn run(args: &Args) -> Result<()> {
    const LONGEST: u64 = 1 << 16;
    let mut code = args.code.concat();
    if code == "-" {
        let mut bytes = Vec::new();
        (std::io::stdin().take(LONGEST).read_to_end(&mut bytes))
            .context("cannot read standard input")?;
        code = text::decode(&bytes);
    }
    let key = code::read(&code)?;
    let path = match args.system {
        true => PathBuf::from(folders::SYSTEM_KEY),
        false => folders::user_key().context("there is nowhere to store the key; set HOME")?,
    };
    if let Some(kept) = folders::store_key(&path, &key)? {
        eprintln!(
            "The key of the last house is kept as {}. A speaker that is running must be started again.",
            kept.display()
        );
    }
    eprintln!("The key is stored in {}.", path.display());
    let next = if args.system {
        "systemctl enable --now audiosync-play"
    } else {
        "audiosync play"
    };
    match Finder::default().search(&path) {
        Ok(Some(place)) => eprintln!("The server is at {place}. Now run: {next}"),
        _ => eprintln!("The server is not to be seen just now. A speaker will wait for it: {next}"),
    }
    Ok(())
}
