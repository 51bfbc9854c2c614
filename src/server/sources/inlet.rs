//! Where a source's thread delivers, and the thread that plays it takes.

use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use super::deck::{Block, Deck, Piece, Turn};
use crate::group::budget::Budget;
use crate::server::control::{Cue, Fact, Jump};
use crate::system::monotonic;
use crate::system::retry::Retry;
use crate::timing::{LocalTime, Span};

#[derive(Debug)]
pub enum News {
    /// These two are for the user.
    Playing(String),
    Trouble(String),
    Fact(Fact),
}

pub enum Step {
    Play(Piece),
    /// There is nothing to play for now.
    Rest,
    /// Nor will there be, without a jump.
    End,
}

pub type Tell = Arc<dyn Fn(News) + Send + Sync>;

struct State {
    deck: Deck,
    /// Whether anybody waits for a delivery, or for room.
    is_awaited: bool,
    is_held_up: bool,
    /// Until the source's thread has taken it, what that delivers is dropped.
    jump: Option<Jump>,
    /// How many there have been, and the last.
    jumps: (u64, Jump),
    repeats: bool,
    is_closed: bool,
    /// Whether the feeder knows that nothing plays, and that it has ended.
    has_told_rest: bool,
    has_told_end: bool,
}

impl State {
    fn is_interrupted(&self) -> bool {
        self.jump.is_some() || self.is_closed
    }
}

pub struct Inlet {
    pub name: String,
    tell: Tell,
    /// The pipeline's running time zero.
    zero: LocalTime,
    state: Mutex<State>,
    delivered: Condvar,
    drained: Condvar,
}

impl Inlet {
    pub fn new(name: String, budget: Budget, zero: LocalTime, tell: Tell) -> Self {
        Self {
            name,
            tell,
            zero,
            state: Mutex::new(State {
                deck: Deck::new(budget),
                is_awaited: true,
                is_held_up: false,
                jump: None,
                jumps: (0, Jump::default()),
                repeats: false,
                is_closed: false,
                has_told_rest: true,
                has_told_end: false,
            }),
            delivered: Condvar::new(),
            drained: Condvar::new(),
        }
    }

    pub fn now(&self) -> Span {
        monotonic::now() - self.zero
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn complain(&self, text: String) {
        (self.tell)(News::Trouble(text));
    }

    /// Runs `attempt` again whenever it ends. It says why it has.
    pub fn keep_trying(&self, mut attempt: impl FnMut() -> String) {
        let mut retry = Retry::default();
        while !self.is_interrupted() {
            if let Some(why) = retry.fail(attempt()).filter(|_| !self.is_interrupted()) {
                self.complain(format!("source '{}': {why}. Trying again", self.name));
            }
            self.sleep(retry.pause());
        }
    }

    /// Whether the source's thread is to leave what it is doing.
    pub fn is_interrupted(&self) -> bool {
        self.state().is_interrupted()
    }

    /// Sleeps, unless it is interrupted.
    pub fn sleep(&self, length: Span) {
        let goes_on = |state: &mut State| !state.is_interrupted();
        drop((self.drained).wait_timeout_while(self.state(), length.to_duration(), goes_on));
    }

    fn interrupt(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state();
        change(&mut state);
        state.is_held_up &= !state.is_interrupted();
        self.delivered.notify_all();
        self.drained.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        self.state().is_closed
    }

    /// Ends its threads.
    pub fn close(&self) {
        self.interrupt(|state| state.is_closed = true);
    }

    pub fn cue(&self, cue: Cue) {
        self.interrupt(|state| {
            // The source's thread is some seconds ahead, and may have seen the end already.
            if !std::mem::replace(&mut state.repeats, cue.repeats) && cue.repeats {
                state.deck.take_back_end();
            }
            state.deck.set_paused(cue.is_paused);
            if let Some(jump) = cue.jump {
                state.deck.clear(jump.position);
                state.jump = Some(jump);
                state.jumps = (state.jumps.0 + 1, jump);
                state.has_told_end = false;
            }
        });
    }

    pub fn take_jump(&self) -> Option<Jump> {
        self.state().jump.take()
    }

    pub fn repeats(&self) -> bool {
        self.state().repeats
    }

    /// Nothing more is delivered. Returns when there is more to play after all.
    pub fn end(&self) {
        let mut state = self.state();
        if state.jump.is_none() {
            state.deck.end();
            self.delivered.notify_all();
        }
        drop(self.drained.wait_while(state, |state| {
            state.deck.has_ended() && !state.is_interrupted()
        }));
    }

    /// Waits until there is room for more, which paces a source that has no clock.
    pub fn deliver(&self, block: Block) {
        let mut state = self.state();
        if block.samples.is_empty() || state.is_interrupted() {
            return;
        }
        let skipped = state.deck.deliver(block, self.now());
        if state.is_awaited {
            self.delivered.notify_all();
        }
        state.is_held_up = state.deck.is_full();
        drop(self.drained.wait_while(state, |state| state.is_held_up));
        if let Some(length) = skipped {
            self.complain(format!(
                "source '{}' had fallen {:.1} s behind, and that much of it is skipped",
                self.name,
                length.seconds()
            ));
        }
    }

    pub fn is_held_up(&self) -> bool {
        self.state().is_held_up
    }

    pub fn change(&self, change: impl FnOnce(&mut Deck)) {
        change(&mut self.state().deck);
        self.delivered.notify_all();
    }

    /// The rate of its first audio, if that comes within `patience`.
    pub fn first_rate(&self, patience: Span) -> Option<u32> {
        let is_open =
            |state: &mut State| state.deck.first_rate().is_none() && !state.deck.has_ended();
        let waited =
            (self.delivered).wait_timeout_while(self.state(), patience.to_duration(), is_open);
        waited.unwrap().0.deck.first_rate()
    }

    /// Waits until the next piece is due. `None` once it is closed. With the step come the number of
    /// jumps before it, and the last of those.
    pub fn next(&self) -> Option<(Step, (u64, Jump))> {
        let mut state = self.state();
        while !state.is_closed {
            let turn = state.deck.turn(self.now());
            state.is_awaited = matches!(turn, Turn::Await(_) | Turn::End);
            if state.is_held_up && state.deck.wants_more() {
                state.is_held_up = false;
                self.drained.notify_all();
            }
            state = match turn {
                Turn::Play(piece) => {
                    state.has_told_rest = false;
                    return Some((Step::Play(piece), state.jumps));
                }
                _ if !state.deck.is_running()
                    && !std::mem::replace(&mut state.has_told_rest, true) =>
                {
                    return Some((Step::Rest, state.jumps));
                }
                Turn::End if !std::mem::replace(&mut state.has_told_end, true) => {
                    return Some((Step::End, state.jumps));
                }
                Turn::End | Turn::Await(None) => self.delivered.wait(state).unwrap(),
                Turn::Await(Some(until)) | Turn::Sleep(until) => {
                    let pause = (until - self.now()).to_duration();
                    self.delivered.wait_timeout(state, pause).unwrap().0
                }
            };
        }
        None
    }
}
