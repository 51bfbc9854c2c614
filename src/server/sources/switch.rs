//! Lets one of several sources through: the first that has sound.

use super::deck::Piece;
use super::splice::{Passage, Splice};
use crate::timing::Span;

/// A source keeps its turn through this much silence, as between two songs.
const HOLD: Span = Span::from_secs(4);

#[derive(Clone, Default)]
struct Input {
    name: String,
    holds_until: Option<Span>,
    /// Whether its last piece was sound that was not let through.
    was_muted: bool,
    /// Whether that sound is not to get the turn, since the user has asked for a pause.
    is_held_back: bool,
    /// How much later than its own time it plays, since it had to wait for another's end.
    wait: Span,
    end: Span,
}

impl Input {
    fn holds(&self, time: Span) -> bool {
        self.holds_until.is_some_and(|until| time < until)
    }
}

pub struct Switch {
    rate: u32,
    inputs: Vec<Input>,
    splice: Splice,
}

impl Switch {
    pub fn new(names: impl Iterator<Item = String>, rate: u32) -> Self {
        let input = |name| Input {
            name,
            ..Input::default()
        };
        Self {
            rate,
            inputs: names.map(input).collect(),
            splice: Splice::new(rate),
        }
    }

    /// A pause must not bring out a source that has been running unheard. A new sound may take over.
    pub fn set_paused(&mut self, is_paused: bool) {
        let end = self.splice.end();
        for input in &mut self.inputs {
            let is_unheard = input.holds(end) && !self.splice.is_current(&input.name);
            input.is_held_back = is_paused && (input.is_held_back || is_unheard);
        }
    }

    /// A new sound waits for what has been let through. That moves `piece` itself, so that the zones
    /// that play only this source stay in step with those that play the switch.
    pub fn pass(&mut self, source: &str, piece: &mut Piece, has_sound: bool) -> Option<Passage> {
        let number = self.inputs.iter().position(|own| own.name == source)?;
        self.inputs[number].is_held_back &= self.inputs[number].holds(piece.time);
        if has_sound {
            self.inputs[number].holds_until = Some(piece.end(self.rate) + HOLD);
        }
        let holds = |input: &Input| input.holds(piece.time) && !input.is_held_back;
        let has_turn = self.inputs.iter().position(holds) == Some(number);
        let is_current = self.splice.is_current(source);
        let input = &mut self.inputs[number];
        if piece.time >= input.end || !(has_sound || is_current) {
            input.wait = Span::ZERO;
        }
        if has_turn && !is_current && !input.was_muted {
            input.wait = input.wait.max(self.splice.end() - piece.time);
        }
        piece.time += input.wait;
        input.end = piece.end(self.rate);
        let passage = self.splice.pass(source, piece, has_turn, input.was_muted);
        input.was_muted = has_sound && passage.is_none();
        passage
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::smooth_step;

    /// Eight seconds of two sources, whose pieces of 100 ms come 30 ms apart.
    fn tape(level: impl Fn(usize, i64) -> f64) -> Vec<f64> {
        let mut switch = Switch::new(["0", "1"].map(String::from).into_iter(), 8000);
        let mut tape = vec![0.0; 8 * 8000];
        for (tenth, source) in (0..78).flat_map(|tenth| [(tenth, 0), (tenth, 1)]) {
            let first = 800 * tenth + 240 * source as i64;
            let frames = (first..first + 800).flat_map(|frame| [level(source, frame); 2]);
            let mut piece = Piece {
                time: Span::of_frames(first, 8000),
                samples: frames.collect(),
                is_coarse: true,
                label: None,
            };
            let has_sound = piece
                .samples
                .iter()
                .any(|own| own.abs() > [0.01, 0.0][source]);
            let passage = switch.pass(&source.to_string(), &mut piece, has_sound);
            if let Some(Passage { piece, .. }) = passage {
                let slots = &mut tape[piece.time.frames(8000) as usize..];
                std::iter::zip(slots, piece.samples.chunks(2))
                    .for_each(|(slot, own)| *slot += own[0]);
            }
        }
        tape
    }

    #[test]
    fn the_first_with_sound_plays_and_no_change_clicks() {
        let tape = tape(|source, frame| match source {
            0 => 0.005 + 0.5 * smooth_step((2000 - (frame - 10_000).abs()) as f64 / 100.0),
            _ => -0.5,
        });
        let levels = [4000, 10_000, 40_000, 56_000].map(|at| tape[at]);
        assert_eq!(levels, [-0.5, 0.505, 0.005, -0.5]);
        assert!(
            tape[4000..60_000]
                .windows(2)
                .all(|own| (own[0] - own[1]).abs() < 0.02)
        );
    }

    #[test]
    fn a_pause_lets_a_new_sound_through_but_not_one_that_ran_unheard() {
        let mut switch = Switch::new(["list", "radio"].map(String::from).into_iter(), 8000);
        let pass = |switch: &mut Switch, source: &str, second: i64| {
            let mut piece = Piece {
                time: Span::from_secs(second),
                samples: vec![0.5; 16_000],
                is_coarse: true,
                label: None,
            };
            switch.pass(source, &mut piece, true).is_some()
        };
        assert!(pass(&mut switch, "list", 0) && !pass(&mut switch, "radio", 0));
        switch.set_paused(true);
        assert!((1..20).all(|second| !pass(&mut switch, "radio", second)));
        assert!(pass(&mut switch, "radio", 30));
    }

    #[test]
    fn a_short_sound_that_takes_over_is_heard_whole() {
        let tape = tape(|source, frame| match (source, frame) {
            (0, 8000..8400) => 0.5,
            (0, _) => 0.0,
            _ => -0.001,
        });
        assert_eq!(tape.iter().filter(|&&sample| sample > 0.49).count(), 400);
    }
}
