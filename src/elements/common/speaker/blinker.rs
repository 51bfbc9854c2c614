//! Turns the music down while a speaker takes part in a round or a walk, and adds its blinks.

use super::member::Moment;
use crate::calibration::plan::{BLINK_LENGTH, blink_wave};
use crate::calibration::walk::call;
use crate::dsp::{signal, smooth_step};
use crate::group::messages::{Orders, Part};
use crate::timing::{GroupTime, Span};

/// What is left of the music (−12 dB), and the seconds that it takes to get there.
const DUCKED: f64 = 0.25;
const FADE: f64 = 0.15;
/// The music is down from this long before a round until this long after it, should no other
/// orders come: the next round of the same calibration follows within that.
const DOWN_BEFORE: Span = Span::from_millis(250);
const DOWN_AFTER: Span = Span::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
enum Sound {
    Blink,
    Rising,
    Falling,
}

pub struct Blinker {
    rate: f64,
    channels: usize,
    /// In the order of [`Sound`].
    waves: [Vec<f32>; 3],
    /// Frames made so far.
    position: u64,
    /// For each sound, the time of the one in hand and the frame at which it starts.
    begun: [Option<(GroupTime, f64)>; 3],
    /// From 0 for music that is turned down to 1.
    presence: f64,
    is_in_round: bool,
}

impl Blinker {
    pub fn new(rate: u32, channels: usize) -> Self {
        let [rising, falling] = call::waves(rate);
        Self {
            rate: rate.into(),
            channels,
            waves: [blink_wave(rate), rising, falling],
            position: 0,
            begun: [None; 3],
            presence: 1.0,
            is_in_round: false,
        }
    }

    /// What was made last is not heard just before what is made next.
    pub fn interrupt(&mut self) {
        self.begun = [None; 3];
    }

    pub fn is_at_rest(&self) -> bool {
        self.presence >= 1.0
    }

    /// Takes a period of music, with the moment at which it is heard and the orders for then.
    pub fn process(&mut self, samples: &mut [f64], now: Option<(Moment, &Orders)>) {
        self.is_in_round = now.is_some_and(|(moment, orders)| {
            let part = orders.part.as_ref().filter(|_| !orders.listens_over_music);
            part.is_some_and(|Part { plan, .. }| {
                (self.is_in_round || moment.time >= plan.start - DOWN_BEFORE)
                    && moment.time < plan.end + DOWN_AFTER
            })
        });
        let walk = now.and_then(|(_, orders)| orders.walk);
        self.duck(samples, self.is_in_round || walk.is_some());
        if let Some((moment, orders)) = now {
            if let Some(Part { plan, number }) = &orders.part {
                let mut own = plan.blinks().filter(|blink| blink.speaker == *number);
                if let Some(blink) = own.find(|blink| blink.time + BLINK_LENGTH > moment.time) {
                    self.add(samples, moment, Sound::Blink, blink.time, plan.level);
                }
            }
            if let Some(walk) = walk {
                let [rising, falling] = call::next(walk.call, walk.mark, walk.zero, moment.time);
                self.add(samples, moment, Sound::Rising, rising, walk.level);
                self.add(samples, moment, Sound::Falling, falling, walk.level);
            }
        }
        self.position += (samples.len() / self.channels) as u64;
    }

    fn duck(&mut self, samples: &mut [f64], is_down: bool) {
        let step = if is_down { -1.0 } else { 1.0 } / (FADE * self.rate);
        if self.presence < 1.0 || is_down {
            for frame in samples.chunks_mut(self.channels) {
                self.presence = (self.presence + step).clamp(0.0, 1.0);
                let gain = DUCKED + (1.0 - DUCKED) * smooth_step(self.presence);
                frame.iter_mut().for_each(|sample| *sample *= gain);
            }
        }
    }

    fn add(
        &mut self,
        samples: &mut [f64],
        moment: Moment,
        sound: Sound,
        time: GroupTime,
        level: f32,
    ) {
        let begun = &mut self.begun[sound as usize];
        let ahead = (time - moment.time).seconds() / moment.speed * self.rate;
        // Its place is fixed as it starts, so that it is all of one piece. Half a blink is no use.
        if ahead >= 0.0 {
            *begun = Some((time, self.position as f64 + ahead));
        }
        let Some((_, start)) = begun.filter(|(known, _)| *known == time) else {
            return;
        };
        let mut track = vec![0.0; samples.len() / self.channels];
        let wave = &self.waves[sound as usize];
        signal::place(
            &mut track,
            wave,
            start - self.position as f64,
            1.0 / moment.speed,
        );
        for (frame, sample) in samples.chunks_mut(self.channels).zip(track) {
            frame
                .iter_mut()
                .for_each(|sum| *sum += f64::from(level * sample));
        }
    }
}
