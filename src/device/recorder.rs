//! Records an input together with the time at which its driver says that each frame came in.
//!
//! GStreamer's sources stamp a buffer when it is read, which is milliseconds off. Here the input's
//! position is followed as closely as an output's.

use std::io;

use super::alsa::Alsa;
use super::inputs;
use super::sim::room::Microphone;
use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::playout::device::{Device, Fault, Format, Setup};
use crate::system::monotonic;
use crate::timing::{CardTracker, Line, LocalTime, Span};

/// What an input is asked for.
const WANTED: Format = Format {
    sample: gst_audio::AUDIO_FORMAT_F32,
    rate: 48_000,
    channels: 2,
    period: 480,
    buffer: 24_000,
};
const LONGEST_PAUSE: Span = Span::from_millis(5);

/// What an input has recorded from one opening to its closing.
#[derive(Default)]
pub struct Take {
    pub backend: &'static str,
    pub rate: u32,
    pub channels: Vec<Vec<f32>>,
    /// The seconds recorded against the local time, as estimated at each moment, in their order.
    lines: Vec<Line>,
    /// How often the input lost audio because it was not read in time.
    pub overruns: u64,
    /// How far its times may be off, because a part of the way is not reported.
    pub blind_spot: Span,
}

impl Take {
    /// The first estimate for which `is_earlier` does not hold. Those before it knew less.
    fn line(&self, is_earlier: impl Fn(&Line) -> bool) -> Option<&Line> {
        (self.lines.get(self.lines.partition_point(is_earlier))).or(self.lines.last())
    }

    /// When `frame` came in. It is `None` if the input has reported no steady position.
    pub fn time_of(&self, frame: f64) -> Option<LocalTime> {
        let seconds = frame / f64::from(self.rate);
        Some(LocalTime::from_seconds(
            self.line(|line| line.y < seconds)?.when(seconds),
        ))
    }

    /// The frame that came in at `time`.
    pub fn frame_at(&self, time: LocalTime) -> Option<f64> {
        let line = self.line(|line| line.x < time.seconds())?;
        Some(line.at(time.seconds()) * f64::from(self.rate))
    }

    /// How fast the input's crystal runs against the machine's.
    pub fn ppm(&self) -> Option<f64> {
        Some((self.lines.last()?.slope - 1.0) * 1e6)
    }
}

/// An input that is open.
pub enum Recorder {
    Alsa(Box<Alsa>, Setup),
    Simulated(Microphone),
}

impl Recorder {
    /// Takes the names that [`inputs::source`] does.
    pub fn open(name: &str) -> io::Result<Self> {
        if let Some(description) = name.strip_prefix("sim:") {
            return Microphone::described(description).map(Self::Simulated);
        }
        inputs::check_node(name)?;
        let mut input = Alsa::open_input(&inputs::alsa_name(name))?;
        let format = input.capabilities().nearest(&WANTED);
        let setup = input
            .configure(&format.ok_or_else(|| io::Error::other("it records in no usual format"))?)?;
        Ok(Self::Alsa(Box::new(input), setup))
    }

    /// Records until `end`, or until `is_cancelled`.
    pub fn record(
        self,
        end: LocalTime,
        mut is_cancelled: impl FnMut() -> bool,
    ) -> Result<Take, Fault> {
        let goes_on = || monotonic::now() < end && !is_cancelled();
        match self {
            Self::Alsa(mut input, setup) => record_card(&mut input, &setup, goes_on),
            Self::Simulated(microphone) => Ok(record_tapes(microphone, goes_on)),
        }
    }
}

fn record_tapes(mut microphone: Microphone, mut goes_on: impl FnMut() -> bool) -> Take {
    let start = monotonic::now();
    while goes_on() {
        std::thread::sleep(LONGEST_PAUSE.to_duration());
    }
    let frames = (monotonic::now() - start).seconds() * microphone.rate;
    Take {
        backend: "sim",
        rate: Microphone::RATE,
        channels: vec![microphone.record(start.seconds(), frames as usize)],
        lines: vec![Line {
            x: start.seconds(),
            y: 0.0,
            slope: microphone.rate / f64::from(Microphone::RATE),
        }],
        ..Take::default()
    }
}

fn record_card(
    input: &mut Alsa,
    setup: &Setup,
    mut goes_on: impl FnMut() -> bool,
) -> Result<Take, Fault> {
    let format = setup.format;
    let mut take = Take {
        backend: setup.backend,
        rate: format.rate,
        channels: vec![Vec::new(); format.channels],
        blind_spot: setup.blind_spot,
        ..Take::default()
    };
    let mut tracker = CardTracker::new(format.rate);
    loop {
        match record_run(input, &format, &mut tracker, &mut take, &mut goes_on) {
            Err(Fault::Underrun | Fault::Suspended) if goes_on() => take.overruns += 1,
            Err(fault) if goes_on() => return Err(fault),
            _ => return Ok(take),
        }
        tracker.restart();
    }
}

/// Starts the input, and adds to `take` until it overruns or has to end.
fn record_run(
    input: &mut Alsa,
    format: &Format,
    tracker: &mut CardTracker,
    take: &mut Take,
    mut goes_on: impl FnMut() -> bool,
) -> Result<(), Fault> {
    let mut bytes = vec![0; format.buffer * format.frame_size()];
    let mut samples: Vec<f64> = Vec::new();
    let mut random = Random::new(1);
    input.reset()?;
    input.start()?;
    while goes_on() {
        let status = input.status()?;
        let position = take.channels[0].len() as i64 + status.delay;
        tracker.update(status.time, position, status.dating);
        take.lines
            .extend(tracker.estimate().map(|estimate| estimate.line));
        if status.room >= format.period {
            let frames = input.read(&mut bytes[..status.room * format.frame_size()])?;
            pcm::decode(
                format.sample,
                &bytes[..frames * format.frame_size()],
                &mut samples,
            );
            for (number, sample) in samples.drain(..).enumerate() {
                take.channels[number % format.channels].push(sample as f32);
            }
        }
        // Readings in step with the card's own steps would all show the same.
        let pause = tracker.pause().min(LONGEST_PAUSE.seconds()) * random.between(0.8, 1.2);
        std::thread::sleep(Span::from_seconds(pause).to_duration());
    }
    Ok(())
}
