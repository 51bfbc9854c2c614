//! `audiosync keygen`

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gstaudiosync::node::key_file;

/// Make the shared key that a group needs off loopback
#[derive(clap::Args)]
pub struct Args {
    /// Write it to this new file, for you alone to read, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let bytes: [u8; 32] = key_file::random()?;
    let key = bytes.map(|byte| format!("{byte:02x}")).concat() + "\n";
    let Some(path) = &args.output else {
        return crate::print(key);
    };
    ensure!(
        !path.exists(),
        "{} exists, and may be a group's key; remove it or choose another name",
        path.display()
    );
    let file = std::fs::OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path);
    file.and_then(|mut file| file.write_all(key.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))?;
    eprintln!(
        "Copy {} to every device, and name it with --key-file.",
        path.display()
    );
    Ok(())
}
