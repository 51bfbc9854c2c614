//! The header of AIFF and AIFF-C.

use anyhow::Result;

use super::chunk::Endian::{Big, Little};
use super::format::{Description, Number};
use super::{Coding, Header, Input, Kind};

/// An offset and a block size stand before the audio in `SSND`.
const SSND_FIELDS: u64 = 8;

/// `None` if the audio is compressed.
pub fn read(input: &mut Input, origin: u64) -> Result<Option<Header>> {
    let dialect = Kind::Aiff.dialect();
    let form: [u8; 12] = input.fields(origin)?;
    let first = origin + form.len() as u64;
    let comm = dialect.find(input, first, "COMM")?;
    let fields: [u8; 18] = input.fields(comm.body)?;
    let codec = match &form[8..] {
        b"AIFC" => input.fields(comm.body + fields.len() as u64)?,
        _ => *b"NONE",
    };
    let stated_bits = Big.number(&fields[6..8]);
    let (number, endian, bits) = match &codec {
        b"NONE" | b"twos" | b"in24" | b"in32" => (Number::Signed, Big, stated_bits),
        b"sowt" => (Number::Signed, Little, stated_bits),
        b"raw " => (Number::Unsigned, Big, stated_bits),
        b"fl32" | b"FL32" => (Number::Float, Big, 32),
        b"fl64" | b"FL64" => (Number::Float, Big, 64),
        _ => return Ok(None),
    };
    let channels = Big.number(&fields[..2]);
    let description = Description {
        number,
        endian,
        bits,
        frame_size: channels * bits.div_ceil(8),
        channels,
        rate: extended_float(&fields[8..]),
    };
    let format = description.check()?;

    let ssnd = dialect.find(input, first, "SSND")?;
    let skipped = SSND_FIELDS + Big.number(&input.fields::<4>(ssnd.body)?);
    let form_end = origin + dialect.head() as u64 + Big.number(&form[4..8]);
    // The count of frames still holds where the size in bytes has wrapped.
    let frames = Big.number(&fields[2..6]);
    let size = frames * description.frame_size;
    // Some programs count the byte of padding.
    let agrees = ssnd.size.wrapping_sub(size + skipped) as u32 <= 1;
    Ok(Some(Header {
        kind: Kind::Aiff,
        coding: Coding::Plain(format),
        start: ssnd.body + skipped,
        size,
        trailer: (form_end.wrapping_sub(ssnd.end()) as u32).into(),
        doubt: (frames > 0 && !agrees).then(|| {
            format!(
                "its header states {frames} frames of {channels} channels, which do not fit its {} bytes",
                ssnd.size
            )
        }),
    }))
}

/// An 80-bit float: a sign, 15 bits of exponent, and 64 of mantissa. Negative ones come out infinite.
fn extended_float(bytes: &[u8]) -> f64 {
    const BIAS: i32 = 16_383 + 63;
    let exponent = Big.number(&bytes[..2]) as i32 - BIAS;
    Big.number(&bytes[2..]) as f64 * 2f64.powi(exponent)
}
