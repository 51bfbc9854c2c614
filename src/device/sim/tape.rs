//! What a simulated card has played, and when each frame of it was in the air.
//!
//! The tape is a ring in memory. If that is a mapped file, other processes can read it as it plays.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{MmapMut, MmapRaw};

use crate::dsp::sinc::{self, Sinc};
use crate::system::monotonic;
use crate::system::replace::replace;
use crate::timing::{Line, LocalTime, PipelineTime};

const MAGIC: [u8; WORD] = *b"simtape1";
const WORD: usize = size_of::<u64>();

/// The words that the samples follow.
#[derive(Clone, Copy)]
enum Field {
    Magic,
    Channels,
    /// The number of the next frame to be written.
    Head,
    /// A time of the local clock, the frame that is in the air then, and the frames a second.
    AirTime,
    AirFrame,
    AirRate,
}

const HEADER: usize = Field::AirRate as usize + 1;

pub struct Tape(MmapRaw);

impl Tape {
    /// With room for `frames`. A `file` takes the place of an earlier tape, and of nothing else.
    pub fn new(frames: usize, channels: usize, file: Option<&Path>) -> io::Result<Self> {
        let size = (HEADER + frames.max(1) * channels) * WORD;
        let blank = |map: MmapRaw| {
            let tape = Self(map);
            tape.set(Field::Magic, u64::from_ne_bytes(MAGIC));
            tape.set(Field::Channels, channels as u64);
            tape.set_air(Line::IDENTITY);
            tape
        };
        let Some(path) = file else {
            return Ok(blank(MmapMut::map_anon(size)?.into()));
        };
        Self::check_replaceable(path)?;
        let mut tape = None;
        replace(path, |partial| {
            let file = File::create_new(partial)?;
            file.set_len(size as u64)?;
            MmapRaw::map_raw(&file).map(|map| tape = Some(blank(map)))
        })?;
        Ok(tape.expect("it was just made"))
    }

    pub fn check_replaceable(path: &Path) -> io::Result<()> {
        let mut start = [0; WORD];
        let is_tape =
            path.is_file() && File::open(path)?.read_exact(&mut start).is_ok() && start == MAGIC;
        if path.exists() && !is_tape {
            let name = path.display();
            return Err(io::Error::other(format!(
                "{name} exists, and is not a tape"
            )));
        }
        Ok(())
    }

    /// The tape of a card in any process.
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::check_replaceable(path)?;
        let tape = Self(MmapRaw::map_raw(
            &File::options().read(true).write(true).open(path)?,
        )?);
        let words = tape.words().len();
        if words <= HEADER || !(1..=words - HEADER).contains(&tape.channels()) {
            return Err(io::Error::other("the tape is damaged"));
        }
        Ok(tape)
    }

    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping starts at a page and lives as long as `self`. Every process reads and
        // writes it only through atomics, and a tape's file is replaced but never shortened.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / WORD) }
    }

    fn get(&self, field: Field) -> u64 {
        self.words()[field as usize].load(Ordering::Acquire)
    }

    fn set(&self, field: Field, value: u64) {
        self.words()[field as usize].store(value, Ordering::Release);
    }

    pub fn channels(&self) -> usize {
        self.get(Field::Channels) as usize
    }

    /// In frames.
    pub fn length(&self) -> usize {
        (self.words().len() - HEADER) / self.channels()
    }

    /// The frame's number as a function of when it is in the air, in seconds of local time.
    pub fn air(&self) -> Line {
        let time = PipelineTime::from_nanos(self.get(Field::AirTime) as i64);
        Line {
            x: monotonic::local_clock().when(time).seconds(),
            y: f64::from_bits(self.get(Field::AirFrame)),
            slope: f64::from_bits(self.get(Field::AirRate)),
        }
    }

    pub fn set_air(&self, air: Line) {
        let time: PipelineTime = monotonic::local_clock().at(LocalTime::from_seconds(air.x));
        self.set(Field::AirTime, time.nanos() as u64);
        self.set(Field::AirFrame, air.y.to_bits());
        self.set(Field::AirRate, air.slope.to_bits());
    }

    /// Frames from this one on have not been played.
    pub fn set_head(&self, frame: u64) {
        self.set(Field::Head, frame);
    }

    /// Writes interleaved samples from `frame` on. Allocates nothing.
    pub fn record(&self, frame: u64, samples: impl Iterator<Item = f64>) {
        let ring = &self.words()[HEADER..];
        let first = (frame % self.length() as u64) as usize * self.channels();
        for (slot, sample) in ring[first..].iter().chain(ring.iter().cycle()).zip(samples) {
            slot.store(sample.to_bits(), Ordering::Relaxed);
        }
    }

    /// One channel: silent where nothing was played or the tape has run over.
    pub fn played(&self, channel: usize, frames: Range<i64>) -> Vec<f64> {
        let ring = &self.words()[HEADER..];
        let head = self.get(Field::Head) as i64;
        let length = self.length() as i64;
        let kept = (head - length).max(0)..head;
        let channels = self.channels();
        let sample = |frame: i64| {
            let slot = kept
                .contains(&frame)
                .then(|| (frame % length) as usize * channels + channel);
            slot.map_or(0.0, |slot| {
                f64::from_bits(ring[slot].load(Ordering::Relaxed))
            })
        };
        frames.map(sample).collect()
    }

    /// Fills `sound` with what is in the air from `start` on, every `step` seconds.
    pub fn listen(&self, channel: usize, start: f64, step: f64, sound: &mut [f32]) {
        let air = self.air();
        let first = air.at(start) as i64 - sinc::TAPS as i64;
        let last = air.at(start + step * sound.len() as f64) as i64 + sinc::TAPS as i64;
        let played = self.played(channel, first..last);
        let played: Vec<f32> = played.iter().map(|&sample| sample as f32).collect();
        Sinc::default().read(
            &played,
            air.at(start) - first as f64,
            step * air.slope,
            sound,
        );
    }
}
