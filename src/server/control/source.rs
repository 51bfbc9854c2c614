//! What is known of a source, and what its buttons do.

use super::refusal::Refusal;
use crate::timing::{LocalTime, Span};

/// Later in a track than this, "previous" goes to its start.
const JUST_BEGUN: Span = Span::from_secs(3);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Track {
    /// Its place in the list, from 0.
    pub number: usize,
    /// Its file or URL, for want of a title.
    pub place: String,
    pub title: Option<String>,
    pub artist: Option<String>,
    pub album: Option<String>,
    pub duration: Option<Span>,
    pub can_seek: bool,
}

impl Track {
    /// For a log.
    pub fn line(&self) -> String {
        match (&self.artist, &self.title) {
            (Some(artist), Some(title)) => format!("{artist} - {title}"),
            (_, title) => title.as_ref().unwrap_or(&self.place).clone(),
        }
    }

    /// For controllers, which are told no folder, and no password in a URL.
    pub fn shown_title(&self) -> &str {
        let path = self.place.split(['?', '#']).next().unwrap_or_default();
        let last = path.trim_end_matches('/').rsplit(['/', '@']).next();
        self.title.as_deref().or(last).unwrap_or_default()
    }
}

/// Where a source is in what it plays.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    pub has_sound: bool,
    pub has_ended: bool,
    pub track: Option<Track>,
    pub position: Span,
    /// When that position is heard, while it moves.
    pub heard_at: Option<LocalTime>,
    /// How many jumps it comes after.
    pub jumps: u64,
}

impl Progress {
    /// The title stays that of the last track until the new one has told its own.
    pub fn jump(&mut self, to: Jump, jumps: u64) {
        self.track.get_or_insert_default().number = to.track;
        self.position = to.position;
        self.heard_at = None;
        self.has_ended = false;
        self.jumps = jumps;
    }

    /// A report that a jump has overtaken no longer says where the source is.
    pub fn update(&mut self, report: Self) {
        match report.jumps < self.jumps {
            true => self.has_sound = report.has_sound,
            false => *self = report,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct List {
    pub length: usize,
    pub repeats: bool,
    pub is_paused: bool,
    /// A pipe can be read only once, and in its order.
    pub has_pipe: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// The first of the server's own sources that has sound.
    Automatic,
    List(List),
    /// With its scheme, such as `pipe`.
    Live(&'static str),
    /// A controller's, with its URI as that gave it.
    Added(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: String,
    pub kind: Kind,
    pub progress: Progress,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Playback {
    Playing,
    Paused,
    Stopped,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Play,
    Pause,
    Toggle,
    Stop,
    Next,
    Previous,
    SeekBy(Span),
    SeekTo(Span),
    Repeat(bool),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Jump {
    pub track: usize,
    pub position: Span,
    /// Whether a track that cannot be played gives way to the one before it.
    pub is_backwards: bool,
}

/// What the list is to do from now on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cue {
    pub is_paused: bool,
    pub repeats: bool,
    pub jump: Option<Jump>,
}

impl Source {
    pub fn new(name: String, kind: Kind) -> Self {
        Self {
            name,
            kind,
            progress: Progress::default(),
        }
    }

    pub fn list(&self) -> Option<List> {
        match self.kind {
            Kind::List(list) => Some(list),
            _ => None,
        }
    }

    pub fn playback(&self) -> Playback {
        match self.list() {
            Some(_) if self.progress.has_ended => Playback::Stopped,
            Some(list) if list.is_paused => Playback::Paused,
            Some(_) if self.progress.track.is_none() => Playback::Stopped,
            None if !self.progress.has_sound => Playback::Stopped,
            _ => Playback::Playing,
        }
    }

    pub fn position(&self, now: LocalTime) -> Span {
        let Progress {
            position, heard_at, ..
        } = self.progress;
        let position = position + heard_at.map_or(Span::ZERO, |at| (now - at).max(Span::ZERO));
        let duration = self.progress.track.as_ref().and_then(|own| own.duration);
        duration.map_or(position, |end| end.min(position))
    }

    fn number(&self) -> usize {
        self.progress.track.as_ref().map_or(0, |own| own.number)
    }

    pub fn can_go_back(&self) -> bool {
        self.list().is_some_and(|list| !list.has_pipe)
    }

    pub fn can_go_next(&self) -> bool {
        let has_next = |list: List| list.repeats || self.number() + 1 < list.length;
        self.can_go_back() && self.list().is_some_and(has_next)
    }

    pub fn can_seek(&self) -> bool {
        self.can_go_back() && self.progress.track.as_ref().is_some_and(|own| own.can_seek)
    }

    fn jump_for(
        &self,
        list: List,
        action: Transport,
        now: LocalTime,
    ) -> Result<Option<Jump>, Refusal> {
        let start_of = |track| Jump {
            track,
            position: Span::ZERO,
            is_backwards: action == Transport::Previous,
        };
        let number = self.number();
        let seek = |position: Span| {
            let duration = self.progress.track.as_ref().and_then(|own| own.duration);
            match duration {
                _ if !self.can_seek() => Err(Refusal::Cannot("seek in this track")),
                Some(end) if position >= end => Err(Refusal::PastTheEnd(end)),
                _ => Ok(Jump {
                    track: number,
                    position: position.max(Span::ZERO),
                    is_backwards: false,
                }),
            }
        };
        let is_over = self.progress.has_ended;
        let jump = match action {
            Transport::Play | Transport::Toggle if is_over => start_of(0),
            Transport::Stop if self.can_go_back() && !is_over => start_of(number),
            Transport::Next | Transport::Previous if list.has_pipe => {
                return Err(Refusal::Cannot("skip in a list that has a pipe"));
            }
            Transport::Next if self.can_go_next() => start_of((number + 1) % list.length),
            Transport::Next => return Err(Refusal::Cannot("go on: this is the last track")),
            Transport::Previous => start_of(match number {
                _ if self.position(now) > JUST_BEGUN => number,
                0 if list.repeats => list.length - 1,
                _ => number.saturating_sub(1),
            }),
            Transport::SeekBy(offset) => seek(self.position(now) + offset)?,
            Transport::SeekTo(position) => seek(position)?,
            _ => return Ok(None),
        };
        match list.has_pipe {
            true => Err(Refusal::Cannot("play a pipe again")),
            false => Ok(Some(jump)),
        }
    }

    /// It shows the result at once, so that a second press goes on from the first.
    pub fn operate(&mut self, action: Transport, now: LocalTime) -> Result<Cue, Refusal> {
        let mut list = self
            .list()
            .ok_or_else(|| Refusal::Live(self.name.clone()))?;
        let jump = self.jump_for(list, action, now)?;
        match action {
            Transport::Play | Transport::Next | Transport::Previous => list.is_paused = false,
            Transport::Pause | Transport::Stop => list.is_paused = true,
            Transport::Toggle => list.is_paused = !list.is_paused && !self.progress.has_ended,
            Transport::Repeat(repeats) => list.repeats = repeats,
            Transport::SeekBy(_) | Transport::SeekTo(_) => {}
        }
        self.kind = Kind::List(list);
        if let Some(jump) = jump {
            self.progress.jump(jump, self.progress.jumps + 1);
        }
        Ok(Cue {
            is_paused: list.is_paused,
            repeats: list.repeats,
            jump,
        })
    }
}
