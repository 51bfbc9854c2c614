//! Holds what one source has delivered, and plays it out in real time at the stream's rate.
//!
//! It has no thread or clock of its own. Times are the running time of the server's pipeline.

use super::backlog::Backlog;
use super::blocks::Blocks;
pub use super::blocks::{Block, Label, Supply};
use crate::dsp::converter::Converter;
use crate::dsp::smooth_step;
use crate::group::budget::Budget;
use crate::stream::CHANNELS;
use crate::timing::{Span, SupplyTracker};

/// A source that is back this soon after running dry was late, and not paused.
const HICCUP: Span = Span::from_millis(500);
/// The most that hiccups add to the wait before playing. A real pause takes half of that back.
const MOST_CAUTION: Span = Span::from_millis(800);
const FIRST_TRIAL: Span = Span::from_secs(4);
const LONGEST_TRIAL: Span = Span::from_secs(120);
const STATION_RESERVE: Span = Span::from_secs(2);
pub const FADE: Span = Span::from_millis(10);

/// Audio at the stream's rate, with its time.
#[derive(Clone, Debug)]
pub struct Piece {
    pub time: Span,
    pub samples: Vec<f64>,
    pub is_coarse: bool,
    pub label: Option<Box<Label>>,
}

/// Fades in the first of `frames`, or out if they are given backwards.
pub fn fade<'a>(frames: impl Iterator<Item = &'a mut [f64]>, length: i64) {
    for (number, frame) in (0..length).zip(frames) {
        let gain = smooth_step(number as f64 / length as f64);
        frame.iter_mut().for_each(|sample| *sample *= gain);
    }
}

impl Piece {
    pub fn frames(&self) -> i64 {
        (self.samples.len() / CHANNELS) as i64
    }

    pub fn end(&self, rate: u32) -> Span {
        self.time + Span::of_frames(self.frames(), rate)
    }
}

#[derive(Debug)]
pub enum Turn {
    Play(Piece),
    /// Until then, whatever is delivered.
    Sleep(Span),
    /// Until then or until something is delivered.
    Await(Option<Span>),
    End,
}

/// Audio without a break.
struct Run {
    start: Span,
    frames: i64,
    last_taken: Span,
    /// With the rate that it takes, and whether that audio was coarse.
    converter: Option<(Converter, u32, bool)>,
}

pub struct Deck {
    budget: Budget,
    /// The stream's, once it may play.
    rate: Option<u32>,
    begins: Span,
    blocks: Blocks,
    /// That of the latest.
    supply: Supply,
    tracker: SupplyTracker,
    backlog: Backlog,
    /// Whether the source has filled all the room that it had, since it last ran dry.
    is_eager: bool,
    /// When such a writer is next given all the room again, and how long before that it last was.
    next_trial: Option<(Span, Span)>,
    run: Option<Run>,
    first_arrival: Option<Span>,
    /// When the audio ran out, until there is more.
    ran_dry: Option<Span>,
    /// Whether that may have been a hiccup. A paced writer that was late is ahead afterwards anyway.
    needs_caution: bool,
    caution: Span,
    has_ended: bool,
    is_paused: bool,
    /// What the run is to fade out with, before a pause or a jump.
    parting: Option<Block>,
    /// Whether the next run begins in the middle of a sound.
    fades_in: bool,
}

impl Deck {
    pub fn new(budget: Budget) -> Self {
        Self {
            budget,
            rate: None,
            begins: Span::ZERO,
            blocks: Blocks::default(),
            supply: Supply::File,
            tracker: SupplyTracker::new(Span::SECOND),
            backlog: Backlog::default(),
            is_eager: false,
            next_trial: None,
            run: None,
            first_arrival: None,
            ran_dry: None,
            needs_caution: false,
            caution: Span::ZERO,
            has_ended: false,
            is_paused: false,
            parting: None,
            fades_in: false,
        }
    }

    /// Lets it play at the stream's `rate` from `time` on, unless it may already.
    pub fn begin(&mut self, rate: u32, time: Span) {
        if self.rate.replace(rate).is_none() {
            self.begins = time;
        }
    }

    /// Nothing more will be delivered.
    pub fn end(&mut self) {
        self.has_ended = true;
    }

    /// Unless all has been played.
    pub fn take_back_end(&mut self) {
        self.has_ended &= self.first_arrival.is_none();
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        if is_paused && !self.is_paused {
            self.part();
        }
        self.is_paused = is_paused;
    }

    /// Drops all that it holds. What is delivered next begins at `position` of its track.
    pub fn clear(&mut self, position: Span) {
        self.part();
        self.parting.iter_mut().for_each(|own| own.label = None);
        self.blocks = Blocks::default();
        self.first_arrival = None;
        self.has_ended = false;
        self.is_eager = false;
        self.fades_in = position > Span::ZERO;
    }

    fn part(&mut self) {
        if let Some(due) = self.next_time().filter(|_| self.parting.is_none()) {
            self.parting = self.blocks.take(FADE);
            self.run.take_if(|_| self.parting.is_none());
            self.begins = due + FADE * 2;
            self.fades_in = true;
            self.tracker.restart();
        }
    }

    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    /// What follows is from another writer.
    pub fn change_writer(&mut self) {
        self.backlog = Backlog::default();
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn queued(&self) -> Span {
        self.blocks.length()
    }

    pub fn first_rate(&self) -> Option<u32> {
        self.blocks.first_rate()
    }

    fn capacity(&self) -> Span {
        match self.supply {
            // The next track is opened this long before it is needed.
            Supply::File => Span::from_secs(5),
            Supply::Network if self.is_eager => Span::from_secs(10),
            // A station's burst at the start must fit, or its clock would not show.
            Supply::Network | Supply::Station => Span::from_secs(30),
            // Whatever waits here delays the writer's own pause button.
            Supply::Writer if self.is_eager => self.budget.burst() * 3 + self.caution,
            Supply::Writer => Span::from_secs(2) + self.backlog.room(),
            Supply::Capture => self.budget.burst() * 2 + self.caution + Span::from_millis(200),
        }
    }

    /// Whether old audio makes way for new, rather than the source being held up.
    fn drops_old_audio(&self) -> bool {
        let is_waiting = self.rate.is_none() || self.is_paused;
        self.supply == Supply::Capture || (self.supply == Supply::Station && is_waiting)
    }

    pub fn is_full(&self) -> bool {
        !self.drops_old_audio() && self.queued() >= self.capacity()
    }

    /// Whether a source that was held up should go on. It then has room for a good deal at once.
    pub fn wants_more(&self) -> bool {
        let capacity = self.capacity();
        self.queued() < capacity - Span::SECOND.min(capacity / 8)
    }

    fn next_time(&self) -> Option<Span> {
        let run = self.run.as_ref()?;
        Some(run.start + Span::of_frames(run.frames, self.rate?))
    }

    /// Returns how much a writer that had fallen behind has lost, if it has.
    pub fn deliver(&mut self, block: Block, now: Span) -> Option<Span> {
        if std::mem::replace(&mut self.supply, block.supply) != block.supply {
            let is_distant = matches!(block.supply, Supply::Network | Supply::Station);
            self.tracker = SupplyTracker::new(Span::from_secs(if is_distant { 5 } else { 1 }));
            self.is_eager = false;
            self.change_writer();
        }
        if let Some(ran_dry) = self.ran_dry.take() {
            self.backlog.note_break(now - ran_dry + self.budget.burst());
            self.caution = match self.needs_caution && now - ran_dry < HICCUP + self.budget.grace()
            {
                true => MOST_CAUTION.min(self.caution * 2 + self.budget.burst()),
                false => self.caution / 2,
            };
        }
        self.first_arrival.get_or_insert(now);
        self.doubt_eagerness(now);
        let seconds = block.seconds();
        self.blocks.push(block);
        if self.drops_old_audio() {
            self.drop_old_audio();
        }
        if self.is_full() {
            self.is_eager = true;
            self.change_writer();
        }
        let skipped = self.drop_backlog(Span::from_seconds(seconds), now);
        let is_tracked = self.supply != Supply::File && !self.is_eager && skipped.is_none();
        match self.next_time().filter(|_| is_tracked) {
            Some(next) => (self.tracker).note(seconds, next + self.queued() - now, now),
            None => self.tracker.restart(),
        }
        skipped
    }

    /// After a delivery of `length`. Up to half the latency is kept, against the next stall.
    fn drop_backlog(&mut self, length: Span, now: Span) -> Option<Span> {
        if self.supply != Supply::Writer || self.is_eager {
            return None;
        }
        let fresh = length + self.budget.burst();
        if self.rate.is_none() || now < self.begins {
            // Live sound does not wait for its first listener.
            self.backlog.note(length, fresh, now);
            if self.backlog.has_clock() {
                self.blocks.skip(self.queued() - fresh);
            }
            return None;
        }
        let reserve = self.next_time().or(self.ready_at())? + self.queued() - now;
        let surplus = self.backlog.note(length, reserve, now);
        let surplus = surplus.min(self.queued() - length);
        (surplus > self.budget.0 / 2).then(|| {
            self.blocks.skip(surplus);
            surplus
        })
    }

    /// A writer with a clock fills all the room too, once, if it has a backlog.
    fn doubt_eagerness(&mut self, now: Span) {
        if self.supply == Supply::Writer && self.is_eager && self.run.is_some() {
            let (time, pause) = *self
                .next_trial
                .get_or_insert((now + FIRST_TRIAL, FIRST_TRIAL));
            if now >= time {
                let pause = LONGEST_TRIAL.min(pause * 2);
                self.next_trial = Some((now + pause, pause));
                self.is_eager = false;
            }
        }
    }

    fn drop_old_audio(&mut self) {
        let (limit, kept) = match self.supply {
            Supply::Station => (STATION_RESERVE * 2, STATION_RESERVE * 2),
            _ => (self.capacity(), self.budget.burst() + self.caution),
        };
        if self.queued() > limit {
            self.blocks.skip(self.queued() - kept);
            self.tracker.restart();
        }
    }

    /// When there is enough in hand to start on.
    fn ready_at(&self) -> Option<Span> {
        let wait = match self.supply {
            _ if self.has_ended || self.is_eager => Span::ZERO,
            Supply::File => Span::ZERO,
            Supply::Writer | Supply::Capture => self.budget.burst() + self.caution,
            _ if self.queued() >= STATION_RESERVE + self.caution => Span::ZERO,
            _ => STATION_RESERVE * 2,
        };
        Some(self.begins.max(self.first_arrival? + wait))
    }

    pub fn turn(&mut self, now: Span) -> Turn {
        let Some(rate) = self.rate else {
            return Turn::Await(None);
        };
        let Some(due) = self.next_time() else {
            match self.ready_at() {
                None if self.has_ended => return Turn::End,
                _ if self.is_paused => return Turn::Await(None),
                Some(ready) if ready <= now => {}
                later => return Turn::Await(later),
            }
            self.run = Some(Run {
                // On a whole frame, so that every zone rounds it alike.
                start: Span::of_frames(now.frames(rate), rate),
                frames: 0,
                last_taken: now,
                converter: None,
            });
            return self.turn(now);
        };
        if now < due {
            return Turn::Sleep(due);
        }
        if let Some(block) = self.parting.take() {
            let mut piece = self.convert(block, due, rate, now);
            let converter = self.run.take().and_then(|run| run.converter);
            piece
                .samples
                .extend(converter.into_iter().flat_map(|(own, ..)| own.finish()));
            let length = piece.frames();
            fade(piece.samples.chunks_mut(CHANNELS).rev(), length);
            return Turn::Play(piece);
        }
        if let Some(block) = self.blocks.take(self.budget.burst()) {
            let mut piece = self.convert(block, due, rate, now);
            if std::mem::take(&mut self.fades_in) {
                let length = FADE.frames(rate).min(piece.frames());
                fade(piece.samples.chunks_mut(CHANNELS), length);
            }
            return Turn::Play(piece);
        }
        // A source without a clock catches up after a stall of ours, so the music keeps its place.
        let catches_up = self.supply == Supply::File || self.is_eager;
        let last_taken = self.run.as_ref().map_or(due, |run| run.last_taken);
        let deadline = if catches_up { due.max(last_taken) } else { due } + self.budget.grace();
        if now < deadline && !self.has_ended {
            return Turn::Await(Some(deadline));
        }
        self.first_arrival = None;
        self.ran_dry = Some(due);
        self.needs_caution = self.supply != Supply::Writer || self.is_eager;
        self.is_eager = false;
        self.next_trial = None;
        match self.run.take().and_then(|run| run.converter) {
            Some((converter, _, is_coarse)) => Turn::Play(Piece {
                time: due,
                samples: converter.finish(),
                is_coarse,
                label: None,
            }),
            None => self.turn(now),
        }
    }

    fn convert(&mut self, block: Block, time: Span, rate: u32, now: Span) -> Piece {
        let (own_rate, is_coarse) = (block.rate, block.is_coarse);
        let input = Vec::from_iter(block.samples.iter().copied().map(f64::from));
        let run = self.run.as_mut().expect("it is playing");
        let outdated = run.converter.take_if(|(_, known, _)| *known != own_rate);
        let mut samples = outdated.map_or(Vec::new(), |(converter, ..)| converter.finish());
        let step = f64::from(own_rate) / f64::from(rate);
        let (converter, _, was_coarse) = (run.converter)
            .get_or_insert_with(|| (Converter::new(CHANNELS, step), own_rate, is_coarse));
        *was_coarse = is_coarse;
        let speed = self.tracker.steer(Span::from_seconds(block.seconds()));
        converter.set_speed(if block.supply == Supply::File {
            1.0
        } else {
            speed
        });
        samples.extend(converter.convert(&input));
        run.frames += (samples.len() / CHANNELS) as i64;
        run.last_taken = now;
        Piece {
            time,
            samples,
            is_coarse,
            label: block.label,
        }
    }
}
