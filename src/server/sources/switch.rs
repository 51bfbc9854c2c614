//! Lets one of several sources through: the first that has sound.

use super::deck::Piece;
use crate::dsp::smooth_step;
use crate::stream::CHANNELS;
use crate::timing::Span;

/// A source keeps its turn through this much silence, as between two songs.
const HOLD: Span = Span::from_secs(4);
const FADE: Span = Span::from_millis(10);

#[derive(Clone, Default)]
struct Input {
    /// Audio that stays at or below this level is silence.
    threshold: f64,
    holds_until: Option<Span>,
    /// Whether its last piece was sound that was not let through.
    was_muted: bool,
    /// What it plays, unless that has been told.
    title: Option<String>,
}

pub struct Passage {
    pub piece: Piece,
    /// Whether it follows another source's, or silence.
    pub takes_over: bool,
}

pub struct Switch {
    rate: u32,
    inputs: Vec<Input>,
    current: Option<usize>,
    /// Of what has been let through.
    end: Span,
    /// The last of that, which is faded out backwards when another source takes over.
    tail: Vec<f64>,
    /// How much later than its own time the current source plays, since it had to wait for `end`.
    wait: Span,
}

impl Switch {
    pub fn new(thresholds: impl Iterator<Item = f64>, rate: u32) -> Self {
        let input = |threshold| Input {
            threshold,
            ..Input::default()
        };
        Self {
            rate,
            inputs: thresholds.map(input).collect(),
            current: None,
            end: Span::ZERO,
            tail: Vec::new(),
            wait: Span::ZERO,
        }
    }

    fn end_of(&self, piece: &Piece) -> Span {
        piece.time + Span::of_frames((piece.samples.len() / CHANNELS) as i64, self.rate)
    }

    pub fn pass(&mut self, source: usize, mut piece: Piece) -> Option<Passage> {
        let end = self.end_of(&piece);
        let input = &mut self.inputs[source];
        let has_sound = piece
            .samples
            .iter()
            .any(|sample| sample.abs() > input.threshold);
        if has_sound {
            input.holds_until = Some(end + HOLD);
        }
        input.title = piece.title.take().or(input.title.take());
        let was_muted = std::mem::replace(&mut input.was_muted, has_sound);
        let holds = |input: &Input| input.holds_until.is_some_and(|until| piece.time < until);
        let has_turn = self.inputs.iter().position(holds) == Some(source);

        let takes_over = self.current != Some(source);
        if takes_over {
            (has_turn && (end > self.end || !was_muted)).then_some(())?;
            self.take_over(&mut piece, was_muted);
        } else if piece.time >= self.end {
            self.wait = Span::ZERO;
        }
        piece.time += self.wait;
        if !has_turn {
            self.fade(piece.samples.chunks_mut(CHANNELS).rev());
        }
        self.current = has_turn.then_some(source);
        self.end = self.end_of(&piece);
        let kept = FADE.frames(self.rate) as usize * CHANNELS;
        self.tail = piece.samples[piece.samples.len().saturating_sub(kept)..].to_vec();
        self.inputs[source].was_muted = false;
        piece.title = self.inputs[source].title.take();
        Some(Passage { piece, takes_over })
    }

    /// A new sound waits for what has been let through, and one that ran unheard goes on from there.
    fn take_over(&mut self, piece: &mut Piece, was_muted: bool) {
        let follows_on = piece.time <= self.end;
        self.wait = (self.end - piece.time).max(Span::ZERO);
        if was_muted {
            let overlap = std::mem::take(&mut self.wait).frames(self.rate);
            piece.samples.drain(..overlap as usize * CHANNELS);
            piece.time += Span::of_frames(overlap, self.rate);
            self.fade(piece.samples.chunks_mut(CHANNELS));
        }
        let length = self.tail.len().min(piece.samples.len()) / CHANNELS * usize::from(follows_on);
        let frames = (piece.samples.chunks_mut(CHANNELS)).zip(self.tail.rchunks(CHANNELS));
        for (number, (frame, old)) in frames.take(length).enumerate() {
            let gain = 1.0 - smooth_step(number as f64 / length as f64);
            std::iter::zip(frame, old).for_each(|(sample, old)| *sample += gain * old);
        }
    }

    fn fade<'a>(&self, frames: impl Iterator<Item = &'a mut [f64]>) {
        let length = FADE.frames(self.rate);
        for (number, frame) in (0..length).zip(frames) {
            let gain = smooth_step(number as f64 / length as f64);
            frame.iter_mut().for_each(|sample| *sample *= gain);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Eight seconds of two sources, whose pieces of 100 ms come 30 ms apart.
    fn tape(level: impl Fn(usize, i64) -> f64) -> Vec<f64> {
        let mut switch = Switch::new([0.01, 0.0].into_iter(), 8000);
        let mut tape = vec![0.0; 8 * 8000];
        for (tenth, source) in (0..78).flat_map(|tenth| [(tenth, 0), (tenth, 1)]) {
            let first = 800 * tenth + 240 * source as i64;
            let frames = (first..first + 800).flat_map(|frame| [level(source, frame); 2]);
            let piece = Piece {
                time: Span::of_frames(first, 8000),
                samples: frames.collect(),
                is_coarse: true,
                title: None,
            };
            if let Some(Passage { piece, .. }) = switch.pass(source, piece) {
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
    fn a_short_sound_that_takes_over_is_heard_whole() {
        let tape = tape(|source, frame| match (source, frame) {
            (0, 8000..8400) => 0.5,
            (0, _) => 0.0,
            _ => -0.001,
        });
        assert_eq!(tape.iter().filter(|&&sample| sample > 0.49).count(), 400);
    }
}
