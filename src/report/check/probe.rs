//! The sweeps that a check plays, and how they are found again in a recording.
//!
//! Their intervals are irregular, so the delay is clear even if it is longer than an interval, or
//! the first sweeps are lost.

use crate::calibration::watcher::Ear;
use crate::device::recorder::Take;
use crate::dsp::arrival::Arrival;
use crate::dsp::random::Random;
use crate::dsp::signal::{self, SWEEP_END_HERTZ, SWEEP_LENGTH, SWEEP_START_HERTZ};
use crate::timing::{LocalTime, Span};

pub const RATE: u32 = 48_000;
const SWEEPS: usize = 18;
/// Seconds in which the output's pace is still being learnt. They say nothing of its timing.
pub const SETTLING: f64 = 1.8;
/// Seconds before the first sweep, and from one to the next.
const LEAD: f64 = 0.2;
const INTERVALS: [f64; 2] = [0.3, 0.5];
/// The hidden latencies that can be measured, in seconds. A driver may also report too much.
pub const LATENCIES: std::ops::Range<f64> = -0.2..2.05;
/// Seconds from one window of the search to the next, and that a window reaches before a sweep.
const HOP: f64 = 0.12;
/// Sweeps whose latencies differ by less than this many seconds agree.
const AGREEMENT: f64 = 0.01;
/// Fewer sweeps than this may agree by chance.
const LEAST_AGREEING: usize = 7;

/// A sweep that the input has heard.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    /// Which of the probe's it is.
    pub number: usize,
    /// Seconds from when it was due until it came in.
    pub latency: f64,
    /// The standard deviation of that which noise explains.
    pub noise: f64,
}

/// Mono audio at [`RATE`].
pub struct Probe {
    /// When each sweep begins, in seconds.
    pub times: Vec<f64>,
    pub samples: Vec<f32>,
}

fn sweep(rate: u32) -> Vec<f32> {
    signal::sweep_within_rate(rate, SWEEP_START_HERTZ, SWEEP_END_HERTZ, SWEEP_LENGTH)
}

impl Probe {
    pub fn new(level: f32) -> Self {
        let mut random = Random::new(1);
        let next = |time: &f64| Some(time + random.between(INTERVALS[0], INTERVALS[1]));
        let times = Vec::from_iter(std::iter::successors(Some(LEAD), next).take(SWEEPS));
        let length = times[SWEEPS - 1] + LATENCIES.end + SWEEP_LENGTH + HOP;
        let mut samples = vec![0.0; (length * f64::from(RATE)) as usize];
        let wave = Vec::from_iter(sweep(RATE).iter().map(|sample| sample * level));
        for time in &times {
            signal::place(&mut samples, &wave, time * f64::from(RATE), 1.0);
        }
        Self { times, samples }
    }

    pub fn length(&self) -> Span {
        Span::of_frames(self.samples.len() as i64, RATE)
    }

    /// The sweeps in the channel of `take` that has the most, if the probe was due to begin at `start`.
    pub fn find(&self, take: &Take, start: LocalTime) -> Vec<Heard> {
        let mut ear = Ear::new(sweep(take.rate), take.rate);
        let in_channel = |samples: &Vec<f32>| {
            let mut search = Search {
                take,
                samples,
                start,
                ear: &mut ear,
            };
            let latency = self.rough_latency(&mut search)?;
            Some(self.time_sweeps(&mut search, latency))
        };
        take.channels
            .iter()
            .filter_map(in_channel)
            .max_by_key(Vec::len)
            .unwrap_or_default()
    }

    /// The latency at which the most sweeps were heard.
    fn rough_latency(&self, search: &mut Search) -> Option<f64> {
        let windows =
            (0..(self.length().seconds() / HOP) as u32).map(|number| f64::from(number) * HOP);
        let found = windows.filter_map(|time| Some(search.near(time)?.centre));
        let arrivals = Vec::from_iter(
            Vec::from_iter(found)
                .into_iter()
                .filter_map(|frame| search.seconds_at(frame)),
        );
        let votes = |latency: f64| {
            let is_heard = |time: &&f64| {
                arrivals
                    .iter()
                    .any(|own| (own - *time - latency).abs() < AGREEMENT)
            };
            self.times.iter().filter(is_heard).count()
        };
        let latencies = arrivals
            .iter()
            .flat_map(|arrival| self.times.iter().map(move |time| arrival - time));
        // Those out of range compete too, or the next best within it would pass for the truth.
        let best = latencies.max_by_key(|&latency| votes(latency));
        best.filter(|&latency| votes(latency) >= LEAST_AGREEING)
    }

    fn time_sweeps(&self, search: &mut Search, rough: f64) -> Vec<Heard> {
        let rate = search.take.rate;
        let mut first: Option<Arrival> = None;
        let hear = |(number, time): (usize, &f64)| {
            let arrival = search.near(time + rough)?;
            // A loudspeaker turns the phase, but by the same for every sweep.
            let first = *first.get_or_insert(arrival);
            let frame = first.centre + arrival.after(&first, rate);
            Some(Heard {
                number,
                latency: search.seconds_at(frame)? - time,
                noise: arrival.uncertainty / f64::from(rate),
            })
        };
        self.times.iter().enumerate().filter_map(hear).collect()
    }
}

/// Looks for sweeps in one channel. Its times are seconds from the probe's start.
struct Search<'a> {
    take: &'a Take,
    samples: &'a [f32],
    start: LocalTime,
    ear: &'a mut Ear,
}

impl Search<'_> {
    /// The direct sound of a sweep that begins within a hop of `time`, in frames of the recording.
    fn near(&mut self, time: f64) -> Option<Arrival> {
        let frame = |time: f64| {
            let frame = self.take.frame_at(self.start + Span::from_seconds(time))?;
            Some((frame.max(0.0) as usize).min(self.samples.len()))
        };
        let (first, end) = (frame(time - HOP)?, frame(time + HOP + SWEEP_LENGTH)?);
        let window = self
            .samples
            .get(first..end)
            .filter(|window| !window.is_empty())?;
        Some(self.ear.find(window.to_vec())?.later_by(first as f64))
    }

    fn seconds_at(&self, frame: f64) -> Option<f64> {
        Some((self.take.time_of(frame)? - self.start).seconds())
    }
}
