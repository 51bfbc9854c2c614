//! Decodes files and URLs one after the other into one unbroken run of frames.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use gst::prelude::*;

use crate::stream::CHANNELS;
use crate::system::pipeline::{self, Running, make};

const FRAME_SIZE: usize = 3 * CHANNELS;
/// How long a track may give nothing before it is given up.
const PATIENCE: Duration = Duration::from_secs(20);

pub fn caps(rate: Option<u32>) -> gst::Caps {
    let caps = gst_audio::AudioCapsBuilder::new_interleaved()
        .format(gst_audio::AudioFormat::S24be)
        .channels(CHANNELS as i32);
    match rate {
        Some(rate) => caps.rate(rate as i32),
        None => caps.rate_range(8_000..=192_000),
    }
    .build()
}

/// A URL as it is, or the URI of a file that exists.
pub fn uri(argument: &str) -> Result<String> {
    let path = Path::new(argument);
    if !path.exists() && argument.contains("://") {
        return Ok(argument.to_owned());
    }
    let path = path
        .canonicalize()
        .with_context(|| format!("cannot read {argument}"))?;
    ensure!(
        !path.is_dir(),
        "{argument} is a folder; name the files in it"
    );
    Ok(gst::glib::filename_to_uri(path, None)?.into())
}

struct Track {
    uri: String,
    running: Running,
    sink: gst_app::AppSink,
    last_audio: Option<Instant>,
}

impl Track {
    fn open(uri: &str, rate: Option<u32>) -> Result<Self> {
        let decoder = make("uridecodebin")?;
        let convert = make("audioconvert")?;
        let resample = make("audioresample")?;
        decoder.set_properties(&[
            ("uri", &uri),
            ("caps", &gst::Caps::new_empty_simple("audio/x-raw")),
            ("expose-all-streams", &false),
        ]);
        convert.set_property_from_str("dithering", "none");
        resample.set_property("quality", 10);
        let sink = gst_app::AppSink::builder()
            .caps(&caps(rate))
            .sync(false)
            .max_buffers(64)
            .build();
        let pipeline = gst::Pipeline::new();
        pipeline.add(&decoder)?;
        pipeline::chain(
            &pipeline,
            &[
                &convert,
                &resample,
                &make("audioconvert")?,
                sink.upcast_ref(),
            ],
        )?;
        let input = convert.static_pad("sink").expect("converters have one");
        // Of several audio streams, the first gets the link.
        decoder.connect_pad_added(move |_, pad| {
            let _ = pad.link(&input);
        });
        Ok(Self {
            uri: uri.to_owned(),
            running: Running::start(&pipeline),
            sink,
            last_audio: None,
        })
    }

    /// `None` if there is nothing yet, or at the end.
    fn next(&mut self, wait: gst::ClockTime) -> Result<Option<gst::Sample>> {
        let sample = self.sink.try_pull_sample(wait);
        let last_audio = self.last_audio.get_or_insert_with(Instant::now);
        if sample.is_some() {
            *last_audio = Instant::now();
        } else {
            self.running.check()?;
            ensure!(
                last_audio.elapsed() < PATIENCE,
                "no audio has come for {} s",
                PATIENCE.as_secs()
            );
        }
        Ok(sample)
    }
}

pub struct Playlist {
    pub rate: u32,
    uris: VecDeque<String>,
    repeat: bool,
    /// The one that plays, and the next, which is opened early so that it starts without a gap.
    tracks: VecDeque<Track>,
    decoded: VecDeque<u8>,
    /// The tracks that could not be played.
    pub failures: usize,
}

impl Playlist {
    /// Waits for the first audio. Without a `rate`, the stream has that of the first track.
    pub fn open(uris: Vec<String>, rate: Option<u32>, repeat: bool) -> Result<Self> {
        let mut uris = VecDeque::from(uris);
        let mut failures = 0;
        while let Some(uri) = uris.pop_front() {
            let first_audio = || -> Result<(Track, gst::Sample)> {
                let mut track = Track::open(&uri, rate)?;
                loop {
                    match track.next(gst::ClockTime::from_mseconds(50))? {
                        Some(sample) => return Ok((track, sample)),
                        None if track.sink.is_eos() => {
                            track.running.check()?;
                            bail!("it holds no audio");
                        }
                        None => {}
                    }
                }
            };
            match first_audio() {
                Ok((track, sample)) => {
                    let rate = gst_audio::AudioInfo::from_caps(
                        sample.caps().context("audio without a format")?,
                    )?
                    .rate();
                    eprintln!("Playing {uri}");
                    let mut playlist = Self {
                        rate,
                        uris,
                        repeat,
                        tracks: [track].into(),
                        decoded: VecDeque::new(),
                        failures,
                    };
                    playlist.take(&sample);
                    return Ok(playlist);
                }
                Err(error) => eprintln!("audiosync: cannot play {uri}: {error:#}"),
            }
            failures += 1;
        }
        bail!("there is nothing to play")
    }

    fn take(&mut self, sample: &gst::Sample) {
        if let Some(bytes) = sample
            .buffer()
            .and_then(|buffer| buffer.map_readable().ok())
        {
            self.decoded.extend(bytes.as_slice());
        }
    }

    fn skip(&mut self, uri: &str, error: &anyhow::Error) {
        eprintln!("audiosync: cannot play {uri}: {error:#}");
        self.failures += 1;
    }

    /// The next `frames` frames, with silence for those that are not there within `wait`. `None`
    /// after the end.
    pub fn read(&mut self, frames: usize, wait: gst::ClockTime) -> Option<Vec<u8>> {
        let wanted = frames * FRAME_SIZE;
        while self.decoded.len() < wanted {
            while self.tracks.len() < 2
                && let Some(uri) = self.uris.pop_front()
            {
                match Track::open(&uri, Some(self.rate)) {
                    Ok(track) => self.tracks.push_back(track),
                    Err(error) => self.skip(&uri, &error),
                }
            }
            let Some(mut track) = self.tracks.pop_front() else {
                break;
            };
            let next = track.next(wait);
            match next {
                Ok(None) if track.sink.is_eos() => {
                    self.uris.extend(self.repeat.then(|| track.uri.clone()))
                }
                Err(error) => self.skip(&track.uri, &error),
                Ok(sample) => {
                    self.tracks.push_front(track);
                    match sample {
                        Some(sample) => self.take(&sample),
                        None => break,
                    }
                    continue;
                }
            }
            self.tracks
                .front()
                .inspect(|next| eprintln!("Playing {}", next.uri));
        }
        let ended = self.decoded.is_empty() && self.tracks.is_empty();
        let mut bytes: Vec<u8> = self
            .decoded
            .drain(..wanted.min(self.decoded.len()))
            .collect();
        bytes.resize(wanted, 0);
        (!ended).then_some(bytes)
    }
}
