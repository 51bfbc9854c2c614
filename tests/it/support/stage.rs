//! The sink's playout on a simulated card, in simulated time.
//!
//! It plays a sine on the left and a cosine on the right, so each frame on the tape tells which
//! instant of the audio it is, and how loud.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use gstaudiosync::device::sim::card::{Card, Model};
use gstaudiosync::dsp::random::Random;
use gstaudiosync::playout::device::{Device, Fault, Format};
use gstaudiosync::playout::{
    self, Chunk, Engine, Exchange, Report, Schedule, Stamp, Timebase, Writer,
};
use gstaudiosync::timing::{ClockEstimate, ClockTracker, LocalTime, PipelineTime, Span};

thread_local!(static HEAP_CALLS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it only counts, and leaves the work to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_CALLS.set(HEAP_CALLS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_CALLS.set(HEAP_CALLS.get() + 1);
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The pipeline's clock shows a date, as a PTP clock does.
const DATE: PipelineTime = PipelineTime::from_nanos(1_800_000_000_000_000_000);
/// When running time zero is due.
pub const START: f64 = 1.0;
const BUFFER: usize = 1024;

pub struct Stage {
    pub card: Card,
    pub format: Format,
    pub hertz: f64,
    /// Of the audio, which may not be the card's.
    pub source_rate: u32,
    /// The pipeline's clock at a time; `None` for the card's own.
    pub clock: Option<Box<dyn FnMut(f64) -> f64>>,
    /// A buffer's timestamp from the exact time of its first frame; `None` loses the buffer.
    pub stamp: Box<dyn FnMut(i64) -> Option<i64>>,
    pub stalled: bool,
    pub now: f64,
    writer: Writer,
    engine: Engine,
    exchange: Arc<Exchange>,
    tracker: ClockTracker,
    next_clock_reading: f64,
    next_frame: u64,
    random: Random,
}

impl Stage {
    pub fn new(model: Model) -> Self {
        Self::with_format(model, gst_audio::AUDIO_FORMAT_F32, 48_000)
    }

    pub fn with_format(model: Model, sample: gst_audio::AudioFormat, rate: u32) -> Self {
        Self::with_period(model, sample, rate, (rate as usize / 100).max(80))
    }

    pub fn with_period(
        model: Model,
        sample: gst_audio::AudioFormat,
        rate: u32,
        period: usize,
    ) -> Self {
        let card = Card::new(model);
        card.state().now = Some(0.0);
        let format = Format {
            sample,
            rate,
            channels: 2,
            period,
            buffer: 8 * period,
        };
        let mut device = card.open().unwrap();
        device.configure(&format).unwrap();
        let (writer, engine, exchange) = playout::connect(
            Box::new(device),
            format,
            playout::Capacity {
                length: Span::of_frames(20 * period as i64, rate),
                channels: 2,
                top_rate: 4 * rate,
            },
            ClockEstimate::exact(PipelineTime::default()),
        );
        Self {
            card,
            format,
            hertz: 5.0,
            source_rate: rate,
            clock: Some(Box::new(|now| now)),
            stamp: Box::new(Some),
            stalled: false,
            now: 0.0,
            writer,
            engine,
            exchange,
            tracker: ClockTracker::default(),
            next_clock_reading: 0.0,
            next_frame: 0,
            random: Random::new(1),
        }
        .started()
    }

    fn started(self) -> Self {
        self.schedule(|schedule| {
            (schedule.playing, schedule.zero) = (true, DATE + Span::from_seconds(START))
        });
        self
    }

    pub fn by_own_clock(mut self) -> Self {
        self.clock = None;
        self.schedule(|schedule| schedule.zero = PipelineTime::default());
        self
    }

    pub fn schedule(&self, change: impl FnOnce(&mut Schedule)) {
        change(&mut self.exchange.schedule.lock().unwrap());
    }

    pub fn report(&self) -> Report {
        *self.exchange.report.lock().unwrap()
    }

    /// Starts the source anew, as a flushing seek does, with running time zero due at `zero`.
    pub fn seek(&mut self, zero: PipelineTime) {
        let flushed = self.writer.flush();
        self.next_frame = 0;
        self.schedule(|schedule| {
            schedule.flushed = flushed;
            schedule.starts += 1;
            schedule.zero = zero;
        });
    }

    pub fn source_frame(&self, frame: u64) -> [f64; 2] {
        let phase = TAU * (self.hertz * frame as f64 / self.source_rate as f64).fract();
        [phase.sin(), phase.cos()].map(|x| (0.5 * x) as f32 as f64)
    }

    fn feed(&mut self) {
        let rate = self.source_rate;
        let Schedule { zero, starts, .. } = *self.exchange.schedule.lock().unwrap();
        while self.writer.pump(20 * self.format.period) && !self.stalled {
            let frames = self.next_frame..self.next_frame + BUFFER as u64;
            self.next_frame = frames.end;
            if let Some(time) =
                (self.stamp)((frames.start as i128 * 1_000_000_000 / rate as i128) as i64)
            {
                let chunk = Chunk {
                    samples: frames.flat_map(|frame| self.source_frame(frame)).collect(),
                    rate: rate.into(),
                    stamp: Some(Stamp { pts: time, time }),
                    discont: false,
                    baked: Default::default(),
                };
                let report = self.report();
                let horizon = report.horizon.filter(|_| report.starts == starts);
                (self.writer).accept(chunk, horizon.map(|horizon| (horizon - zero).nanos()));
            }
        }
    }

    pub fn try_run_until(&mut self, end: f64) -> Result<(), Fault> {
        while self.now < end {
            self.card.state().now = Some(self.now);
            while let Some(clock) = self.clock.as_mut()
                && self.now >= self.next_clock_reading
            {
                let now = LocalTime::from_seconds(self.next_clock_reading);
                self.tracker
                    .update(now, DATE + Span::from_seconds(clock(now.seconds())), now);
                self.next_clock_reading +=
                    self.tracker.pause().seconds() + self.random.between(50e-6, 90e-6);
                self.schedule(|schedule| {
                    schedule.timebase = Timebase::Other(self.tracker.estimate())
                });
            }
            self.feed();
            let before = HEAP_CALLS.get();
            let pause = self.engine.turn();
            assert_eq!(HEAP_CALLS.get(), before, "the device thread used the heap");
            // A thread always wakes a little late.
            self.now += pause?.seconds() + 60e-6;
        }
        Ok(())
    }

    pub fn run_until(&mut self, end: f64) {
        self.try_run_until(end).unwrap();
    }

    /// The frames that were in the air during `span`, with their times.
    pub fn heard(&self, span: Range<f64>) -> Vec<(f64, [f64; 2])> {
        let card = self.card.state();
        let air = card.in_the_air();
        let frames = air.at(span.start) as i64..air.at(span.end) as i64;
        let [left, right] = [0, 1].map(|channel| card.played(channel, frames.clone()));
        frames
            .zip(left)
            .zip(right)
            .map(|((frame, l), r)| (air.when(frame as f64), [l, r]))
            .collect()
    }

    /// Seconds by which each frame of `span` was later than `due` says. All must be at full level.
    #[track_caller]
    pub fn lateness_against(&self, span: Range<f64>, due: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut lateness = Vec::new();
        for (time, [sine, cosine]) in self.heard(span) {
            assert!(
                (sine.hypot(cosine) - 0.5).abs() < 1e-3,
                "level {} at {time}",
                sine.hypot(cosine)
            );
            let turns = self.hertz * due(time) - sine.atan2(cosine) / TAU;
            lateness.push((turns - turns.round()) / self.hertz);
        }
        lateness
    }

    /// The largest error in microseconds, of audio that should be `later` than first planned.
    #[track_caller]
    pub fn worst_us(&self, span: Range<f64>, later: f64) -> f64 {
        let lateness = self.lateness_against(span, |time| time - START - later);
        1e6 * lateness
            .iter()
            .fold(0.0, |worst, late| late.abs().max(worst))
    }

    /// The worst residue in dB, over each 100 ms of `span`, that unsteady timing leaves of the tone.
    pub fn distortion_db(&self, span: Range<f64>) -> f64 {
        let lateness = self.lateness_against(span, |time| time - START);
        let residue = |block: &[f64]| {
            let (count, middle) = (block.len() as f64, (block.len() - 1) as f64 / 2.0);
            let mean = block.iter().sum::<f64>() / count;
            let points = || {
                block
                    .iter()
                    .enumerate()
                    .map(|(n, y)| (n as f64 - middle, y - mean))
            };
            let slope = points().map(|(x, y)| x * y).sum::<f64>()
                / points().map(|(x, _)| x * x).sum::<f64>();
            points().map(|(x, y)| (y - slope * x).powi(2)).sum::<f64>() / count
        };
        let worst = lateness
            .chunks_exact(self.format.rate as usize / 10)
            .map(residue)
            .fold(0.0, f64::max);
        10.0 * (worst * (TAU * self.hertz).powi(2)).log10()
    }

    /// The largest second difference: tiny for this slow tone and for a fade, large for a click.
    pub fn sharpest_corner(&self, span: Range<f64>) -> f64 {
        let frames = self.heard(span);
        let corner =
            |f: &[(f64, [f64; 2])], c: usize| (f[0].1[c] - 2.0 * f[1].1[c] + f[2].1[c]).abs();
        frames
            .windows(3)
            .map(|f| corner(f, 0).max(corner(f, 1)))
            .fold(0.0, f64::max)
    }
}
