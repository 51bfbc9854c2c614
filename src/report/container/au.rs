//! The header of Sun's AU, which arecord and sox can write.

use anyhow::Result;

use super::chunk::Endian::Big;
use super::format::{Description, Number};
use super::{Coding, Header, Input, Kind, damaged};

/// `None` if the audio is compressed.
pub fn read(input: &mut Input, origin: u64) -> Result<Option<Header>> {
    let fields: [u8; 24] = input.fields(origin)?;
    let word = |index: usize| Big.number(&fields[4 * index..][..4]);
    let [_, start, size, encoding, rate, channels] = std::array::from_fn(word);
    let (number, width) = match encoding {
        2..=5 => (Number::Signed, encoding - 1),
        6 => (Number::Float, 4),
        7 => (Number::Float, 8),
        _ => return Ok(None),
    };
    if start < fields.len() as u64 {
        return Err(damaged("its audio would start inside it"));
    }
    let description = Description {
        number,
        endian: Big,
        bits: 8 * width,
        frame_size: channels * width,
        channels,
        rate: rate as f64,
    };
    Ok(Some(Header {
        kind: Kind::Au,
        coding: Coding::Plain(description.check()?),
        start: origin + start,
        size,
        trailer: 0,
        doubt: None,
    }))
}
