//! A configured device with its thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use crate::dsp::sinc;
use crate::playout::device::{Device, Fault, Format, Setup};
use crate::playout::{self, Engine, Exchange, Report, Writer};
use crate::timing::{ClockEstimate, Span};

/// With a shorter segment, no thread wakes in time.
const SHORTEST_SEGMENT: Span = Span::from_micros(500);
/// Beyond these, memory is the limit.
const LONGEST_SEGMENT: Span = Span::SECOND;
const LONGEST_RING: Span = Span::from_secs(60);
/// In the device: enough for a busy machine, and little for a change of volume to wait.
const DEVICE_BUFFER: Span = Span::from_millis(80);
/// Above ordinary threads, below sound servers and interrupt handlers.
const PRIORITY: i32 = 10;

/// The base class's `buffer-time` and `latency-time`.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub ring: Span,
    pub segment: Span,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "buffer-time is limited to {} s and latency-time to {} s; both are in µs",
        LONGEST_RING.seconds(),
        LONGEST_SEGMENT.seconds()
    )]
    TooLong,
    #[error("it is not open")]
    Closed,
    #[error(transparent)]
    Refused(#[from] std::io::Error),
}

#[derive(Default)]
struct Signals {
    stop: AtomicBool,
    realtime: AtomicBool,
    fault: OnceLock<Fault>,
}

pub struct Session {
    pub setup: Setup,
    /// Frames.
    pub segment: usize,
    pub ring: usize,
    pub exchange: Arc<Exchange>,
    pub writer: Writer,
    signals: Arc<Signals>,
    thread: JoinHandle<Engine>,
}

impl Session {
    /// Takes `device` if it can be set up for `info`.
    pub fn start(
        device: &mut Option<Box<dyn Device>>,
        info: &gst_audio::AudioInfo,
        sizes: Sizes,
        card_clock: ClockEstimate,
    ) -> Result<Self, Error> {
        if sizes.ring > LONGEST_RING || sizes.segment > LONGEST_SEGMENT {
            return Err(Error::TooLong);
        }
        let frames = |span: Span| span.frames(info.rate()) as usize;
        let segment = frames(sizes.segment.max(SHORTEST_SEGMENT));
        let ring = (frames(sizes.ring) / segment).max(2) * segment;
        let wanted = Format {
            sample: info.format(),
            rate: info.rate(),
            channels: info.channels() as usize,
            period: segment,
            buffer: ((ring * 2 / 5).min(frames(DEVICE_BUFFER)) / segment).max(3) * segment,
        };
        let setup = device.as_mut().ok_or(Error::Closed)?.configure(&wanted)?;
        let device = device.take().expect("it was just configured");

        // A device that takes larger bites than were asked for needs as much in the ring.
        let segment = segment.max(setup.format.period);
        let ring = ring.max(2 * segment);
        let (writer, engine, exchange) = playout::connect(
            device,
            setup.format,
            ring + setup.format.buffer + sinc::TAPS,
            card_clock,
        );
        let signals = Arc::new(Signals::default());
        let thread = thread::Builder::new()
            .name("syncaudio-device".to_owned())
            .spawn({
                let signals = signals.clone();
                move || run(engine, &signals)
            })?;
        Ok(Self {
            setup,
            segment,
            ring,
            exchange,
            writer,
            signals,
            thread,
        })
    }

    /// The device, unless its thread panicked.
    pub fn stop(self) -> Option<Box<dyn Device>> {
        self.signals.stop.store(true, Ordering::Relaxed);
        self.thread.thread().unpark();
        self.thread.join().ok().map(Engine::into_device)
    }

    pub fn report(&self) -> Report {
        let mut report = *self.exchange.report.lock().unwrap();
        report.counts.late_frames += self.writer.late_frames;
        report
    }

    pub fn fault(&self) -> Option<Fault> {
        self.thread
            .is_finished()
            .then(|| self.signals.fault.get().copied().unwrap_or(Fault::Stalled))
    }

    pub fn is_realtime(&self) -> bool {
        self.signals.realtime.load(Ordering::Relaxed)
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
        match engine.turn() {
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
