//! The header of WAV, and of its relatives RIFX, RF64, BW64 and Wave64.

use anyhow::Result;

use super::chunk::{Chunk, Endian};
use super::format::{Description, Number};
use super::{Coding, Header, Input, Kind, damaged};

pub const WAVE64: &[u8] = b"riff\x2e\x91\xcf\x11\xa5\xd6\x28\xdb\x04\xc1\x00\x00";

const PCM: u64 = 1;
const FLOAT: u64 = 3;
const EXTENSIBLE: u64 = 0xfffe;
/// The sizes of the `fmt ` chunk. A codec may add tables.
const PLAIN_FMT: usize = 16;
const EXTENSIBLE_FMT: usize = 40;
const LARGEST_FMT: u64 = 4096;

pub fn read(input: &mut Input, origin: u64, kind: Kind) -> Result<Header> {
    let dialect = kind.dialect();
    let file = dialect.read(input, origin)?;
    let mut file = file.ok_or_else(|| damaged("it is cut off"))?;
    let first = file.body + if kind == Kind::Wave64 { 16 } else { 4 };
    let fmt = dialect.find(input, first, "fmt ")?;
    let mut data = dialect.find(input, first, "data")?;
    if matches!(&file.name, b"RF64" | b"BW64") && data.size == u64::from(u32::MAX) {
        let ds64 = dialect.find(input, first, "ds64")?;
        let sizes: [u8; 16] = input.fields(ds64.body)?;
        file.size = Endian::Little.number(&sizes[..8]);
        data.size = Endian::Little.number(&sizes[8..]);
    }

    let fields = input.peek(fmt.body, fmt.size.min(LARGEST_FMT) as usize)?;
    let mut header = Header {
        kind,
        coding: coding(&fields, dialect.endian)?,
        start: data.body,
        size: data.size,
        trailer: trailer(&file, &data),
        doubt: None,
    };
    if let Coding::Plain(format) = header.coding {
        let byte_rate = dialect.endian.number(&fields[8..12]);
        if byte_rate != format.rate as u64 * format.frame_size as u64 {
            header.doubt = Some(format!(
                "its header states {} Hz, which does not fit its {byte_rate} bytes a second",
                format.rate
            ));
        }
    }
    Ok(header)
}

/// Right even if one of the two sizes has wrapped at 32 bits.
fn trailer(file: &Chunk, data: &Chunk) -> u64 {
    (file.end().wrapping_sub(data.end()) as u32).into()
}

fn coding(fields: &[u8], endian: Endian) -> Result<Coding> {
    let field = |at: usize, bytes: usize| endian.number(&fields[at..at + bytes]);
    let is_extensible = fields.len() >= PLAIN_FMT && field(0, 2) == EXTENSIBLE;
    if fields.len() < PLAIN_FMT || (is_extensible && fields.len() < EXTENSIBLE_FMT) {
        return Err(damaged("its 'fmt ' chunk is too short"));
    }
    let mut tag = field(0, 2);
    let mut bits = field(14, 2);
    if is_extensible {
        // In RIFX, programs differ on which half of the GUID's first word holds the tag.
        tag = field(24, 2) | field(26, 2);
        if bits == 32 && field(18, 2) == 24 {
            bits = 24;
        }
    }
    let number = match tag {
        PCM if bits <= 8 => Number::Unsigned,
        PCM => Number::Signed,
        FLOAT => Number::Float,
        _ if endian == Endian::Little => return Ok(Coding::CompressedWav(endless_header(fields))),
        _ => return Err(super::unsupported("compressed audio")),
    };
    let description = Description {
        number,
        endian,
        bits,
        frame_size: field(12, 2),
        channels: field(2, 2),
        rate: field(4, 4) as f64,
    };
    description.check().map(Coding::Plain)
}

/// A header with this `fmt ` chunk and the largest sizes.
fn endless_header(fmt: &[u8]) -> Vec<u8> {
    let mut header = b"RIFF\xff\xff\xff\xffWAVEfmt ".to_vec();
    header.extend((fmt.len() as u32).to_le_bytes());
    header.extend(fmt);
    header.resize(header.len().next_multiple_of(2), 0);
    header.extend(b"data\xff\xff\xff\xff");
    header
}
