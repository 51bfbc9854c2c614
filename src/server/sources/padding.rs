//! Has GStreamer trim the silence that ffmpeg's MP3 encoder adds at both ends of a track.
//!
//! ffmpeg states it in the same tag as LAME does, but under its own name, and `mpegaudioparse`
//! reads the tag only under LAME's.

use gst::prelude::*;

/// The tag is in the first frame: after the header and side information, and a table of this size.
const LAST_MARK: usize = 4 + 2 + 32;
const TABLE: usize = 120;

/// Where the encoder's name is, if `bytes` start with a frame that has ffmpeg's tag.
fn name_in(bytes: &[u8]) -> Option<usize> {
    let is_frame = matches!(bytes, [0xff, 0xe0..=0xff, ..]);
    let mut words = bytes.windows(4).take(LAST_MARK + 1);
    let name = words
        .position(|word| is_frame && [b"Xing", b"Info"].iter().any(|own| word == *own))?
        + TABLE;
    bytes.get(name..)?.starts_with(b"Lav").then_some(name)
}

/// `parser` may be any element.
pub fn trim_in(parser: &gst::Element) {
    let is_mp3 = parser
        .factory()
        .is_some_and(|own| own.name() == "mpegaudioparse");
    let Some(pad) = parser.static_pad("sink").filter(|_| is_mp3) else {
        return;
    };
    pad.add_probe(gst::PadProbeType::BUFFER, |_, probed| {
        let mut rename = || {
            let name = name_in(&probed.buffer()?.map_readable().ok()?)?;
            probed
                .buffer_mut()?
                .make_mut()
                .copy_from_slice(name, b"LAME")
                .ok()
        };
        rename();
        gst::PadProbeReturn::Ok
    });
}
