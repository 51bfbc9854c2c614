//! Lets one of several sources through: the first that has sound.

use super::deck::Piece;
use crate::dsp::smooth_step;
use crate::stream::CHANNELS;
use crate::timing::Span;

/// A source keeps its turn through this much silence, as between two songs.
const HOLD: Span = Span::from_secs(4);
const FADE: Span = Span::from_millis(10);
/// The source whose turn it was has stopped delivering, if it is this far behind another.
const STOPPED: Span = Span::from_millis(300);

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
        }
    }

    pub fn pass(&mut self, source: usize, mut piece: Piece) -> Option<Passage> {
        let end = piece.time + Span::of_frames((piece.samples.len() / CHANNELS) as i64, self.rate);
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
            let is_free = self.current.is_none() || self.end + STOPPED < piece.time;
            (has_turn && is_free && end > self.end).then_some(())?;
            let frames = (piece.samples.len() / CHANNELS) as i64;
            let overlap = (self.end - piece.time).frames(self.rate).clamp(0, frames);
            piece.samples.drain(..overlap as usize * CHANNELS);
            piece.time += Span::of_frames(overlap, self.rate);
            if was_muted || overlap > 0 {
                self.fade(piece.samples.chunks_mut(CHANNELS));
            }
        } else if !has_turn {
            self.fade(piece.samples.chunks_mut(CHANNELS).rev());
        }
        self.current = has_turn.then_some(source);
        self.end = end;
        self.inputs[source].was_muted = false;
        piece.title = self.inputs[source].title.take();
        Some(Passage { piece, takes_over })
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

    #[test]
    fn the_first_with_sound_plays_and_no_change_clicks() {
        let mut switch = Switch::new([0.01, 0.0].into_iter(), 8000);
        let mut tape = vec![0.0; 8 * 8000];
        for (tenth, source) in (0..79).flat_map(|tenth| [(tenth, 0), (tenth, 1)]) {
            let level = match (source, tenth) {
                (0, 10..20) => 0.5,
                (0, _) => 0.005,
                _ => -0.5,
            };
            let piece = Piece {
                time: Span::from_millis(100 * tenth + 30 * source as i64),
                samples: vec![level; 1600],
                is_coarse: true,
                title: None,
            };
            if let Some(Passage { piece, .. }) = switch.pass(source, piece) {
                let slots = &mut tape[piece.time.frames(8000) as usize..];
                std::iter::zip(slots, piece.samples.chunks(2))
                    .for_each(|(slot, own)| *slot += own[0]);
            }
        }
        assert_eq!(
            [4000, 12_000, 40_000, 56_000].map(|at| tape[at]),
            [-0.5, 0.5, 0.005, -0.5]
        );
        let changes = [&tape[4000..15_000], &tape[17_000..60_000]];
        assert!(
            changes
                .iter()
                .flat_map(|part| part.windows(2))
                .all(|own| (own[0] - own[1]).abs() < 0.02)
        );
    }
}
