//! An output of PipeWire, by its own interface. That tells the time of each cycle to the nanosecond.

mod format;
#[cfg(feature = "cli")]
mod output;
mod queue;
mod server;
mod stream;
mod target;

use std::io;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

#[cfg(feature = "cli")]
pub use self::output::offer_output;
use self::queue::Filler;
pub use self::server::{Node, Server};
use self::stream::Stream;
pub use self::target::Target;
use crate::playout::device::{Capabilities, Device, Fault, Format, Setup, Status};
use crate::system::monotonic;
use crate::timing::LocalTime;

/// The graph most likely still runs at this, and a wrong guess costs a second connection.
static LAST_RATE: AtomicU32 = AtomicU32::new(48_000);

pub struct PipeWire {
    target: Target,
    running: Option<(Stream, Filler)>,
}

impl PipeWire {
    pub fn open(mut target: Target) -> io::Result<Self> {
        let outputs = Server::connect(target.remote.as_deref())?.census()?.outputs;
        if let Some(node) = &mut target.node {
            let output = outputs.into_iter().find(|output| output.is_called(node));
            *node = output
                .ok_or(io::Error::from_raw_os_error(libc::ENODEV))?
                .name;
        }
        Ok(Self {
            target,
            running: None,
        })
    }

    /// Returns the graph's rate, once that has begun to run the stream.
    fn connect(&mut self, format: Format, preferred_rate: u32) -> io::Result<u32> {
        self.running = None;
        let (filler, drainer) = queue::new(format);
        let stream = Stream::start(&self.target, format, preferred_rate, drainer)?;
        let deadline = monotonic::now() + server::PATIENCE;
        while !stream.is_lost() && monotonic::now() < deadline {
            if let Some(rate) = filler.graph_rate() {
                self.running = Some((stream, filler));
                return Ok(rate);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        let why = "PipeWire has no output for it, or its session manager is not running";
        Err(io::Error::new(io::ErrorKind::NotConnected, why))
    }

    fn filler(&mut self) -> Result<&mut Filler, Fault> {
        let (stream, filler) = self.running.as_mut().ok_or(Fault::UNCONFIGURED)?;
        if stream.is_lost() {
            return Err(Fault::Changed);
        }
        Ok(filler)
    }
}

impl Device for PipeWire {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            formats: vec![gst_audio::AUDIO_FORMAT_F32],
            ..Capabilities::any()
        }
    }

    fn configure(&mut self, wanted: &Format) -> io::Result<Setup> {
        // At any rate but the graph's, PipeWire would resample a second time.
        let guess = wanted.at_rate(LAST_RATE.load(Ordering::Relaxed));
        let format = wanted.at_rate(self.connect(guess, wanted.rate)?);
        LAST_RATE.store(format.rate, Ordering::Relaxed);
        if format.rate != guess.rate {
            self.connect(format, wanted.rate)?;
        }
        Ok(Setup::plain(format, "pipewire"))
    }

    fn now(&self) -> LocalTime {
        monotonic::now()
    }

    fn reset(&mut self) -> Result<(), Fault> {
        self.filler().map(Filler::reset)
    }

    fn start(&mut self) -> Result<(), Fault> {
        self.filler().map(|filler| filler.start(monotonic::now()))
    }

    fn status(&mut self) -> Result<Status, Fault> {
        self.filler()?.status(monotonic::now())
    }

    fn write(&mut self, frames: usize, fill: &mut dyn FnMut(&mut [u8])) -> Result<(), Fault> {
        self.filler()?.write(frames, fill)
    }
}
