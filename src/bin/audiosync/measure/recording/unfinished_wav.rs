//! Reads a WAV file to its end when the recorder died before it could update the header.
//!
//! The sizes are corrected on their way to `wavparse`, whose own `ignore-length` starts at the
//! wrong byte and so mixes up the channels. The file is not changed.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use gst::prelude::*;

/// Some programs put a tag of up to this many bytes after the end.
const TRAILER: u64 = 4096;
/// Nothing sane has more chunks before its audio.
const MAX_CHUNKS: usize = 1000;

/// Where the header has sizes that the file has outgrown.
fn stale_sizes(path: &Path) -> io::Result<Vec<u64>> {
    let file = File::open(path)?;
    let chunk = |offset: u64| {
        let (mut name, mut size) = ([0; 4], [0; 4]);
        file.read_exact_at(&mut name, offset).ok()?;
        file.read_exact_at(&mut size, offset + 4).ok()?;
        Some((name, u64::from(u32::from_le_bytes(size))))
    };
    let length = file.metadata()?.len();
    if !chunk(0).is_some_and(|(name, size)| &name == b"RIFF" && length > size + TRAILER) {
        return Ok(Vec::new());
    }
    let next = |offset: &u64| Some(offset + 8 + chunk(*offset)?.1.next_multiple_of(2));
    let data = (std::iter::successors(Some(12), next).take(MAX_CHUNKS))
        .find(|&offset| chunk(offset).is_some_and(|(name, _)| &name == b"data"));
    Ok(data.map_or_else(Vec::new, |offset| vec![4, offset + 4]))
}

/// Makes `source`, which reads `path`, give the largest sizes in place of stale ones.
pub fn correct(source: &gst::Element, path: &Path) -> io::Result<()> {
    let sizes = stale_sizes(path)?;
    let Some(&last) = sizes.last() else {
        return Ok(());
    };
    let pad = source.static_pad("src").expect("sources have one");
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, probed| {
        if let Some(buffer) = probed
            .buffer_mut()
            .filter(|buffer| buffer.offset() < last + 4)
        {
            let start = buffer.offset();
            for index in sizes
                .iter()
                .flat_map(|&size| size..size + 4)
                .filter_map(|at| at.checked_sub(start))
            {
                if index < buffer.size() as u64 {
                    let _ = buffer.make_mut().copy_from_slice(index as usize, &[0xff]);
                }
            }
        }
        gst::PadProbeReturn::Ok
    });
    Ok(())
}
