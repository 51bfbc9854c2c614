//! A configured device with its thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::dsp::sinc;
use crate::playout::device::{Device, Fault, Format, Setup};
use crate::playout::{self, Engine, Exchange, Report, Writer};
use crate::timing::ClockEstimate;

/// Seconds. Below the first, no thread wakes in time; above the second, memory is the limit.
const SEGMENT_LIMITS: (f64, f64) = (0.0005, 1.0);
const MAX_RING: f64 = 60.0;
/// Seconds in the device: enough for a busy machine, and little for a change of volume to wait.
const DEVICE_BUFFER: f64 = 0.08;
/// Above ordinary threads, below sound servers and interrupt handlers.
const PRIORITY: i32 = 10;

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
    /// Takes `device` if it can be set up for `info`. The times are seconds.
    pub fn start(
        device: &mut Option<Box<dyn Device>>,
        info: &gst_audio::AudioInfo,
        (buffer_time, latency_time): (f64, f64),
        card_clock: ClockEstimate,
    ) -> Result<Self, String> {
        if buffer_time > MAX_RING || latency_time > SEGMENT_LIMITS.1 {
            return Err(format!(
                "buffer-time is limited to {MAX_RING} s and latency-time to 1 s; both are in µs"
            ));
        }
        let frames = |seconds: f64| (seconds * f64::from(info.rate())).round() as usize;
        let segment = frames(latency_time.max(SEGMENT_LIMITS.0));
        let ring = (frames(buffer_time) / segment).max(2) * segment;
        let wanted = Format {
            sample: info.format(),
            rate: info.rate(),
            channels: info.channels() as usize,
            period: segment,
            buffer: ((ring * 2 / 5).min(frames(DEVICE_BUFFER)) / segment).max(3) * segment,
        };
        let setup = device
            .as_mut()
            .ok_or("it is not open")?
            .configure(&wanted)
            .map_err(|error| error.to_string())?;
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
            })
            .map_err(|error| error.to_string())?;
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

    pub fn seconds(&self, frames: usize) -> f64 {
        frames as f64 / f64::from(self.setup.format.rate)
    }
}

fn run(mut engine: Engine, signals: &Signals) -> Engine {
    signals
        .realtime
        .store(ask_for_realtime(), Ordering::Relaxed);
    while !signals.stop.load(Ordering::Relaxed) {
        match engine.turn() {
            Ok(pause) => thread::park_timeout(Duration::from_secs_f64(pause)),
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
