//! Joins the pieces of one source to those of the next, without a click and without moving either.

use super::deck::{FADE, Piece, fade};
use crate::dsp::smooth_step;
use crate::stream::CHANNELS;
use crate::timing::Span;

pub struct Passage {
    pub piece: Piece,
    /// Whether it follows another source's, or silence.
    pub takes_over: bool,
}

pub struct Splice {
    rate: u32,
    current: Option<String>,
    /// Of what has been let through.
    end: Span,
    /// The last of that, which is faded out backwards when another source takes over.
    tail: Vec<f64>,
    joint: Option<Joint>,
}

/// The start of a source's turn. It may take more than one piece.
struct Joint {
    /// Frames so far.
    done: usize,
    fades_in: bool,
    /// The tail of the source before, if this one follows it without a gap.
    old: Vec<f64>,
}

impl Joint {
    fn apply(&mut self, samples: &mut [f64], length: usize) {
        for (number, frame) in (self.done..length).zip(samples.chunks_mut(CHANNELS)) {
            if self.fades_in {
                let gain = smooth_step(number as f64 / length as f64);
                frame.iter_mut().for_each(|sample| *sample *= gain);
            }
            if let Some(old) = self.old.rchunks(CHANNELS).nth(number) {
                let gain = 1.0 - smooth_step((number * CHANNELS) as f64 / self.old.len() as f64);
                std::iter::zip(frame, old).for_each(|(sample, old)| *sample += gain * old);
            }
            self.done += 1;
        }
    }
}

impl Splice {
    pub fn new(rate: u32) -> Self {
        Self {
            rate,
            current: None,
            end: Span::ZERO,
            tail: Vec::new(),
            joint: None,
        }
    }

    pub fn is_current(&self, source: &str) -> bool {
        self.current.as_deref() == Some(source)
    }

    pub fn end(&self) -> Span {
        self.end
    }

    /// A source that has lost its turn gets one more piece to fade out in, if that comes in time.
    /// `is_under_way` says that the piece goes on with a sound.
    pub fn pass(
        &mut self,
        source: &str,
        piece: &Piece,
        has_turn: bool,
        is_under_way: bool,
    ) -> Option<Passage> {
        let takes_over = !self.is_current(source);
        if piece.end(self.rate) <= self.end || (takes_over && !has_turn) {
            return None;
        }
        let mut piece = piece.clone();
        let follows_on = (piece.time - self.end).frames(self.rate) <= 0;
        let overlap = (self.end - piece.time)
            .frames(self.rate)
            .clamp(0, piece.frames());
        piece.samples.drain(..overlap as usize * CHANNELS);
        piece.time += Span::of_frames(overlap, self.rate);
        let length = FADE.frames(self.rate);
        if !follows_on {
            self.tail.clear();
            self.joint = None;
        }
        if takes_over {
            self.joint = Some(Joint {
                done: 0,
                fades_in: is_under_way || overlap > 0,
                old: self.tail.clone(),
            });
        }
        (self.joint.iter_mut()).for_each(|joint| joint.apply(&mut piece.samples, length as usize));
        if !has_turn {
            let length = length.min(piece.frames());
            fade(piece.samples.chunks_mut(CHANNELS).rev(), length);
        }
        self.current = has_turn.then(|| source.to_owned());
        self.end = piece.end(self.rate);
        let kept = length as usize * CHANNELS;
        self.tail
            .extend(&piece.samples[piece.samples.len().saturating_sub(kept)..]);
        self.tail.drain(..self.tail.len().saturating_sub(kept));
        Some(Passage { piece, takes_over })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_change_clicks_however_short_the_pieces_and_however_they_overlap() {
        for (size, offset) in [80, 800]
            .into_iter()
            .flat_map(|size| (0..size).step_by(13).map(move |own| (size, own)))
        {
            let mut splice = Splice::new(8000);
            let mut tape = vec![0.0; 10 * size as usize];
            for number in 0..8 {
                for (source, level, first) in [
                    ("old", 0.5, number * size),
                    ("new", -0.5, number * size + offset),
                ] {
                    let piece = Piece {
                        time: Span::of_frames(first, 8000),
                        samples: vec![level; size as usize * CHANNELS],
                        is_coarse: true,
                        label: None,
                    };
                    // The choice changes between the two pieces of one round.
                    let is_new_chosen = number > 3 || (number, source) == (3, "new");
                    let has_turn = (source == "new") == is_new_chosen;
                    if let Some(Passage { piece, .. }) = splice.pass(source, &piece, has_turn, true)
                    {
                        let slots = &mut tape[piece.time.frames(8000) as usize..];
                        std::iter::zip(slots, piece.samples.chunks(2))
                            .for_each(|(slot, own)| *slot += own[0]);
                    }
                }
            }
            let tape = &tape[..8 * size as usize];
            assert!(
                tape.windows(2).all(|own| (own[0] - own[1]).abs() < 0.03),
                "{size} {offset}"
            );
            assert_eq!(tape.last(), Some(&-0.5));
        }
    }
}
