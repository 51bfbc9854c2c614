//! Where a source's thread delivers, and the thread that plays it takes.

use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use super::deck::{Block, Deck, Piece, Turn};
use crate::group::budget::Budget;
use crate::system::monotonic;
use crate::system::retry::Retry;
use crate::timing::{LocalTime, Span};

/// What the user is told.
#[derive(Debug)]
pub enum News {
    Playing(String),
    Trouble(String),
}

pub type Tell = Arc<dyn Fn(News) + Send + Sync>;

struct State {
    deck: Deck,
    /// Whether anybody waits for a delivery, or for room.
    is_awaited: bool,
    is_held_up: bool,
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
    pub fn keep_trying(&self, mut attempt: impl FnMut() -> String) -> ! {
        let mut retry = Retry::default();
        loop {
            if let Some(why) = retry.fail(attempt()) {
                self.complain(format!("source '{}': {why}. Trying again", self.name));
            }
            retry.wait();
        }
    }

    /// Waits until there is room for more, which paces a source that has no clock.
    pub fn deliver(&self, block: Block) {
        if block.samples.is_empty() {
            return;
        }
        let mut state = self.state();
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

    /// Waits until the next piece is due. `None` after the end.
    pub fn next(&self) -> Option<Piece> {
        let mut state = self.state();
        loop {
            let turn = state.deck.turn(self.now());
            state.is_awaited = matches!(turn, Turn::Await(_));
            if state.is_held_up && state.deck.wants_more() {
                state.is_held_up = false;
                self.drained.notify_all();
            }
            state = match turn {
                Turn::Play(piece) => return Some(piece),
                Turn::End => return None,
                Turn::Await(None) => self.delivered.wait(state).unwrap(),
                Turn::Await(Some(until)) | Turn::Sleep(until) => {
                    let pause = (until - self.now()).to_duration();
                    self.delivered.wait_timeout(state, pause).unwrap().0
                }
            };
        }
    }
}
