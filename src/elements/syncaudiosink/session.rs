//! A ring, and the thread that plays it into a device.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use crate::playout::device::{Device, Fault, Format, Quirk, Setup};
use crate::playout::{self, Capacity, Engine, Exchange, Report, Writer};
use crate::timing::{ClockEstimate, Span};

/// With a shorter segment, no thread wakes in time.
const SHORTEST_SEGMENT: Span = Span::from_micros(500);
/// Beyond these, memory is the limit.
const LONGEST_SEGMENT: Span = Span::SECOND;
const LONGEST_RING: Span = Span::from_secs(60);
/// In the device: enough for a busy machine, and little for a change of volume to wait.
const DEVICE_BUFFER: Span = Span::from_millis(80);
/// A device's buffer holds one period that plays, one that waits and one that is being filled.
const LEAST_PERIODS: usize = 3;
/// A ring of up to this length has room for later tracks of up to this rate.
const SMALL_RING: Span = Span::from_secs(2);
const HIGH_RATE: u32 = 192_000;
/// From one turn to the next, with no audio and only a stand-in for the device.
pub const DOZE: Span = Span::from_secs(2);
/// Above ordinary threads, below sound servers and interrupt handlers.
const PRIORITY: i32 = 10;

/// The base class's `buffer-time` and `latency-time`.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub ring: Span,
    pub segment: Span,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "buffer-time is limited to {} s and latency-time to {} s; both are in µs",
    LONGEST_RING.seconds(),
    LONGEST_SEGMENT.seconds()
)]
pub struct TooLong;

/// What a stream would like of a device.
#[derive(Clone, Copy)]
pub struct Wish {
    pub format: Format,
    ring: Span,
    /// How much the device has been seen to take at a time.
    step: Span,
    /// The rate that it has been seen to run at, over the one that it agrees to.
    speed: f64,
}

impl Wish {
    pub fn new(info: &gst_audio::AudioInfo, sizes: Sizes) -> Result<Self, TooLong> {
        if sizes.ring > LONGEST_RING || sizes.segment > LONGEST_SEGMENT {
            return Err(TooLong);
        }
        let frames = |span: Span| span.frames(info.rate()) as usize;
        let segment = frames(sizes.segment.max(SHORTEST_SEGMENT));
        let ring = (frames(sizes.ring) / segment).max(2) * segment;
        let format = Format {
            sample: info.format(),
            rate: info.rate(),
            channels: info.channels() as usize,
            period: segment,
            buffer: ((ring * 2 / 5).min(frames(DEVICE_BUFFER)) / segment).max(LEAST_PERIODS)
                * segment,
        };
        let ring = Span::of_frames(ring as i64, format.rate);
        Ok(Self {
            format,
            ring,
            step: Span::ZERO,
            speed: 1.0,
        })
    }

    /// Returns how the device really runs, which may not be what it has agreed to.
    pub fn set_up(&self, device: &mut dyn Device) -> io::Result<Setup> {
        let nearest = device.capabilities().nearest(&self.format);
        let nearest = nearest.ok_or_else(|| io::Error::other("it takes no usual format"))?;
        let true_rate = |rate: u32| (f64::from(rate) * self.speed).round() as u32;
        let sized = nearest.at_rate(true_rate(nearest.rate));
        let step = self.step.frames(sized.rate) as usize;
        let mut setup = device.configure(&Format {
            period: sized.period.max(step),
            buffer: sized.buffer.max(LEAST_PERIODS * step),
            ..nearest
        })?;
        setup.format.rate = true_rate(setup.format.rate);
        setup.format.period = setup.format.period.max(step);
        Ok(setup)
    }

    /// The same for a device that has shown a `quirk` while it was taken to run at `rate`.
    fn allowing_for(self, quirk: Quirk, rate: u32) -> Self {
        match quirk {
            Quirk::Step(step) => Self { step, ..self },
            Quirk::Rate(true_rate) => Self {
                speed: self.speed * f64::from(true_rate) / f64::from(rate),
                ..self
            },
        }
    }
}

#[derive(Default)]
struct Signals {
    stop: AtomicBool,
    realtime: AtomicBool,
    /// Whether the thread has to be woken for news.
    may_doze: AtomicBool,
    fault: OnceLock<Fault>,
}

struct DeviceThread {
    signals: Arc<Signals>,
    handle: JoinHandle<Engine>,
}

impl DeviceThread {
    fn start(engine: Engine) -> io::Result<Self> {
        let signals = Arc::new(Signals::default());
        let own = signals.clone();
        let thread = thread::Builder::new().name("syncaudio-device".to_owned());
        let handle = thread.spawn(move || run(engine, &own))?;
        Ok(Self { signals, handle })
    }

    /// `None` if it panicked.
    fn stop(self) -> Option<Engine> {
        self.signals.stop.store(true, Ordering::Relaxed);
        self.handle.thread().unpark();
        self.handle.join().ok()
    }
}

pub struct Session {
    pub wish: Wish,
    pub setup: Setup,
    /// Of the ring. They are the device's first.
    pub channels: usize,
    pub exchange: Arc<Exchange>,
    pub writer: Writer,
    /// Absent after a panic.
    thread: Option<DeviceThread>,
}

impl Session {
    pub fn start(
        device: Box<dyn Device>,
        wish: Wish,
        setup: Setup,
        channels: usize,
        card_clock: ClockEstimate,
    ) -> io::Result<Self> {
        let format = setup.format;
        let span = |frames: usize| Span::of_frames(frames as i64, format.rate);
        let length = wish.ring.max(span(2 * format.period)) + span(format.buffer);
        let later_rate = if length <= SMALL_RING { HIGH_RATE } else { 0 };
        let capacity = Capacity {
            length,
            channels,
            top_rate: wish.format.rate.max(format.rate).max(later_rate),
        };
        let (writer, engine, exchange) = playout::connect(device, format, capacity, card_clock);
        Ok(Self {
            wish,
            setup,
            channels,
            exchange,
            writer,
            thread: Some(DeviceThread::start(engine)?),
        })
    }

    /// The device, unless its thread panicked.
    pub fn stop(self) -> Option<Box<dyn Device>> {
        self.thread?.stop().map(Engine::into_device)
    }

    /// Plays the same ring on into `device`. Returns the one before, unless its thread panicked.
    pub fn move_to(&mut self, device: Box<dyn Device>, setup: Setup) -> Option<Box<dyn Device>> {
        let mut engine = self.thread.take()?.stop()?;
        let last = std::mem::replace(engine.device(), device);
        self.resume(engine, setup);
        Some(last)
    }

    /// Sets the device up anew to allow for a `quirk`. If it refuses, that is its next fault.
    pub fn allow_for(&mut self, quirk: Quirk) {
        let Some(mut engine) = self.thread.take().and_then(DeviceThread::stop) else {
            return;
        };
        let wish = self.wish.allowing_for(quirk, self.setup.format.rate);
        let setup = wish.set_up(&mut **engine.device());
        if setup.is_ok() {
            self.wish = wish;
        }
        self.resume(engine, setup.unwrap_or_else(|_| self.setup.clone()));
    }

    fn resume(&mut self, mut engine: Engine, setup: Setup) {
        engine.follow_device(setup.format);
        self.writer.follow_output(&setup.format);
        self.setup = setup;
        self.thread = DeviceThread::start(engine).ok();
    }

    pub fn report(&self) -> Report {
        let mut report = *self.exchange.report.lock().unwrap();
        report.counts.late_frames += self.writer.late_frames;
        report.ppm = (1e6 + report.ppm) * self.wish.speed - 1e6;
        report
    }

    pub fn fault(&self) -> Option<Fault> {
        let Some(thread) = &self.thread else {
            return Some(Fault::Stalled);
        };
        let fault = || thread.signals.fault.get().copied();
        (thread.handle.is_finished()).then(|| fault().unwrap_or(Fault::Stalled))
    }

    pub fn is_dozing(&self) -> bool {
        (self.thread.iter()).any(|thread| thread.signals.may_doze.load(Ordering::SeqCst))
    }

    /// There is audio for the device thread, or another schedule.
    pub fn stir(&self) {
        if let Some(thread) = self.thread.as_ref().filter(|_| self.is_dozing()) {
            thread.handle.thread().unpark();
        }
    }

    pub fn can_move(&self) -> bool {
        self.thread.is_some()
    }

    pub fn is_realtime(&self) -> bool {
        (self.thread.iter()).any(|thread| thread.signals.realtime.load(Ordering::Relaxed))
    }

    /// In the device's frames. One that takes larger bites than were asked for needs as much in the ring.
    pub fn segment(&self) -> usize {
        let format = self.setup.format;
        self.wish
            .format
            .at_rate(format.rate)
            .period
            .max(format.period)
    }

    pub fn ring(&self) -> usize {
        (self.wish.ring.frames(self.setup.format.rate) as usize).max(2 * self.segment())
    }

    pub fn span(&self, frames: usize) -> Span {
        Span::from_seconds(frames as f64 / f64::from(self.setup.format.rate))
    }
}

fn run(mut engine: Engine, signals: &Signals) -> Engine {
    signals
        .realtime
        .store(ask_for_realtime(), Ordering::Relaxed);
    while !signals.stop.load(Ordering::Relaxed) {
        // Set before the turn, so that no news comes unnoticed between that and the doze.
        let dozes = engine.may_doze();
        signals.may_doze.store(dozes, Ordering::SeqCst);
        match engine.turn() {
            Ok(_) if dozes && engine.may_doze() => thread::park_timeout(DOZE.to_duration()),
            Ok(pause) => thread::park_timeout(pause.to_duration()),
            Err(fault) => {
                signals.fault.get_or_init(|| fault);
                break;
            }
        }
    }
    engine
}

fn ask_for_realtime() -> bool {
    // SAFETY: all zeros is a valid `sched_param`, and the call only reads it.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = PRIORITY;
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &parameters) == 0
    }
}
