//! The length that a compressed file states at its start.
//!
//! GStreamer's parsers answer with an estimate when the file states none, and do not say which it is.

use anyhow::Result;

use crate::report::container::Input;

const ID3_HEAD: usize = 10;
/// Enough for the first header of each format.
const START: usize = 160;

#[derive(Clone, Copy, Default)]
pub enum Stated {
    /// A decoder gives just this many frames.
    Exactly(u64),
    /// It gives a few more or fewer.
    About(u64),
    /// The longest of its streams has at least this many seconds.
    Seconds(f64),
    /// If there is a demuxer, it knows.
    #[default]
    Elsewhere,
}

pub fn read(input: &mut Input) -> Result<Stated> {
    let offset = id3_size(&input.peek(0, ID3_HEAD)?);
    let start = input.peek(offset, START)?;
    let stated = match start.as_slice() {
        [b'f', b'L', b'a', b'C', ..] => flac(&start).map(Stated::Exactly),
        [b'w', b'v', b'p', b'k', ..] => wavpack(&start).map(Stated::Exactly),
        [0xff, 0xe0..=0xff, ..] => mp3(&start).map(Stated::About),
        [b'R', b'I', b'F', b'F', ..] => avi(&start).map(Stated::Seconds),
        _ => None,
    };
    Ok(stated.unwrap_or_default())
}

/// The bytes of a tag before the audio. Its size has seven bits to a byte.
fn id3_size(head: &[u8]) -> u64 {
    match head {
        [b'I', b'D', b'3', _, _, _, size @ ..] => {
            let append = |size: u64, byte: &u8| size << 7 | u64::from(byte & 0x7f);
            ID3_HEAD as u64 + size.iter().fold(0, append)
        }
        _ => 0,
    }
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn find(bytes: &[u8], name: &[u8; 4]) -> Option<usize> {
    bytes.windows(name.len()).position(|four| four == name)
}

/// The last 36 bits before the checksum in STREAMINFO. Zero stands for unknown, and is never missed.
fn flac(start: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(field(start, 18)?) % (1 << 36))
}

fn wavpack(start: &[u8]) -> Option<u64> {
    let frames = u32::from_le_bytes(field(start, 12)?);
    (frames != u32::MAX).then_some(frames.into())
}

/// The length of the first stream. `avidemux` gives that of what it finds.
fn avi(start: &[u8]) -> Option<f64> {
    let word = |offset: usize| field(start, offset).map(u32::from_le_bytes);
    let header = find(start, b"strh")?;
    let unit = f64::from(word(header + 28)?) / f64::from(word(header + 32)?.max(1));
    let is_piped = word(4)? == u32::MAX;
    let units = if is_piped { 0 } else { word(header + 40)? };
    Some(unit * f64::from(units))
}

/// An encoder may fill the first packet with a count of the others.
fn mp3(start: &[u8]) -> Option<u64> {
    const MPEG_1: u8 = 0x08;
    const HAS_COUNT: u32 = 1;
    let word = |offset: usize| field(start, offset).map(u32::from_be_bytes);
    let packets = match find(start, b"Xing").or_else(|| find(start, b"Info")) {
        Some(at) if word(at + 4)? & HAS_COUNT != 0 => word(at + 8)?,
        _ => word(find(start, b"VBRI")? + 14)?,
    };
    let frames_in_each = if start[1] & MPEG_1 != 0 { 1152 } else { 576 };
    Some(u64::from(packets) * frames_in_each)
}
