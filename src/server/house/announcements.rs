//! Lowers a zone's music and adds its announcements. It counts in the frames of the stream.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::dsp::smooth_step;
use crate::stream::CHANNELS;
use crate::timing::Span;

/// What is left of the music (−14 dB). The announcement has the rest, so that the sum never clips.
const LOWERED: f64 = 0.2;
const FALL: Span = Span::from_millis(300);
const RISE: Span = Span::from_millis(700);
pub const MAX_WAITING: usize = 8;

struct Announcement {
    /// The music begins to fall at the first frame, and the sound starts at the second.
    begins: i64,
    sounds: i64,
    samples: Arc<[f32]>,
}

impl Announcement {
    fn end(&self) -> i64 {
        self.sounds + (self.samples.len() / CHANNELS) as i64
    }
}

pub struct Announcements {
    rate: u32,
    queue: VecDeque<Announcement>,
    /// From 0 for music that is lowered to 1.
    presence: f64,
}

impl Announcements {
    pub fn new(rate: u32) -> Self {
        Self {
            rate,
            queue: VecDeque::new(),
            presence: 1.0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.queue.len() >= MAX_WAITING
    }

    pub fn is_at_rest(&self) -> bool {
        self.queue.is_empty() && self.presence >= 1.0
    }

    /// The frame after the last that is waiting.
    pub fn end(&self) -> i64 {
        self.queue.back().map_or(0, Announcement::end)
    }

    pub fn add(&mut self, begins: i64, samples: Arc<[f32]>) {
        self.queue.push_back(Announcement {
            begins,
            sounds: begins + FALL.frames(self.rate),
            samples,
        });
    }

    /// `music` starts with the frame `first`.
    pub fn mix(&mut self, first: i64, music: &mut [f64]) {
        if self.is_at_rest() {
            return;
        }
        let [fall, rise] = [FALL, RISE].map(|own| (own.frames(self.rate) as f64).recip());
        for (number, frame) in (first..).zip(music.chunks_mut(CHANNELS)) {
            while self.queue.front().is_some_and(|own| own.end() <= number) {
                self.queue.pop_front();
            }
            let current = self.queue.front().filter(|own| own.begins <= number);
            let step = if current.is_some() { -fall } else { rise };
            self.presence = (self.presence + step).clamp(0.0, 1.0);
            let gain = 1.0 - (1.0 - LOWERED) * smooth_step(1.0 - self.presence);
            frame.iter_mut().for_each(|sample| *sample *= gain);
            if let Some(own) = current.filter(|own| own.sounds <= number) {
                let voice = &own.samples[(number - own.sounds) as usize * CHANNELS..];
                for (sum, &sample) in std::iter::zip(frame, voice) {
                    *sum += (1.0 - LOWERED) * f64::from(sample.clamp(-1.0, 1.0));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_music_falls_stays_down_between_two_and_comes_back_unchanged() {
        let mut announcements = Announcements::new(1000);
        announcements.add(100, vec![-1.0; 1000].into());
        announcements.add(announcements.end(), vec![0.0; 200].into());
        let mut tape = vec![0.5; 2 * 2500];
        for (first, burst) in (0..).step_by(70).zip(tape.chunks_mut(140)) {
            announcements.mix(first, burst);
        }
        let levels =
            [99, 399, 400, 899, 900, 1299, 2001].map(|frame| (tape[2 * frame] * 1e6).round() / 1e6);
        assert_eq!(levels, [0.5, 0.1, -0.7, -0.7, 0.1, 0.1, 0.5]);
        assert!(tape[..800].windows(2).all(|own| own[0] - own[1] < 0.003));
        assert!(announcements.is_at_rest() && tape[4999] == 0.5);
    }
}
