//! Chunks: a name, a size and a body. Each kind of file spells them a little differently.

use anyhow::Result;

use super::{Input, damaged};

/// Nothing sane has more chunks before its audio.
const MAX_CHUNKS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Endian {
    Little,
    Big,
}

impl Endian {
    /// The unsigned number in up to eight bytes.
    pub fn number(self, bytes: &[u8]) -> u64 {
        let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        match self {
            Self::Little => bytes.iter().rev().fold(0, append),
            Self::Big => bytes.iter().fold(0, append),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Chunk {
    pub name: [u8; 4],
    /// Where its body starts.
    pub body: u64,
    /// The bytes of its body.
    pub size: u64,
}

impl Chunk {
    pub fn end(&self) -> u64 {
        self.body.saturating_add(self.size)
    }

    pub fn has_readable_name(&self) -> bool {
        let is_printable = |byte: &u8| (b' '..=b'~').contains(byte);
        self.name.iter().all(is_printable) && self.name[0] != b' '
    }
}

#[derive(Clone, Copy)]
pub struct Dialect {
    pub endian: Endian,
    name_bytes: usize,
    size_bytes: usize,
    /// The bytes that a size counts besides the body.
    counted_head: u64,
    /// Bodies are padded to a multiple of this.
    pub alignment: u64,
}

impl Dialect {
    /// Its names are GUIDs, which start with the four letters of WAV.
    pub const WAVE64: Self = Self {
        endian: Endian::Little,
        name_bytes: 16,
        size_bytes: 8,
        counted_head: 24,
        alignment: 8,
    };

    pub const CAF: Self = Self {
        endian: Endian::Big,
        name_bytes: 4,
        size_bytes: 8,
        counted_head: 0,
        alignment: 1,
    };

    /// WAV and AIFF.
    pub fn iff(endian: Endian) -> Self {
        Self {
            endian,
            name_bytes: 4,
            size_bytes: 4,
            counted_head: 0,
            alignment: 2,
        }
    }

    /// The bytes before a body.
    pub fn head(self) -> usize {
        self.name_bytes + self.size_bytes
    }

    /// The chunk that `bytes` start with. They lie at `offset`.
    pub fn parse(self, bytes: &[u8], offset: u64) -> Option<Chunk> {
        let size = self.endian.number(bytes.get(self.name_bytes..self.head())?);
        Some(Chunk {
            name: *bytes.first_chunk()?,
            body: offset + self.head() as u64,
            size: size.saturating_sub(self.counted_head),
        })
    }

    /// The bytes that follow a body of `size`.
    pub fn padding(self, size: u64) -> u64 {
        size.wrapping_neg() % self.alignment
    }

    pub fn read(self, input: &mut Input, offset: u64) -> Result<Option<Chunk>> {
        Ok(self.parse(&input.peek(offset, self.head())?, offset))
    }

    /// The first chunk from `offset` on that has this name.
    pub fn find(self, input: &mut Input, mut offset: u64, name: &str) -> Result<Chunk> {
        for _ in 0..MAX_CHUNKS {
            let Some(chunk) = self.read(input, offset)? else {
                break;
            };
            if chunk.name == name.as_bytes() {
                return Ok(chunk);
            }
            offset = chunk.end();
            // Some programs forget the padding.
            let next = self.read(input, offset)?;
            if !next.is_some_and(|next| next.has_readable_name()) {
                offset = offset.saturating_add(self.padding(chunk.size));
            }
        }
        Err(damaged(format!("it has no '{name}' chunk")))
    }
}
