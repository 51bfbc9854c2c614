//! Simulated cards for real pipelines.
//!
//! These run in real time, but a card's tape says exactly when each sample was in the air however
//! late any thread was, as long as the large buffers of [`Speaker::sink`] hold.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use gst::prelude::*;
use gstaudiosync::device::sim::card::{Card, Model};
use gstaudiosync::device::sim::tape::Tape;
use gstaudiosync::system::monotonic;
use gstaudiosync::timing::{ClockEstimate, LocalTime, PipelineTime};

use super::{MS, PATIENCE, time, wait_until};

/// A test source with a pulse every 100 ms.
pub const TICKS: &str = "drifttestsrc interval=100000000";

pub struct Speaker {
    pub card: Card,
    pub device: String,
}

impl Speaker {
    pub fn new(ppm: f64) -> Self {
        Self::like(Model {
            ppm,
            ..Model::default()
        })
    }

    pub fn like(model: Model) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let card = Card::new(model);
        let device = card.plug_in(&format!("card{}", COUNT.fetch_add(1, Ordering::Relaxed)));
        Self { card, device }
    }

    pub fn sink(&self) -> String {
        format!(
            "syncaudiosink buffer-time=600000 latency-time=50000 device={}",
            self.device
        )
    }

    /// One channel of all that was played.
    pub fn tape(&self, channel: usize) -> Vec<f64> {
        let card = self.card.state();
        card.played(channel, 0..card.in_the_air().at(card.time()) as i64)
    }

    /// The same without the silence at both ends.
    pub fn sound(&self, channel: usize) -> Vec<f64> {
        let tape = self.tape(channel);
        let first = tape.iter().position(|&x| x != 0.0).unwrap_or(0);
        tape[first
            ..tape
                .iter()
                .rposition(|&x| x != 0.0)
                .map_or(0, |last| last + 1)]
            .to_vec()
    }

    pub fn ticks(&self) -> Vec<i64> {
        self.card
            .state()
            .tape()
            .map_or(Vec::new(), |tape| ticks_on(&tape))
    }
}

/// When each full-size 1 kHz pulse crossed zero in its middle, less half a period, on the system
/// clock.
pub fn ticks_on(tape: &Tape) -> Vec<i64> {
    let air = tape.air();
    let end = air.at(monotonic::now().seconds()) as i64;
    let first = (end - tape.length() as i64).max(0);
    let samples = tape.played(0, first..end);
    let quarter = (air.slope / 4000.0).round() as usize;
    let crossing = |&n: &usize| {
        let (crest, trough) = (samples[n - quarter], samples[n + quarter]);
        samples[n] > 0.0 && samples[n + 1] <= 0.0 && crest > 0.7 && (crest + trough).abs() < 0.05
    };
    let system = system_clock();
    let time = |n: usize| {
        let frame = (first + n as i64) as f64 + samples[n] / (samples[n] - samples[n + 1]);
        let local = LocalTime::from_seconds(air.when(frame));
        system.at(local).nanos() - MS / 2
    };
    (quarter..samples.len().saturating_sub(quarter + 1))
        .filter(crossing)
        .map(time)
        .collect()
}

pub fn system_time() -> i64 {
    gst::SystemClock::obtain().time().nseconds() as i64
}

/// The system clock against the local one, at the mean rate since the first call.
pub fn system_clock() -> ClockEstimate {
    static FIRST: OnceLock<(LocalTime, i64)> = OnceLock::new();
    let read = || {
        let readings = [(); 5].map(|()| (monotonic::now(), system_time(), monotonic::now()));
        let quickest = readings
            .into_iter()
            .min_by_key(|&(before, _, after)| after - before);
        quickest
            .map(|(before, time, after)| (before.midpoint(after), time))
            .unwrap()
    };
    let (first, first_time) = *FIRST.get_or_init(read);
    let (now, time) = read();
    let mut clock = ClockEstimate::exact(PipelineTime::from_nanos(time));
    clock.since_origin.line.x = now.seconds();
    clock.since_origin.line.slope = (time - first_time) as f64 / (now - first).nanos() as f64;
    clock
}

/// The system clock's time for a time of a group whose coordinator runs on this machine.
pub fn from_group_time(time: i64) -> i64 {
    let local = monotonic::local_clock().when(PipelineTime::from_nanos(time));
    system_clock().at(local).nanos()
}

pub fn base_time(pipeline: &gst::Pipeline) -> i64 {
    pipeline.base_time().unwrap().nseconds() as i64
}

pub fn wait_for_time(system: i64) {
    wait_until("the time comes", || system_time() > system);
}

pub fn settle(pipeline: &gst::Pipeline, state: gst::State) {
    pipeline.set_state(state).unwrap();
    assert_ne!(
        pipeline.state(PATIENCE).0.unwrap(),
        gst::StateChangeSuccess::Async
    );
}

/// Plays by the system clock, from a moment far enough ahead to lose nothing. Returns that moment.
pub fn start(pipeline: &gst::Pipeline) -> i64 {
    pipeline.use_clock(Some(&gst::SystemClock::obtain()));
    pipeline.set_delay(time(700 * MS));
    settle(pipeline, gst::State::Playing);
    base_time(pipeline)
}

/// Plays as [`start`] does, to the end.
pub fn play(pipeline: &gst::Pipeline) -> i64 {
    let base = start(pipeline);
    stop_at_end(pipeline);
    base
}

pub fn stop_at_end(pipeline: &gst::Pipeline) {
    super::finish(pipeline).unwrap();
    pipeline.set_state(gst::State::Null).unwrap();
}

/// Asserts that there are `count` ticks and no more, 100 ms apart from `first` on, each within 10 µs.
#[track_caller]
pub fn assert_ticks(ticks: &[i64], first: i64, count: i64) {
    assert_ticks_within(ticks, first, count, 10_000);
}

#[track_caller]
pub fn assert_ticks_within(ticks: &[i64], first: i64, count: i64, tolerance: u64) {
    let relative: Vec<i64> = ticks.iter().map(|tick| tick - first).collect();
    let is_right = |(tick, n): (&i64, i64)| tick.abs_diff(n * 100 * MS) <= tolerance;
    assert!(
        relative.len() as i64 == count && relative.iter().zip(0..).all(is_right),
        "not {count} ticks from 0 on: {relative:?}"
    );
}

/// The ticks in the time that `count` of them take from `first` on.
pub fn stretch(ticks: &[i64], first: i64, count: i64) -> Vec<i64> {
    let span = first - 50 * MS..first + count * 100 * MS - 50 * MS;
    ticks
        .iter()
        .copied()
        .filter(|tick| span.contains(tick))
        .collect()
}

/// Like [`assert_ticks`], for a stretch of a longer run.
#[track_caller]
pub fn assert_stretch(ticks: &[i64], first: i64, count: i64) {
    assert_ticks(&stretch(ticks, first, count), first, count);
}

pub fn statistic<T: for<'a> gst::glib::value::FromValue<'a> + 'static>(
    sink: &gst::Element,
    name: &str,
) -> T {
    sink.property::<gst::Structure>("statistics")
        .get(name)
        .unwrap()
}

/// Writes raw samples for `filesrc`, and returns the start of a pipeline that reads them.
pub fn raw_file(folder: &tempfile::TempDir, bytes: &[u8], format: &str, channels: usize) -> String {
    let path = folder.path().join("audio.raw");
    std::fs::write(&path, bytes).unwrap();
    format!(
        "filesrc location={} ! audio/x-raw,format={format},rate=48000,channels={channels},layout=interleaved",
        path.display()
    )
}

/// The next message of this kind.
pub fn next_message(pipeline: &gst::Pipeline, kind: gst::MessageType) -> gst::Message {
    pipeline
        .bus()
        .unwrap()
        .timed_pop_filtered(PATIENCE, &[kind])
        .unwrap_or_else(|| panic!("no {kind:?}"))
}

pub fn next_warning(pipeline: &gst::Pipeline) -> String {
    match next_message(pipeline, gst::MessageType::Warning).view() {
        gst::MessageView::Warning(warning) => format!("{} {:?}", warning.error(), warning.debug()),
        _ => unreachable!(),
    }
}
