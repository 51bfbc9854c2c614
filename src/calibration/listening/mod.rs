//! Keeps measuring the way from a speaker's output to its own microphone, on the music itself.
//!
//! ```text
//! Tape (what was played) ─┐
//!                         ├─▶ a Sighting each second ─▶ Tracker ─▶ Findings
//! Capture (what was heard)┘
//! ```
//!
//! The microphone has a crystal of its own, so the sightings lie on a line. When they leave it, either
//! the speaker or the microphone has changed. The tracker tells which by what else has moved: the
//! other speakers in the same recording, and the times at which its buffers arrive.

mod scene;
mod sighting;
mod tape;
mod tracker;
mod trend;

use serde::{Deserialize, Serialize};

use self::sighting::Window;
pub use self::tape::Tape;
use self::tracker::Tracker;
use super::capture::Capture;
use super::limits::is_offset;
use crate::dsp::fft::Planner;
use crate::timing::Span;

/// Which other speakers a microphone hears.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Company {
    Alone,
    /// Some whose sound arrives together with that of its own speaker.
    Merged,
    /// Only some whose sound arrives later. That is also taken for a later release's answers.
    #[serde(other)]
    Apart,
}

/// What the coordinator tells a listener.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Brief {
    /// Names the calibration in which the speaker was last measured.
    pub measured: u32,
    /// Changes when the speakers around it are meant to sound otherwise.
    pub scene: u32,
    /// From the output to the microphone, roughly, when the correction is right.
    pub own_lag: Span,
    pub company: Company,
}

/// A change that only blinks can settle, with about its size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Doubt {
    /// Its own sound comes back so much later.
    Own(Span),
    /// So does that of another speaker.
    Other(Span),
}

/// What a listener tells the coordinator. Nothing else of what it hears leaves the device.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    /// From the brief that they answer.
    pub measured: u32,
    pub scene: u32,
    /// Random, and new with each listener.
    pub run: u32,
    /// By how much the speaker's latency has grown since both of `measured` and `run` hold.
    pub moved: Span,
    pub doubt: Option<Doubt>,
    /// Whether it has found its speaker's sound where it should be.
    pub is_following: bool,
    /// Whether the speaker has had music in the last seconds.
    pub is_playing: bool,
}

impl Findings {
    pub fn is_sane(&self) -> bool {
        is_offset(self.moved)
            && (self.doubt).is_none_or(|(Doubt::Own(by) | Doubt::Other(by))| is_offset(by))
    }
}

pub struct Listener {
    pub tape: Tape,
    run: u32,
    measured: Option<u32>,
    tracker: Tracker,
    /// The take and the frame at which the last window ended.
    last_window: (u8, i64),
    planner: Planner,
}

impl Listener {
    /// `run` must be random.
    pub fn new(run: u32) -> Self {
        Self {
            tape: Tape::default(),
            run,
            measured: None,
            tracker: Tracker::default(),
            last_window: (0, 0),
            planner: Planner::new(),
        }
    }

    /// Looks at `capture` if it holds another second, and then returns all that it has found.
    pub fn listen(&mut self, capture: &Capture, brief: &Brief) -> Option<Findings> {
        let (take, end) = self.last_window;
        if take == capture.take && capture.frames < end + i64::from(capture.rate) {
            return None;
        }
        self.last_window = (capture.take, capture.frames);
        if self.measured.replace(brief.measured) != Some(brief.measured) {
            self.tracker = Tracker::default();
        }
        if let Some(window) = Window::newest(capture, &self.tape) {
            self.tracker.look(&window, brief, &mut self.planner);
        }
        Some(Findings {
            measured: brief.measured,
            scene: brief.scene,
            run: self.run,
            moved: Span::from_seconds(self.tracker.moved),
            doubt: self.tracker.doubt(brief),
            is_following: self.tracker.is_following(),
            is_playing: capture
                .now()
                .is_some_and(|now| self.tape.has_sound_near(now)),
        })
    }
}
