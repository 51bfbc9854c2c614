//! The header of Apple's Core Audio Format.

use anyhow::Result;

use super::chunk::Endian::{Big, Little};
use super::format::{Description, Number};
use super::{Coding, Header, Input, Kind, unsupported};

const FILE_HEAD: u64 = 8;
const IS_FLOAT: u64 = 1;
const IS_LITTLE_ENDIAN: u64 = 2;
/// A count of edits stands before the audio in `data`.
const DATA_FIELDS: u64 = 4;
/// CAF does not state its whole size, so any modest chunk may follow the audio.
const TRAILER: u64 = 64 << 20;

pub fn read(input: &mut Input, origin: u64) -> Result<Header> {
    let dialect = Kind::Caf.dialect();
    let desc = dialect.find(input, origin + FILE_HEAD, "desc")?;
    let fields: [u8; 32] = input.fields(desc.body)?;
    let codec = &fields[8..12];
    if codec != b"lpcm" {
        return Err(unsupported(format!("'{}' in CAF", codec.escape_ascii())));
    }
    let flags = Big.number(&fields[12..16]);
    let description = Description {
        number: match flags & IS_FLOAT {
            0 => Number::Signed,
            _ => Number::Float,
        },
        endian: match flags & IS_LITTLE_ENDIAN {
            0 => Big,
            _ => Little,
        },
        bits: Big.number(&fields[28..]),
        frame_size: Big.number(&fields[16..20]),
        channels: Big.number(&fields[24..28]),
        rate: f64::from_bits(Big.number(&fields[..8])),
    };
    let format = description.check()?;
    let data = dialect.find(input, origin + FILE_HEAD, "data")?;
    Ok(Header {
        kind: Kind::Caf,
        coding: Coding::Plain(format),
        start: data.body + DATA_FIELDS,
        size: data.size.saturating_sub(DATA_FIELDS),
        trailer: TRAILER,
        doubt: None,
    })
}
