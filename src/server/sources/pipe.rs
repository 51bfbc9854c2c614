//! `pipe://`: a FIFO that one writer after another fills with raw PCM.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, mkfifoat};

use super::inlet::Inlet;
use super::raw::{Reader, SampleFormat, is_readable};

/// Players run as users of their own, and MPD opens it for reading too.
const OPEN_TO_ALL: u32 = 0o666;
/// Milliseconds from one look at the path to the next, while nothing is written.
const LOOK: i64 = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Pipe {
    pub path: PathBuf,
    /// Otherwise it waits for the writer to make it.
    pub creates: bool,
}

/// Opens a FIFO without waiting for a writer.
fn open_fifo(path: &Path) -> io::Result<File> {
    if !path.metadata()?.file_type().is_fifo() {
        return Err(io::Error::other(
            "it is not a FIFO; remove it, or choose another path",
        ));
    }
    File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
}

impl Pipe {
    pub fn open(&self) -> io::Result<File> {
        if self.creates && self.path.symlink_metadata().is_err() {
            mkfifoat(CWD, &self.path, Mode::from_raw_mode(0o600))?;
            let fifo = open_fifo(&self.path)?;
            fifo.set_permissions(Permissions::from_mode(OPEN_TO_ALL))?;
            return Ok(fifo);
        }
        open_fifo(&self.path)
    }

    /// A writer may remove the FIFO, and make its own.
    fn is_still(&self, fifo: &File) -> bool {
        let identity =
            |file: io::Result<std::fs::Metadata>| file.ok().map(|own| (own.dev(), own.ino()));
        identity(self.path.metadata()) == identity(fifo.metadata())
    }

    fn read(
        &self,
        opened: Option<File>,
        format: SampleFormat,
        inlet: &Inlet,
    ) -> io::Result<std::convert::Infallible> {
        let mut fifo = opened.map_or_else(|| self.open(), Ok)?;
        loop {
            let mut reader = Reader::new(format);
            while match is_readable(&fifo, LOOK) {
                true => reader.read(&fifo, inlet)?,
                false => self.is_still(&fifo),
            } {}
            // The old end closes only now, so that the next writer never finds the pipe broken.
            fifo = self.open()?;
        }
    }

    pub fn run(&self, mut opened: Option<File>, format: SampleFormat, inlet: &Inlet) {
        inlet.keep_trying(|| {
            let Err(why) = self.read(opened.take(), format, inlet);
            format!("cannot read {}: {why}", self.path.display())
        })
    }
}
