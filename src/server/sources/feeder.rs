//! Takes one source's audio when it is due, hands it on, and tells where it is.

use std::sync::{Arc, Mutex};

use super::deck::{Label, Piece};
use super::inlet::{Inlet, News, Step, Tell};
use super::switch::Switch;
use crate::server::control::{Fact, Progress};
use crate::timing::{LocalTime, Span};

/// After a stall, audio that is this late is not even handed on.
const HOPELESS: Span = Span::SECOND;

/// Takes a source's name, its piece, and whether that goes on with a sound.
pub type Hear = Arc<dyn Fn(&str, &Piece, bool) + Send + Sync>;

/// What all feeders share.
pub struct Output {
    pub rate: u32,
    /// When a piece of time zero is heard.
    pub heard_zero: LocalTime,
    /// The name of the switch, as a source.
    pub automatic: String,
    pub switch: Mutex<Switch>,
    pub hear: Hear,
    pub tell: Tell,
}

/// When a source counts as silent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Silence {
    /// Audio that stays at or below this level is silence.
    pub threshold: f64,
    /// After so much of that, the source is idle.
    pub length: Span,
}

pub struct Feeder {
    inlet: Arc<Inlet>,
    output: Arc<Output>,
    silence: Silence,
    /// Whether the user is told when it takes over.
    is_named: bool,
    /// As of the next piece.
    progress: Progress,
    last_sound: Option<Span>,
    is_under_way: bool,
}

impl Feeder {
    pub fn new(inlet: Arc<Inlet>, output: Arc<Output>, silence: Silence, is_named: bool) -> Self {
        Self {
            inlet,
            output,
            silence,
            is_named,
            progress: Progress::default(),
            last_sound: None,
            is_under_way: false,
        }
    }

    pub fn run(mut self) {
        while let Some((step, (jumps, last))) = self.inlet.next() {
            if jumps != self.progress.jumps {
                self.progress.jump(last, jumps);
            }
            match step {
                Step::Play(piece) => self.play(piece),
                Step::Rest | Step::End => {
                    self.is_under_way = false;
                    self.last_sound = None;
                    self.progress.has_sound = false;
                    self.progress.heard_at = None;
                    self.progress.has_ended = matches!(step, Step::End);
                    self.report();
                }
            }
        }
    }

    fn report(&self) {
        (self.output.tell)(News::Fact(Fact::Progress {
            source: self.inlet.name.clone(),
            progress: self.progress.clone(),
        }));
    }

    fn play(&mut self, mut piece: Piece) {
        let Output { hear, tell, .. } = &*self.output.clone();
        let source = self.inlet.name.clone();
        let label = piece.label.take();
        let threshold = self.silence.threshold;
        let has_sound = piece.samples.iter().any(|sample| sample.abs() > threshold);
        let is_of_use = self.inlet.now() - piece.time < HOPELESS;

        // Held until the zones have the passage, so that those of two sources keep their order.
        let mut switch = self.output.switch.lock().unwrap();
        let passage = switch.pass(&source, &mut piece, has_sound);
        let takes_over = passage.as_ref().is_some_and(|own| own.takes_over);
        if let Some(passage) = passage.filter(|_| is_of_use) {
            hear(&self.output.automatic, &passage.piece, self.is_under_way);
        }
        drop(switch);
        if is_of_use {
            hear(&source, &piece, self.is_under_way);
        }
        self.is_under_way = has_sound;

        if takes_over {
            tell(News::Fact(Fact::Chosen {
                source: source.clone(),
            }));
            if self.is_named {
                tell(News::Playing(format!("from '{source}'")));
            }
        }
        self.follow(&piece, label, has_sound);
    }

    fn follow(&mut self, piece: &Piece, label: Option<Box<Label>>, has_sound: bool) {
        let progress = &mut self.progress;
        self.last_sound = has_sound.then_some(piece.time).or(self.last_sound);
        let has_sound =
            (self.last_sound).is_some_and(|last| piece.time - last <= self.silence.length);
        let is_news =
            label.is_some() || progress.heard_at.is_none() || progress.has_sound != has_sound;
        if let Some(Label { track, position }) = label.map(|own| *own) {
            let line = track.line();
            if position == Span::ZERO
                || progress.track.as_ref().is_none_or(|old| old.line() != line)
            {
                (self.output.tell)(News::Playing(line));
            }
            progress.track = Some(track);
            progress.position = position;
        }
        progress.has_sound = has_sound;
        progress.has_ended = false;
        progress.heard_at = Some(self.output.heard_zero + piece.time);
        if is_news {
            self.report();
        }
        self.progress.position += Span::of_frames(piece.frames(), self.output.rate);
    }
}
