//! The bytes of the audio, up to where it really ends.
//!
//! The size in a header is only where the audio may end. A recorder that crashed left it too small,
//! a pipe has a placeholder, and past 4 GB it wraps. So the audio ends there only if what follows
//! is not more audio. That needs no seeking, and works the same on a pipe.

use std::io::{self, Read};

use super::input::Reader;
use super::{Header, Input, Kind};

/// Chunks after audio of unknown size are found if they are within this many bytes of the end.
const LOOKAHEAD: usize = 64 << 10;
/// So few bytes after the stated end are a tag or padding, whatever they look like.
const SCRAP: usize = 4096;
/// What a 32-bit size loses each time it wraps.
const WRAP: u64 = 1 << 32;
/// A header that leaves more than this for chunks after the audio has a placeholder for its size.
const LARGEST_TRAILER: u64 = 1 << 28;
/// What programs append without correcting the header.
const TAGS: [&[u8]; 9] = [
    b"LIST",
    b"id3 ",
    b"ID3 ",
    b"ID3\x03",
    b"ID3\x04",
    b"APETAGEX",
    b"iXML",
    b"bext",
    b"_PMX",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Whole,
    /// The file ends after `real` of the `stated` bytes.
    Early {
        real: u64,
        stated: u64,
    },
    /// Another recording follows, as after `cat a.wav b.wav`.
    Joined,
}

pub struct Payload {
    reader: Reader,
    kind: Kind,
    stated: Option<u64>,
    trailer: u64,
    /// Read, but not yet handed out.
    ahead: Vec<u8>,
    /// Whether `ahead` reaches the end of the file.
    exhausted: bool,
    /// The bytes handed out.
    position: u64,
    /// The next place where the header lets the audio end.
    boundary: u64,
    joined: bool,
}

impl Payload {
    pub fn new(input: Input, header: &Header) -> io::Result<Self> {
        Ok(Self {
            reader: input.into_reader(header.start)?,
            kind: header.kind,
            stated: header.stated_size(),
            trailer: match header.trailer {
                size @ ..=LARGEST_TRAILER => size,
                _ => 0,
            },
            ahead: Vec::new(),
            exhausted: false,
            position: 0,
            boundary: header.size,
            joined: false,
        })
    }

    /// The next `size` bytes. There are fewer only at the end.
    pub fn take(&mut self, size: usize) -> io::Result<Vec<u8>> {
        if !self.exhausted {
            let missing = (size + LOOKAHEAD).saturating_sub(self.ahead.len());
            self.ahead.reserve(missing);
            let mut reader = self.reader.by_ref().take(missing as u64);
            self.exhausted = reader.read_to_end(&mut self.ahead)? < missing;
            if let Some(end) = self.find_end(size) {
                self.ahead.truncate(end);
                self.exhausted = true;
            }
        }
        let rest = self.ahead.split_off(size.min(self.ahead.len()));
        self.position += self.ahead.len() as u64;
        Ok(std::mem::replace(&mut self.ahead, rest))
    }

    /// How the audio ended, once all of it is taken.
    pub fn ending(&self) -> Ending {
        match self.stated {
            Some(stated) if self.position < stated => Ending::Early {
                real: self.position,
                stated,
            },
            _ if self.joined => Ending::Joined,
            _ => Ending::Whole,
        }
    }

    /// Where in `ahead` the audio ends, if in the next `size` bytes or at the end of the file.
    fn find_end(&mut self, size: usize) -> Option<usize> {
        let reach = if self.exhausted {
            self.ahead.len()
        } else {
            size
        };
        if self.boundary <= self.position + reach as u64 {
            let end = (self.boundary - self.position) as usize;
            let padding = self.kind.dialect().padding(self.boundary) as usize;
            let mut followers = [end, end + padding]
                .into_iter()
                .filter_map(|at| self.ahead.get(at..));
            let after_trailer = self.ahead.get(end + self.trailer as usize..);
            self.joined =
                (followers.clone().chain(after_trailer)).any(|bytes| Kind::of(bytes).is_some());
            let is_scrap = self.exhausted && self.stated.is_some() && reach - end <= SCRAP;
            if self.joined || is_scrap || followers.any(|bytes| self.starts_trailer(bytes)) {
                return Some(end);
            }
            self.boundary += WRAP;
        }
        self.exhausted.then(|| self.last_chunks()).flatten()
    }

    /// Whether `bytes`, which follow the stated end, are a chunk or a tag.
    fn starts_trailer(&self, bytes: &[u8]) -> bool {
        let chunk = self.kind.dialect().parse(bytes, 0);
        chunk.is_some_and(|chunk| chunk.has_readable_name() && chunk.end() <= self.trailer)
            || TAGS.iter().any(|tag| bytes.starts_with(tag))
    }

    /// Where in `ahead` a run of chunks starts that ends exactly with the file.
    fn last_chunks(&self) -> Option<usize> {
        let dialect = self.kind.dialect();
        let length = self.ahead.len();
        let mut leads_to_end = vec![false; length + 1];
        leads_to_end[length] = true;
        for at in (0..length).rev() {
            let bytes = &self.ahead[at..];
            let leads_on = |next: u64| next <= length as u64 && leads_to_end[next as usize];
            // Loud audio before silence can look like an empty chunk.
            let chunk = (dialect.parse(bytes, at as u64))
                .filter(|chunk| chunk.has_readable_name() && chunk.size > 0);
            // Into a pipe, libsndfile writes its header again at the end.
            leads_to_end[at] = Kind::of(bytes) == Some(self.kind)
                || chunk.is_some_and(|chunk| {
                    let padded = chunk.end().saturating_add(dialect.padding(chunk.size));
                    leads_on(chunk.end()) || leads_on(padded)
                });
        }
        leads_to_end[..length].iter().position(|&leads| leads)
    }
}
