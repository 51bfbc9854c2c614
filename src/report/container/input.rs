//! A file or a pipe whose start can be looked at without using it up.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom};

use anyhow::Result;

use super::damaged;

/// The most of a pipe that is kept in memory on the way to its audio.
const LONGEST_HEADER: u64 = 64 << 20;

pub type Reader = Box<dyn Read + Send>;

pub enum Input {
    File { file: File, length: u64 },
    Stream { seen: Vec<u8>, rest: Reader },
}

impl Input {
    pub fn new(mut file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        // Part of a redirected standard input may have been read already.
        if metadata.is_file() && file.stream_position()? == 0 {
            let length = metadata.len();
            return Ok(Self::File { file, length });
        }
        Ok(Self::stream(file))
    }

    pub fn stream(reader: impl Read + Send + 'static) -> Self {
        Self::Stream {
            seen: Vec::new(),
            rest: Box::new(reader),
        }
    }

    /// `None` for a pipe.
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::File { length, .. } => Some(*length),
            Self::Stream { .. } => None,
        }
    }

    /// The `count` bytes at `offset`, or as many as there are.
    pub fn peek(&mut self, offset: u64, count: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self {
            Self::File { length, .. } if offset >= *length => {}
            Self::File { file, .. } => {
                file.seek(SeekFrom::Start(offset))?;
                file.take(count as u64).read_to_end(&mut bytes)?;
            }
            Self::Stream { .. } if offset > LONGEST_HEADER => anyhow::bail!(
                "its audio or its format is not in the first {} MiB; save it as a file and name that",
                LONGEST_HEADER >> 20
            ),
            Self::Stream { seen, rest } => {
                let missing = (offset + count as u64).saturating_sub(seen.len() as u64);
                rest.take(missing).read_to_end(seen)?;
                bytes.extend(seen.iter().skip(offset as usize).take(count));
            }
        }
        Ok(bytes)
    }

    /// A part of the header that must be there.
    pub(super) fn fields<const N: usize>(&mut self, offset: u64) -> Result<[u8; N]> {
        let bytes = self.peek(offset, N)?;
        bytes.try_into().map_err(|_| damaged("it is cut off"))
    }

    /// Everything from `offset` on.
    pub fn into_reader(self, offset: u64) -> io::Result<Reader> {
        match self {
            Self::File { mut file, length } => {
                file.seek(SeekFrom::Start(offset.min(length)))?;
                Ok(Box::new(file))
            }
            Self::Stream { seen, rest } => {
                let mut reader = Cursor::new(seen).chain(rest);
                io::copy(&mut reader.by_ref().take(offset), &mut io::sink())?;
                Ok(Box::new(reader))
            }
        }
    }
}
