//! The wait-free ring between the streaming thread and the device thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::gain::Baked;
use crate::dsp::sinc::Sinc;

const ANCHORS: usize = 1024;

/// Ties a frame of the ring to a running time.
#[derive(Clone, Copy)]
pub struct Anchor {
    pub index: u64,
    /// Nanoseconds.
    pub time: i64,
    /// Seconds from one frame to the next.
    pub step: f64,
    /// The nominal number of frames a second, and what reads them at the output's rate.
    pub rate: f64,
    pub sinc: Sinc,
    /// Whether it continues the audio before it, and only corrects its timing.
    pub joined: bool,
    pub baked: Baked,
}

pub fn new(frames: usize, channels: usize) -> (Inlet, Outlet) {
    let (samples_in, samples_out) = rtrb::RingBuffer::new(frames * channels);
    let (anchors_in, anchors_out) = rtrb::RingBuffer::new(ANCHORS);
    let rest = Arc::<AtomicU64>::default();
    (
        Inlet {
            rest: rest.clone(),
            samples: samples_in,
            anchors: anchors_in,
            channels,
            written: 0,
        },
        Outlet {
            rest,
            samples: samples_out,
            anchors: anchors_out,
            channels,
            taken: 0,
            visible: 0,
        },
    )
}

pub struct Inlet {
    /// Doubles hold every sample format exactly.
    samples: rtrb::Producer<f64>,
    anchors: rtrb::Producer<Anchor>,
    /// The index at which the audio was last known to end.
    rest: Arc<AtomicU64>,
    channels: usize,
    pub written: u64,
}

impl Inlet {
    pub fn queued(&self) -> usize {
        (self.samples.buffer().capacity() - self.samples.slots()) / self.channels
    }

    /// The audio is meant to end at `index`, and does not merely wait for more.
    pub fn rest_at(&self, index: u64) {
        self.rest.store(index, Ordering::Relaxed);
    }

    /// An anchor must go in before its frame. Returns whether there was room.
    pub fn anchor(&mut self, anchor: Anchor) -> bool {
        self.anchors.push(anchor).is_ok()
    }

    /// Writes as much as leaves at most `limit` frames queued, and returns the number of samples.
    pub fn write(&mut self, samples: &[f64], limit: usize) -> usize {
        let room = (limit.saturating_sub(self.queued()) * self.channels).min(self.samples.slots());
        let count = samples.len().min(room);
        let chunk = self
            .samples
            .write_chunk_uninit(count)
            .expect("only this side takes up room");
        self.written += (count / self.channels) as u64;
        chunk.fill_from_iter(samples.iter().copied())
    }
}

pub struct Outlet {
    samples: rtrb::Consumer<f64>,
    anchors: rtrb::Consumer<Anchor>,
    rest: Arc<AtomicU64>,
    channels: usize,
    pub taken: u64,
    /// Frames before this one may be taken. It lags so that they are never newer than the schedule.
    pub visible: u64,
}

impl Outlet {
    pub fn written(&self) -> u64 {
        self.taken + (self.samples.slots() / self.channels) as u64
    }

    /// Whether the audio is meant to end with what is visible.
    pub fn comes_to_rest(&self) -> bool {
        self.rest.load(Ordering::Relaxed) == self.visible
    }

    /// The next anchor, if its frame is visible.
    pub fn next_anchor(&self) -> Option<Anchor> {
        self.anchors
            .peek()
            .ok()
            .copied()
            .filter(|anchor| anchor.index < self.visible)
    }

    pub fn pass_anchor(&mut self) {
        let _ = self.anchors.pop();
    }

    /// Takes the frames before `end`, which must be visible. `consume` gets them in two parts.
    pub fn take(&mut self, end: u64, consume: impl FnMut(&[f64])) {
        if let Ok(chunk) = self
            .samples
            .read_chunk(end.saturating_sub(self.taken) as usize * self.channels)
        {
            <[&[f64]; 2]>::from(chunk.as_slices())
                .into_iter()
                .for_each(consume);
            chunk.commit_all();
            self.taken = self.taken.max(end);
        }
    }
}
