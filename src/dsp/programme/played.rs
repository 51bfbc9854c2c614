//! A piece of the programme, cut into overlapping frames and transformed.

use std::f32::consts::PI;

use super::group::Group;
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::fft::{self, Planner};

pub struct Frame {
    pub groups: Vec<Group>,
    /// For each group.
    pub powers: Vec<f32>,
    /// Samples from the middle of the piece to the middle of the frame.
    pub time: f32,
    /// The same, to where each group's sound lies within the frame.
    pub times: Vec<f32>,
}

/// What was played. One serves for any number of recordings of it.
pub struct Played {
    pub(super) rate: u32,
    pub(super) frames: Vec<Frame>,
    length: usize,
    window: Vec<f32>,
}

impl Played {
    /// Samples that should be added on each side of the stretch of interest, since the frames fade.
    pub fn margin(rate: u32) -> usize {
        Transfer::size(rate) / 4
    }

    /// # Panics
    /// If there are fewer than [`Transfer::size`] samples.
    pub fn new(samples: &[f32], rate: u32, planner: &mut Planner) -> Self {
        let size = Transfer::size(rate);
        assert!(samples.len() >= size, "a piece holds at least one frame");
        let hann = |n: usize| (PI * n as f32 / size as f32).sin().powi(2);
        let mut played = Self {
            rate,
            frames: Vec::new(),
            length: samples.len(),
            window: (0..size).map(hann).collect(),
        };
        let timed_window: Vec<f32> = (played.window.iter().enumerate())
            .map(|(n, gain)| gain * (n as f32 - size as f32 / 2.0))
            .collect();
        for start in played.starts() {
            let groups = played.spectrum(&samples[start..], &played.window, planner);
            let timed = played.spectrum(&samples[start..], &timed_window, planner);
            let powers = group_powers(&groups);
            let time = (start + size / 2) as f32 - samples.len() as f32 / 2.0;
            let moments = std::iter::zip(&groups, &timed).map(|(own, timed)| own.dot(timed));
            let times = (moments.zip(&powers))
                .map(|(moment, power)| time + moment / power.max(f32::MIN_POSITIVE))
                .collect();
            played.frames.push(Frame {
                groups,
                powers,
                time,
                times,
            });
        }
        played
    }

    /// In samples.
    pub fn length(&self) -> usize {
        self.length
    }

    /// Where each frame starts. They overlap by half or more.
    fn starts(&self) -> impl Iterator<Item = usize> + use<> {
        let last = self.length - self.window.len();
        let hops = last.div_ceil(self.window.len() / 2);
        (0..=hops).map(move |hop| hop * last / hops.max(1))
    }

    /// The same frames of a recording of this length.
    pub(super) fn frames_of(&self, heard: &[f32], planner: &mut Planner) -> Vec<Vec<Group>> {
        self.starts()
            .map(|start| self.spectrum(&heard[start..], &self.window, planner))
            .collect()
    }

    fn spectrum(&self, samples: &[f32], window: &[f32], planner: &mut Planner) -> Vec<Group> {
        let faded = std::iter::zip(samples, window).map(|(x, w)| x * w);
        let count = Transfer::bins(self.rate);
        Group::split(fft::lowest_bins(faded, window.len(), count, planner))
    }
}

pub fn group_powers(groups: &[Group]) -> Vec<f32> {
    groups.iter().map(|group| group.dot(group)).collect()
}
