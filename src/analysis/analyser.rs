//! Takes in the audio, and has the chosen detection look at it.
//!
//! It is looked at only at frames that follow from the audio alone, so the result does not depend
//! on how it was cut into buffers.

use super::diagnosis::{Diagnosis, Rejections};
use super::history::{Frames, History};
use super::layout::Layout;
use super::measurement::Finding;
use super::mixing::Mixing;
use super::music::Music;
use super::test_signal::TestSignal;
use super::window::{Audio, Threshold};
use super::{Detection, copies};

enum Method {
    TestSignal(Box<TestSignal>),
    Music(Box<Music>),
}

impl Method {
    fn new(layout: &Layout, channels: usize, start: u64) -> Self {
        match layout.detection {
            Detection::Music => Self::Music(Box::new(Music::new(layout, channels, start))),
            _ => Self::TestSignal(Box::new(TestSignal::starting_at(layout, start))),
        }
    }
}

pub struct Analyser {
    layout: Layout,
    history: History,
    method: Method,
    mixing: Mixing,
    /// The frame at which the audio is next looked at.
    next_look: u64,
    /// Why there has been no measurement of late.
    rejections: Rejections,
    /// Each channel's highest block power since the last measurement.
    loudest: Vec<f32>,
    /// Frames taken in since then.
    idle: u64,
}

impl Analyser {
    pub fn new(layout: Layout, channels: usize) -> Self {
        let mut history = History::new(layout.rate, channels);
        history.reserve(layout.history() as usize);
        Self {
            layout,
            history,
            method: Method::new(&layout, channels, 0),
            mixing: Mixing::default(),
            next_look: layout.tick,
            rejections: Rejections::default(),
            loudest: vec![0.0; channels],
            idle: 0,
        }
    }

    /// Goes on with other settings, from the pulse that was being analysed.
    pub fn reconfigure(&mut self, layout: Layout) {
        if self.layout
            == (Layout {
                lossy: self.layout.lossy,
                ..layout
            })
        {
            self.layout = layout;
            return;
        }
        self.history.reserve(layout.history() as usize);
        match &mut self.method {
            Method::TestSignal(method) if layout.detection != Detection::Music => {
                method.reconfigure(&self.layout, &layout);
            }
            method => *method = Method::new(&layout, self.history.channels(), self.history.end()),
        }
        self.history.keep_all();
        self.layout = layout;
        self.next_look = self.history.end() + 1;
    }

    /// Frames since the start or since [`Self::finish`].
    pub fn position(&self) -> u64 {
        self.history.end()
    }

    /// No measurement to come has its reference peak before this frame.
    pub fn oldest_frame(&self) -> u64 {
        self.history.first_block() * self.layout.block
    }

    pub fn seconds_without_pulse(&self) -> f64 {
        self.idle as f64 / f64::from(self.layout.rate)
    }

    /// Whether the audio has had our own sweep in it, whose rows take longer.
    pub fn has_met_sweep(&self) -> bool {
        matches!(&self.method, Method::TestSignal(method) if method.has_met_sweep())
    }

    /// The likely reason why there has been no measurement of late.
    pub fn diagnose(&mut self) -> Diagnosis {
        let silence = vec![0.0; self.loudest.len()];
        Diagnosis {
            reference: self.layout.reference,
            rejection: self.rejections.take(),
            loudest: std::mem::replace(&mut self.loudest, silence),
            shorter_than_window: self.idle < 2 * self.layout.half_window
                || self.layout.detection == Detection::Music,
        }
    }

    /// Takes in interleaved frames, and returns what they show.
    pub fn push(&mut self, frames: Frames, threshold: Threshold) -> Vec<Finding> {
        let mut findings = Vec::new();
        self.history.hold(frames);
        loop {
            self.idle += self.history.scan(self.next_look - self.history.end());
            if self.history.end() < self.next_look {
                return findings;
            }
            self.look(false, threshold, &mut findings);
        }
    }

    /// Measures what can be with the audio so far, and starts again from frame zero.
    pub fn finish(&mut self, threshold: Threshold) -> Vec<Finding> {
        let mut findings = Vec::new();
        self.history.complete_block();
        self.look(true, threshold, &mut findings);
        self.discard();
        findings
    }

    /// Drops the audio so far, and starts again from frame zero.
    pub fn discard(&mut self) {
        self.history.clear();
        match &mut self.method {
            Method::TestSignal(method) => method.restart(),
            Method::Music(method) => method.restart(&self.layout),
        }
        self.next_look = self.layout.tick;
    }

    fn look(&mut self, ended: bool, threshold: Threshold, findings: &mut Vec<Finding>) {
        let layout = &self.layout;
        let now = self.history.end();
        let audio = Audio {
            history: &self.history,
            layout,
            threshold,
            ended,
        };
        let is_tick = ended || now.is_multiple_of(layout.tick);
        if is_tick {
            std::iter::zip(&mut self.loudest, self.history.loudest())
                .for_each(|(all, tick)| *all = all.max(*tick));
        }
        let mut has_measured = false;
        while let Some(mut measurement) = match &mut self.method {
            Method::TestSignal(method) => method.next(&audio, &mut self.rejections),
            Method::Music(method) => method.next(&audio),
        } {
            copies::remove(&audio, &mut measurement);
            self.mixing.check(&audio, &mut measurement);
            findings.push(Finding::Measurement(measurement));
            self.rejections.take();
            self.loudest.fill(0.0);
            self.idle = 0;
            has_measured = true;
        }
        let (due, memory) = match &mut self.method {
            Method::TestSignal(method) => {
                if is_tick {
                    method.find_unpaired(&audio, findings);
                }
                (method.due(layout), method.memory(layout, now))
            }
            Method::Music(method) => (method.due(layout), Music::memory(layout)),
        };
        if let Method::TestSignal(method) = &self.method
            && has_measured
        {
            match method.rules(layout) {
                Some((rules, until)) => self.history.keep_only_sounds(rules, until),
                None => self.history.keep_all(),
            }
        }
        if is_tick {
            self.history.forget_loudest();
        }
        self.history.release_before(now.saturating_sub(memory));
        self.next_look = due.clamp(now + 1, (now + 1).next_multiple_of(layout.tick));
    }
}
