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
}

impl Splice {
    pub fn new(rate: u32) -> Self {
        Self {
            rate,
            current: None,
            end: Span::ZERO,
            tail: Vec::new(),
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
        if takes_over && (is_under_way || overlap > 0) {
            fade(piece.samples.chunks_mut(CHANNELS), length);
        }
        if takes_over && follows_on {
            self.add_tail(&mut piece);
        }
        if !has_turn {
            fade(piece.samples.chunks_mut(CHANNELS).rev(), length);
        }
        self.current = has_turn.then(|| source.to_owned());
        self.end = piece.end(self.rate);
        let kept = piece
            .samples
            .len()
            .saturating_sub(length as usize * CHANNELS);
        self.tail = piece.samples[kept..].to_vec();
        Some(Passage { piece, takes_over })
    }

    fn add_tail(&self, piece: &mut Piece) {
        let length = self.tail.len().min(piece.samples.len()) / CHANNELS;
        let frames = (piece.samples.chunks_mut(CHANNELS)).zip(self.tail.rchunks(CHANNELS));
        for (number, (frame, old)) in frames.enumerate() {
            let gain = 1.0 - smooth_step(number as f64 / length as f64);
            std::iter::zip(frame, old).for_each(|(sample, old)| *sample += gain * old);
        }
    }
}
