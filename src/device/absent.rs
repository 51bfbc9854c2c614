//! Stands in for a device that is away: it takes audio at the pace of the local clock.

use std::io;

use crate::playout::device::{Capabilities, Device, Fault, Format, Setup, Status};
use crate::system::monotonic;
use crate::timing::{Dating, LocalTime, Span};

/// The status of a device that has played since `start` by the local clock.
pub fn paced(format: &Format, start: LocalTime, written: u64) -> Result<Status, Fault> {
    let played = (monotonic::now() - start).frames(format.rate);
    let delay = written as i64 - played;
    let queued = usize::try_from(delay).map_err(|_| Fault::Underrun)?;
    Ok(Status {
        time: start + Span::of_frames(played, format.rate),
        delay,
        room: format.buffer.saturating_sub(queued),
        dating: Dating::Exact,
    })
}

#[derive(Default)]
pub struct Absent {
    format: Option<Format>,
    start: LocalTime,
    written: u64,
    discarded: Vec<u8>,
}

impl Device for Absent {
    fn capabilities(&self) -> Capabilities {
        Capabilities::any()
    }

    fn configure(&mut self, wanted: &Format) -> io::Result<Setup> {
        self.format = Some(*wanted);
        self.discarded = vec![0; wanted.buffer * wanted.frame_size()];
        Ok(Setup::plain(*wanted, "none"))
    }

    fn now(&self) -> LocalTime {
        monotonic::now()
    }

    fn reset(&mut self) -> Result<(), Fault> {
        self.written = 0;
        Ok(())
    }

    fn start(&mut self) -> Result<(), Fault> {
        self.start = self.now();
        Ok(())
    }

    fn status(&mut self) -> Result<Status, Fault> {
        let format = self.format.ok_or(Fault::UNCONFIGURED)?;
        let played = (monotonic::now() - self.start).frames(format.rate);
        let delay = self.written as i64 - played;
        // Nobody hears it run dry, so it only asks for what it has missed.
        Ok(Status {
            time: self.start + Span::of_frames(played, format.rate),
            delay,
            room: (format.buffer as i64 - delay).max(0) as usize,
            dating: Dating::Exact,
        })
    }

    fn write(&mut self, frames: usize, fill: &mut dyn FnMut(&mut [u8])) -> Result<(), Fault> {
        let format = self.format.ok_or(Fault::UNCONFIGURED)?;
        for done in (0..frames).step_by(format.buffer) {
            fill(&mut self.discarded[..format.buffer.min(frames - done) * format.frame_size()]);
        }
        self.written += frames as u64;
        Ok(())
    }

    fn skip(&mut self, frames: usize) -> bool {
        self.written += frames as u64;
        true
    }
}
