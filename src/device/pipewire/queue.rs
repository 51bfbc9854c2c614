//! The audio on its way from the device thread to PipeWire's, and the times on their way back.
//! Neither side allocates or waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use crate::playout::device::{Fault, Format, Status};
use crate::timing::{Dating, LocalTime, Span};

/// The most frames that PipeWire takes at a time.
pub const MAX_QUANTUM: usize = 8192;
/// At the smallest quantum, these last for a few turns of the device thread.
const REPORTS: usize = 512;
/// Longer than any quantum. What has waited so long for a cycle is not played.
const INTERRUPTION: Span = Span::from_millis(400);
/// Without a cycle for this long, the stream is linked to nothing.
const ABANDONED: Span = Span::from_secs(2);
/// Set in `Shared::run` once the run has been started.
const STARTED: u64 = 1 << 63;

#[derive(Default)]
struct Shared {
    /// The first frame of the run. What lies before it is thrown away.
    run: AtomicU64,
    /// Of the graph, as of its last cycle.
    rate: AtomicU32,
    quantum: AtomicU32,
}

/// One cycle of PipeWire's graph.
#[derive(Clone, Copy)]
pub struct Cycle {
    pub time: LocalTime,
    /// The graph's count of frames at that time.
    pub ticks: u64,
    pub rate: u32,
    /// Frames from then until the cycle's first is heard.
    pub delay: i64,
}

#[derive(Clone, Copy)]
struct Report {
    run: u64,
    cycle: Cycle,
    /// The frames that it took.
    first: u64,
    frames: usize,
    /// Whether audio was missing, or a cycle before it was.
    is_broken: bool,
}

pub fn new(format: Format) -> (Filler, Drainer) {
    // What a reset leaves behind is only thrown away in the next cycle.
    let bytes = 2 * (format.buffer + MAX_QUANTUM) * format.frame_size();
    let (audio_in, audio_out) = rtrb::RingBuffer::new(bytes);
    let (reports_in, reports_out) = rtrb::RingBuffer::new(REPORTS);
    let shared = Arc::<Shared>::default();
    let filler = Filler {
        format,
        shared: shared.clone(),
        audio: audio_in,
        reports: reports_out,
        piece: vec![0; format.period * format.frame_size()],
        run: 0,
        written: 0,
        started: LocalTime::default(),
        last: None,
    };
    let drainer = Drainer {
        frame_size: format.frame_size(),
        shared,
        audio: audio_out,
        reports: reports_in,
        taken: 0,
        last: None,
    };
    (filler, drainer)
}

/// The device thread's end.
pub struct Filler {
    format: Format,
    shared: Arc<Shared>,
    audio: rtrb::Producer<u8>,
    reports: rtrb::Consumer<Report>,
    piece: Vec<u8>,
    run: u64,
    written: u64,
    started: LocalTime,
    last: Option<Report>,
}

impl Filler {
    /// Once the graph has run.
    pub fn graph_rate(&self) -> Option<u32> {
        Some(self.shared.rate.load(Ordering::Relaxed)).filter(|&rate| rate > 0)
    }

    pub fn reset(&mut self) {
        self.run = self.written;
        self.last = None;
        self.shared.run.store(self.run, Ordering::Release);
    }

    pub fn start(&mut self, now: LocalTime) {
        self.started = now;
        self.shared.run.store(self.run | STARTED, Ordering::Release);
    }

    pub fn status(&mut self, now: LocalTime) -> Result<Status, Fault> {
        while let Ok(report) = self.reports.pop() {
            self.last = Some(report).filter(|report| report.run == self.run);
        }
        let time = self.last.map_or(self.started, |last| last.cycle.time);
        if self.graph_rate() != Some(self.format.rate) || now - time > ABANDONED {
            return Err(Fault::Changed);
        }
        if self.last.is_some_and(|last| last.is_broken) {
            return Err(Fault::Underrun);
        }
        // The buffer grows with the quantum, so that as much as ever is left after a cycle.
        let quantum = self.shared.quantum.load(Ordering::Relaxed) as usize;
        let buffer = self.format.buffer + quantum.saturating_sub(self.format.period);
        let taken = self
            .last
            .map_or(self.run, |last| last.first + last.frames as u64);
        let delay = |last: Report| (self.written - last.first) as i64 + last.cycle.delay;
        Ok(Status {
            time,
            delay: self.last.map_or(0, delay),
            room: buffer.saturating_sub((self.written - taken) as usize),
            dating: self.last.map_or(Dating::Unknown, |_| Dating::Exact),
        })
    }

    pub fn write(
        &mut self,
        mut frames: usize,
        fill: &mut dyn FnMut(&mut [u8]),
    ) -> Result<(), Fault> {
        while frames > 0 {
            let count = frames.min(self.format.period);
            let piece = &mut self.piece[..count * self.format.frame_size()];
            fill(piece);
            let room = self.audio.write_chunk_uninit(piece.len());
            room.map_err(|_| Fault::Changed)?
                .fill_from_iter(piece.iter().copied());
            self.written += count as u64;
            frames -= count;
        }
        Ok(())
    }
}

/// The end in PipeWire's real-time thread.
pub struct Drainer {
    pub frame_size: usize,
    shared: Arc<Shared>,
    audio: rtrb::Consumer<u8>,
    reports: rtrb::Producer<Report>,
    taken: u64,
    last: Option<Report>,
}

impl Drainer {
    /// Fills `output` with audio, or else with silence.
    pub fn serve(&mut self, cycle: Cycle, output: &mut [u8]) {
        let frames = output.len() / self.frame_size;
        output.fill(0);
        self.shared.quantum.store(frames as u32, Ordering::Relaxed);
        self.shared.rate.store(cycle.rate, Ordering::Relaxed);
        let order = self.shared.run.load(Ordering::Acquire);
        let run = order & !STARTED;
        let stale = run.saturating_sub(self.taken);
        if let Ok(chunk) = self.audio.read_chunk(stale as usize * self.frame_size) {
            chunk.commit_all();
            self.taken += stale;
        }
        let last = self.last.filter(|last| last.run == run);
        let has_enough = self.audio.slots() >= output.len();
        if order & STARTED == 0 || (last.is_none() && !has_enough) {
            return;
        }
        let breaks_with = |last: Report| {
            let missed = cycle
                .ticks
                .saturating_sub(last.cycle.ticks + last.frames as u64);
            last.is_broken || missed > 0 || cycle.time - last.cycle.time > INTERRUPTION
        };
        let report = Report {
            run,
            cycle,
            first: self.taken,
            frames,
            is_broken: !has_enough || last.is_some_and(breaks_with),
        };
        if !report.is_broken
            && let Ok(chunk) = self.audio.read_chunk(output.len())
        {
            let (head, tail) = chunk.as_slices();
            output[..head.len()].copy_from_slice(head);
            output[head.len()..].copy_from_slice(tail);
            chunk.commit_all();
            self.taken += frames as u64;
        }
        self.last = Some(report);
        // If they are not read, nobody misses one.
        let _ = self.reports.push(report);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: Format = Format {
        sample: gst_audio::AUDIO_FORMAT_F32,
        rate: 1000,
        channels: 1,
        period: 10,
        buffer: 80,
    };

    fn at(millis: i64) -> LocalTime {
        LocalTime::default() + Span::from_millis(millis)
    }

    /// Returns the first byte of what a cycle took.
    fn cycle(drainer: &mut Drainer, millis: i64, frames: usize) -> u8 {
        let mut output = vec![9; 4 * frames];
        let cycle = Cycle {
            time: at(millis),
            ticks: millis as u64,
            rate: FORMAT.rate,
            delay: 7,
        };
        drainer.serve(cycle, &mut output);
        output[0]
    }

    fn restart(filler: &mut Filler, byte: u8) {
        filler.reset();
        filler.write(80, &mut |bytes| bytes.fill(byte)).unwrap();
        filler.start(at(0));
    }

    #[test]
    fn the_delay_counts_from_the_last_cycle_and_the_buffer_grows_with_the_quantum() {
        let (mut filler, mut drainer) = new(FORMAT);
        restart(&mut filler, 1);
        assert_eq!(
            [cycle(&mut drainer, 0, 20), cycle(&mut drainer, 20, 40)],
            [1, 1]
        );
        let status = filler.status(at(25)).unwrap();
        assert_eq!((status.time, status.delay, status.room), (at(20), 67, 90));
    }

    #[test]
    fn a_missed_cycle_is_an_underrun_and_nothing_from_before_it_is_played_late() {
        let (mut filler, mut drainer) = new(FORMAT);
        restart(&mut filler, 1);
        assert_eq!(
            [cycle(&mut drainer, 0, 20), cycle(&mut drainer, 40, 20)],
            [1, 0]
        );
        assert_eq!(filler.status(at(45)).err(), Some(Fault::Underrun));
        restart(&mut filler, 2);
        assert_eq!(cycle(&mut drainer, 60, 20), 2);
        assert_eq!(filler.status(at(65)).unwrap().delay, 87);
        assert_eq!(filler.status(at(3000)).err(), Some(Fault::Changed));
    }
}
