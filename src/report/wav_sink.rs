//! Writes WAV, which turns into RF64 when it passes 4 GB.
//!
//! The header is kept up to date as the file grows, so any program reads what a crash leaves.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use gst::prelude::*;
use gst_audio::{AudioFormat, AudioInfo};

const FORMATS: [AudioFormat; 6] = {
    use AudioFormat::*;
    [S32le, S24le, S16le, U8, F32le, F64le]
};
/// More bytes of audio than this do not fit the 32-bit sizes of plain WAV, with its header.
const PLAIN_LIMIT: u64 = u32::MAX as u64 - 1024;
/// The bytes of audio from one update of the header to the next.
const UPDATE: u64 = 256 << 10;
const DS64_SIZE: usize = 28;

const PCM: u16 = 1;
const FLOAT: u16 = 3;
const EXTENSIBLE: u16 = 0xfffe;
/// What follows the tag in the GUID of an extensible format.
const GUID_TAIL: &[u8] = b"\0\0\0\0\x10\0\x80\0\0\xaa\0\x38\x9b\x71";

fn chunk(name: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [name, &(body.len() as u32).to_le_bytes(), body].concat()
}

fn fmt_chunk(info: &AudioInfo) -> Vec<u8> {
    let tag = if info.is_float() { FLOAT } else { PCM };
    let is_extensible = info.channels() > 2;
    let bits = (info.width() as u16).to_le_bytes();
    let mut body = Vec::new();
    body.extend(if is_extensible { EXTENSIBLE } else { tag }.to_le_bytes());
    body.extend((info.channels() as u16).to_le_bytes());
    body.extend(info.rate().to_le_bytes());
    body.extend((info.rate() * info.bpf()).to_le_bytes());
    body.extend((info.bpf() as u16).to_le_bytes());
    body.extend(bits);
    let no_speaker_positions = [0; 4];
    let extension = if is_extensible {
        [
            &bits[..],
            &no_speaker_positions,
            &tag.to_le_bytes(),
            GUID_TAIL,
        ]
        .concat()
    } else {
        Vec::new()
    };
    if is_extensible || tag != PCM {
        body.extend((extension.len() as u16).to_le_bytes());
        body.extend(extension);
    }
    chunk(b"fmt ", &body)
}

struct Writer {
    file: File,
    info: AudioInfo,
    /// Whether the header keeps room for the sizes of RF64.
    roomy: bool,
    /// False for a pipe.
    seekable: bool,
    /// The bytes of audio so far.
    size: u64,
}

impl Writer {
    fn new(file: File, info: AudioInfo, roomy: bool) -> io::Result<Self> {
        let seekable = file.metadata()?.is_file();
        let mut writer = Self {
            file,
            info,
            roomy: roomy && seekable,
            seekable,
            size: 0,
        };
        let header = writer.header();
        writer.file.write_all(&header)?;
        Ok(writer)
    }

    fn header(&self) -> Vec<u8> {
        let fmt = fmt_chunk(&self.info);
        let mut room = Vec::new();
        if self.roomy {
            room = chunk(b"JUNK", &[0; DS64_SIZE]);
        }
        let before_audio = b"WAVE".len() + room.len() + fmt.len() + chunk(b"data", &[]).len();
        let total = before_audio as u64 + self.size.next_multiple_of(2);
        let is_rf64 = self.roomy && self.size > PLAIN_LIMIT;
        if is_rf64 {
            let frames = self.size / u64::from(self.info.bpf());
            let mut sizes = [total, self.size, frames].map(u64::to_le_bytes).concat();
            sizes.resize(DS64_SIZE, 0);
            room = chunk(b"ds64", &sizes);
        }
        let is_stated = self.seekable && self.size <= PLAIN_LIMIT;
        let short = |size: u64| if is_stated { size as u32 } else { u32::MAX }.to_le_bytes();
        let magic: &[u8] = if is_rf64 { b"RF64" } else { b"RIFF" };
        [
            magic,
            &short(total),
            b"WAVE",
            &room,
            &fmt,
            b"data",
            &short(self.size),
        ]
        .concat()
    }

    fn write(&mut self, frames: &[u8]) -> io::Result<()> {
        if let Err(error) = self.file.write_all(frames) {
            // What fitted on the disk is still a recording. The first error says more than a second.
            let _ = self.file.set_len(self.header().len() as u64 + self.size);
            let _ = self.update_header();
            return Err(error);
        }
        let updates = self.size / UPDATE;
        self.size += frames.len() as u64;
        if self.size / UPDATE > updates {
            self.update_header()?;
        }
        Ok(())
    }

    fn update_header(&self) -> io::Result<()> {
        if self.seekable {
            self.file.write_all_at(&self.header(), 0)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        if self.seekable && self.size % 2 == 1 {
            self.file.write_all(&[0])?;
        }
        self.update_header()
    }
}

struct Sink {
    path: PathBuf,
    roomy: bool,
    /// It is made with the first audio, so that a failed start leaves no file.
    writer: Option<Writer>,
}

impl Sink {
    fn write(&mut self, sample: &gst::Sample) -> Result<()> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            unopened => {
                let caps = sample.caps().context("the audio has no format")?;
                let info = crate::elements::common::audio::unpositioned_info(caps)?;
                unopened.insert(Writer::new(File::create(&self.path)?, info, self.roomy)?)
            }
        };
        if let Some(buffer) = sample.buffer() {
            writer.write(&buffer.map_readable()?)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        Ok(self.writer.as_mut().map_or(Ok(()), Writer::finish)?)
    }
}

/// A sink that writes to `path`, and whose errors start with `context`.
///
/// If the audio is known to have a `size` that fits, the file gets the simplest header.
pub fn make(path: &Path, size: Option<u64>, context: String) -> gst::Element {
    let sink = Arc::new(Mutex::new(Sink {
        path: path.to_owned(),
        roomy: size.is_none_or(|size| size > PLAIN_LIMIT),
        writer: None,
    }));
    let report = move |element: &gst_app::AppSink, error: anyhow::Error| {
        gst::element_error!(element, gst::ResourceError::Write, ("{context}{error}"));
    };
    let at_end = {
        let sink = sink.clone();
        let report = report.clone();
        move |element: &gst_app::AppSink| {
            if let Err(error) = sink.lock().unwrap().finish() {
                report(element, error);
            }
        }
    };
    let at_sample = move |element: &gst_app::AppSink| {
        let sample = element.pull_sample().or(Err(gst::FlowError::Flushing))?;
        let written = sink.lock().unwrap().write(&sample);
        written.map(|()| gst::FlowSuccess::Ok).map_err(|error| {
            report(element, error);
            gst::FlowError::Error
        })
    };
    let caps = gst_audio::AudioCapsBuilder::new_interleaved().format_list(FORMATS);
    let callbacks = gst_app::AppSinkCallbacks::builder()
        .new_sample(at_sample)
        .eos(at_end);
    gst_app::AppSink::builder()
        .caps(&caps.build())
        .sync(false)
        .async_(false)
        .callbacks(callbacks.build())
        .build()
        .upcast()
}

#[cfg(test)]
mod tests {
    use std::io::{Seek, SeekFrom};
    use std::process::Command;

    use super::*;
    use crate::report::container::{Header, Input};

    const FRAME: u64 = 9;

    /// The start of the file, and its frames as we and as ffprobe read them.
    fn inspect(path: &Path) -> (Vec<u8>, u64, u64) {
        let mut input = Input::new(File::open(path).unwrap()).unwrap();
        let header = Header::read(&mut input).unwrap().unwrap();
        let probed = Command::new("ffprobe")
            .args("-v error -show_entries stream=duration_ts -of csv=p=0".split(' '))
            .arg(path)
            .output()
            .unwrap();
        let probed = String::from_utf8(probed.stdout).unwrap();
        (
            input.peek(0, 4).unwrap(),
            header.stated_size().unwrap() / FRAME,
            probed.trim().parse().unwrap(),
        )
    }

    #[test]
    fn a_growing_file_is_readable_before_and_after_it_turns_into_rf64() {
        gst::init().unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        let info = AudioInfo::builder(AudioFormat::S24le, 48_000, 3);
        let mut writer = Writer::new(file.reopen().unwrap(), info.build().unwrap(), true).unwrap();
        let block = vec![0; (UPDATE * FRAME) as usize];
        writer.write(&block).unwrap();
        assert_eq!(inspect(file.path()), (b"RIFF".to_vec(), UPDATE, UPDATE));

        // A hole stands for hours of audio.
        let hole = 500_000_000;
        writer.size += hole * FRAME;
        let skip = SeekFrom::Current((hole * FRAME) as i64);
        writer.file.seek(skip).unwrap();
        writer.write(&block).unwrap();
        let frames = hole + 2 * UPDATE;
        assert_eq!(inspect(file.path()), (b"RF64".to_vec(), frames, frames));
    }
}
