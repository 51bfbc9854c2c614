//! Reads text files however an editor or a spreadsheet saved them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Text from UTF-8 or UTF-16, with or without a byte-order mark. Anything else is taken for
/// Windows-1252, which gets every digit and separator right in any code page.
pub fn decode(bytes: &[u8]) -> String {
    let guess = || match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(), 0));
    let mut body = &bytes[mark..];
    if [UTF_16LE, UTF_16BE].contains(&encoding) {
        // A shell that appends a line break writes one byte.
        body = &body[..body.len() / 2 * 2];
    }
    encoding.decode_without_bom_handling(body).0.into_owned()
}

/// The whole of a file, or an error if it has more than `limit` bytes.
pub fn read_limited(path: &std::path::Path, limit: u64) -> std::io::Result<Vec<u8>> {
    use std::io::Read;

    let file = std::fs::File::open(path)?;
    let mut bytes = Vec::new();
    if file.metadata()?.len() > limit
        || file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit
    {
        return Err(std::io::Error::other(format!(
            "it is larger than the limit of {} KiB",
            limit >> 10
        )));
    }
    Ok(bytes)
}
