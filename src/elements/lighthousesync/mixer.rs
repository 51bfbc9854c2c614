//! Makes the output: the music at its place on the group's timeline, or in a round the blinks.

use crate::calibration::plan::{BLINK_LENGTH, blink_wave};
use crate::dsp::{signal, smooth_step};
use crate::group::messages::Orders;
use crate::group::{MS, SECOND};
use crate::playout::device::Format;
use crate::playout::{self, Due, Player, Schedule, Writer};
use crate::timing::seconds;

/// Seconds that the music takes to fade.
const FADE: f64 = 0.15;
/// The music is down from this long before a round until this long after it, should no other
/// orders come: the next round of the same calibration follows within that.
const QUIET: (i64, i64) = (250 * MS, 3 * SECOND);

/// When the first frame of a buffer is heard, by the keeper's steady clock.
#[derive(Clone, Copy)]
pub struct Moment {
    pub time: i64,
    /// That clock's seconds for each second of output.
    pub speed: f64,
    /// Of the time, and of the speed.
    pub uncertainty: (f64, f64),
}

pub struct Mixer {
    pub writer: Writer,
    pub format: Format,
    player: Player,
    /// Frames made so far.
    pub position: u64,
    /// Frames of the ring before this one were flushed.
    pub flushed: u64,
    /// The music's running time that is being played.
    pub horizon: Option<i64>,
    wave: Vec<f32>,
    /// The time of the blink in hand, and the frame at which it starts.
    blink: Option<(i64, f64)>,
    /// From 0 to 1.
    presence: f64,
    calibrating: bool,
}

impl Mixer {
    pub fn new(format: Format) -> Self {
        let (writer, player) = playout::pair(&format, format.buffer);
        let wave = blink_wave(format.rate);
        Self {
            writer,
            format,
            player,
            position: 0,
            flushed: 0,
            horizon: None,
            wave,
            blink: None,
            presence: 1.0,
            calibrating: false,
        }
    }

    pub fn is_drained(&self) -> bool {
        self.player.spent().max(self.flushed) >= self.writer.end()
    }

    pub fn late_frames(&self) -> u64 {
        self.player.counts.late_frames + self.writer.late_frames
    }

    /// One period. `zero` is when the music's running time zero is heard.
    pub fn render(
        &mut self,
        moment: Option<Moment>,
        zero: Option<i64>,
        orders: Option<&Orders>,
    ) -> Vec<f64> {
        let rate = f64::from(self.format.rate);
        if let Some(horizon) = self.horizon {
            self.writer.decide_before(horizon + 100 * MS);
            self.writer.pump(self.format.rate as usize);
        }
        let schedule = Schedule {
            playing: true,
            starts: self.flushed,
            flushed: self.flushed,
            zero: zero.unwrap_or(0),
            ..Schedule::default()
        };
        self.player.refresh(|| Some(schedule));
        let due = moment.zip(zero).map(|(moment, zero)| Due {
            origin: moment.time - zero,
            seconds: 0.0,
            step: moment.speed / rate,
            uncertainty: moment.uncertainty,
            by_card: false,
        });
        self.horizon = due.map(|due| due.origin);
        let mut samples = vec![0.0; self.format.period * self.format.channels];
        self.player.render(&mut samples, due);

        let round = moment.zip(orders.and_then(|orders| orders.plan.as_ref()));
        self.calibrating = round.is_some_and(|(moment, (plan, _))| {
            (self.calibrating || moment.time >= plan.start - QUIET.0)
                && moment.time < plan.end + QUIET.1
        });
        self.fade_music(&mut samples);
        if let Some((moment, (plan, number))) = round {
            let mut own = plan
                .blinks()
                .filter(|blink| blink.speaker == *number)
                .map(|blink| blink.time);
            if let Some(time) = own.find(|time| time + BLINK_LENGTH > moment.time) {
                self.add_blink(&mut samples, moment, time, plan.level.into());
            }
        }
        self.position += self.format.period as u64;
        samples
    }

    fn fade_music(&mut self, samples: &mut [f64]) {
        let step = if self.calibrating { -1.0 } else { 1.0 } / (FADE * f64::from(self.format.rate));
        if self.presence < 1.0 || self.calibrating {
            for frame in samples.chunks_mut(self.format.channels) {
                self.presence = (self.presence + step).clamp(0.0, 1.0);
                let gain = smooth_step(self.presence);
                frame.iter_mut().for_each(|sample| *sample *= gain);
            }
        }
    }

    fn add_blink(&mut self, samples: &mut [f64], moment: Moment, time: i64, level: f64) {
        let ahead = seconds(time - moment.time) / moment.speed * f64::from(self.format.rate);
        // Its place is fixed as it starts, so that it is all of one piece. Half a blink is no use.
        if ahead >= 0.0 {
            self.blink = Some((time, self.position as f64 + ahead));
        }
        let Some((_, start)) = self.blink.filter(|(known, _)| *known == time) else {
            return;
        };
        let mut track = vec![0.0; self.format.period];
        signal::place(
            &mut track,
            &self.wave,
            start - self.position as f64,
            1.0 / moment.speed,
        );
        for (frame, sample) in samples.chunks_mut(self.format.channels).zip(track) {
            frame
                .iter_mut()
                .for_each(|sum| *sum += level * f64::from(sample));
        }
    }
}
