//! Feeds recordings to the analyser, with their channels neither mixed nor reordered.

mod decoded;
mod feed;
mod flac_order;
mod length;
mod stated;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crate::dsp::pcm::{MAX_CHANNELS, RATES};
use anyhow::{Context, Result, bail, ensure};
use gst::prelude::*;

pub use self::decoded::explain;
use self::length::Length;
pub use self::length::Lengths;
use crate::report::container::{Coding, Header, Input, Payload};
use crate::report::files;
use crate::system::pipeline::{self, make};

/// Links `paths` to `analyser`: one multichannel file, or mono files in the order of their channels.
pub fn connect(
    pipeline: &gst::Pipeline,
    paths: &[PathBuf],
    analyser: &gst::Element,
) -> Result<Lengths> {
    ensure!(
        paths.len() <= MAX_CHANNELS,
        "{} files are past the limit of {MAX_CHANNELS}",
        paths.len()
    );
    ensure!(
        paths.iter().filter(|path| files::is_dash(path)).count() <= 1,
        "standard input can be only one of the files"
    );
    // One program may fill several named pipes, and writes to none until all are open.
    let inputs: Vec<Input> = paths.iter().map(|path| open(path)).collect::<Result<_>>()?;

    let mut role = Role::Alone;
    let mut next = analyser.clone();
    if paths.len() > 1 {
        role = Role::Channel(Arc::default());
        next = make("audiointerleave")?;
        next.set_property("channel-positions-from-input", false);
        pipeline::chain(pipeline, &[&next, analyser])?;
    }
    let mut lengths = Lengths::default();
    for (path, input) in std::iter::zip(paths, inputs) {
        let name = files::input_name(path);
        let recording = Recording {
            length: lengths.add(&name),
            name,
            role: role.clone(),
        };
        let next = match role {
            Role::Alone | Role::Memo => next.clone(),
            Role::Channel(_) => to_floats(pipeline, &next)?,
        };
        recording.connect(pipeline, path, input, &next)?;
    }
    Ok(lengths)
}

/// Links one file of any number of channels to `next`.
pub fn connect_memo(pipeline: &gst::Pipeline, path: &Path, next: &gst::Element) -> Result<Lengths> {
    let mut lengths = Lengths::default();
    let name = files::input_name(path);
    let recording = Recording {
        length: lengths.add(&name),
        name,
        role: Role::Memo,
    };
    recording.connect(pipeline, path, open(path)?, next)?;
    Ok(lengths)
}

fn open(path: &Path) -> Result<Input> {
    let name = files::input_name(path);
    let file = if files::is_dash(path) {
        ensure!(
            !io::stdin().is_terminal(),
            "standard input is a terminal; pipe a recording into it, or name a file"
        );
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        ensure!(!path.is_dir(), "{name} is a folder; name a recording");
        File::open(path)
    };
    file.and_then(Input::new)
        .with_context(|| format!("cannot read {name}"))
}

/// Adds a converter before `next`, so that mono files of any format can be interleaved.
fn to_floats(pipeline: &gst::Pipeline, next: &gst::Element) -> Result<gst::Element> {
    let floats = gst_audio::AudioCapsBuilder::new_interleaved()
        .format(gst_audio::AUDIO_FORMAT_F32)
        .build();
    let convert = make("audioconvert")?;
    pipeline::chain(
        pipeline,
        &[&convert, &pipeline::caps_filter(&floats)?, next],
    )?;
    Ok(convert)
}

#[derive(Clone)]
enum Role {
    /// The file has all the channels.
    Alone,
    /// The same, and one is enough.
    Memo,
    /// It is one of several mono files. They share the name and rate of the first to be opened.
    Channel(Arc<OnceLock<(String, i32)>>),
}

/// One of the files.
#[derive(Clone)]
struct Recording {
    name: String,
    role: Role,
    length: Length,
}

impl Recording {
    fn connect(
        self,
        pipeline: &gst::Pipeline,
        path: &Path,
        mut input: Input,
        next: &gst::Element,
    ) -> Result<()> {
        let name = &self.name;
        let unreadable = || format!("cannot read {name}");
        ensure!(
            !input.peek(0, 1).with_context(unreadable)?.is_empty(),
            "{name} is empty"
        );
        let Some(header) = Header::read(&mut input).with_context(unreadable)? else {
            let stated = stated::read(&mut input).with_context(unreadable)?;
            self.length.state(stated);
            let source = feed::undecoded(path, input)?;
            return decoded::connect(pipeline, &source, next, &self);
        };
        if let Some(doubt) = &header.doubt {
            eprintln!("audiosync: {name} may be damaged: {doubt}");
        }
        let size = (input.length())
            .map(|length| length.saturating_sub(header.start))
            .or(header.stated_size());
        let payload = Payload::new(input, &header).with_context(unreadable)?;
        match header.coding {
            Coding::Plain(format) => {
                self.check(format.channels, format.rate)?;
                let source = feed::frames(payload, format, size, &self);
                self.length.count(&pipeline::pad(&source, "src"));
                Ok(pipeline::chain(pipeline, &[&source, next])?)
            }
            Coding::CompressedWav(start) => {
                let source = feed::compressed_wav(start, payload, size, &self);
                decoded::connect(pipeline, &source, next, &self)
            }
        }
    }

    /// Fails if audio of this shape cannot be measured.
    fn check(&self, channels: i32, rate: i32) -> Result<()> {
        let name = &self.name;
        ensure!(
            RATES.contains(&rate),
            "{name} is at {rate} Hz; the rate must be from {} to {}",
            RATES.start(),
            RATES.end()
        );
        match &self.role {
            Role::Alone if channels == 1 => bail!(
                "{name} has one channel, and drift lies between two or more; record each device \
                 to a channel of its own, or name one mono file for each"
            ),
            Role::Alone | Role::Memo => ensure!(
                channels as usize <= MAX_CHANNELS,
                "{name} has {channels} channels; the limit is {MAX_CHANNELS}"
            ),
            Role::Channel(first) => {
                ensure!(
                    channels == 1,
                    "{name} has {channels} channels; name one multichannel file, or only mono files"
                );
                let (other, other_rate) = first.get_or_init(|| (name.clone(), rate));
                ensure!(
                    rate == *other_rate,
                    "{name} is at {rate} Hz but {other} at {other_rate} Hz; use files of one recorder"
                );
            }
        }
        Ok(())
    }
}
