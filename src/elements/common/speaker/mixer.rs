//! Makes the output: the music at its place on the group's timeline, or in a round the blinks.

use super::member::Moment;
use crate::calibration::plan::{BLINK_LENGTH, blink_wave};
use crate::dsp::{signal, smooth_step};
use crate::group::budget::Budget;
use crate::group::messages::Part;
use crate::playout::device::Format;
use crate::playout::{self, Due, Grid, Player, Schedule, Writer};
use crate::timing::{GroupTime, Span};

/// Seconds of music that can wait: the longest live latency and correction together.
pub const RING: usize = 14;
/// Seconds that the music takes to fade.
const FADE: f64 = 0.15;
/// The music is down from this long before a round until this long after it, should no other
/// orders come: the next round of the same calibration follows within that.
const QUIET_BEFORE: Span = Span::from_millis(250);
const QUIET_AFTER: Span = Span::from_secs(3);
/// A buffer that is due this soon cannot wait for the next to confirm its timestamp.
const CONFIRMATION: Span = Span::from_millis(100);

/// The sizes that an output works in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sizes {
    pub period: Span,
    /// Of the music that waits, the part that is in the ring.
    pub ring: Span,
    /// The least that is taken for a sink's need, with live music.
    pub least_need: Span,
    /// Beyond that need: time for the output's thread to wake.
    pub waking: Span,
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            period: Span::from_millis(20),
            ring: Span::from_secs(RING as i64),
            least_need: Span::from_millis(80),
            waking: Span::from_millis(20),
        }
    }
}

impl Sizes {
    /// For a coordinator's stream.
    pub fn within(budget: Budget) -> Self {
        Self {
            period: budget.burst(),
            ring: budget.burst() * 2 + Span::from_millis(100),
            least_need: budget.sink_buffer().min(Self::default().least_need),
            waking: budget.waking(),
        }
    }
}

pub struct Mixer {
    pub writer: Writer,
    pub format: Format,
    player: Player,
    /// Frames made so far.
    position: u64,
    /// Frames of the ring before this one were flushed.
    flushed: u64,
    /// The music's running time that is being played.
    pub horizon: Option<i64>,
    wave: Vec<f32>,
    /// The time of the blink in hand, and the frame at which it starts.
    blink: Option<(GroupTime, f64)>,
    /// From 0 to 1.
    presence: f64,
    calibrating: bool,
}

impl Mixer {
    pub fn new(sample: gst_audio::AudioFormat, rate: u32, channels: usize, sizes: Sizes) -> Self {
        let format = Format {
            sample,
            rate,
            channels,
            period: sizes.period.frames(rate) as usize,
            buffer: sizes.ring.frames(rate) as usize,
        };
        let (writer, player) = playout::pair(&format);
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

    pub fn flush(&mut self) {
        self.flushed = self.writer.flush();
        self.horizon = None;
    }

    /// What was made last is not heard just before what is made next.
    pub fn interrupt(&mut self) {
        self.player.interrupt();
        self.blink = None;
    }

    /// Frames of the ring before this one have been played or dropped.
    pub fn spent(&self) -> u64 {
        self.player.spent().max(self.flushed)
    }

    pub fn is_drained(&self) -> bool {
        self.spent() >= self.writer.end()
    }

    pub fn waiting(&self) -> Span {
        let frames = self.writer.end().saturating_sub(self.spent());
        Span::of_frames(frames as i64, self.format.rate)
    }

    /// Whether it would make only silence, and the next music need not wait for a fade.
    pub fn is_quiet(&self) -> bool {
        self.is_drained() && self.presence >= 1.0
    }

    pub fn late_frames(&self) -> u64 {
        self.player.counts.late_frames + self.writer.late_frames
    }

    /// One period, whose first frame is heard at `moment`. `zero` is when the music's running time zero is heard.
    pub fn render(
        &mut self,
        moment: Option<Moment>,
        zero: Option<GroupTime>,
        part: Option<&Part>,
    ) -> Vec<f64> {
        let rate = f64::from(self.format.rate);
        if let Some(horizon) = self.horizon {
            let period = Span::of_frames(self.format.period as i64, self.format.rate);
            self.writer
                .decide_before(horizon + (CONFIRMATION + period * 2).nanos());
        }
        let schedule = Schedule {
            playing: true,
            starts: self.flushed,
            flushed: self.flushed,
            zero: zero.unwrap_or_default().same_by(),
            always_fades: true,
            ..Schedule::default()
        };
        let due = moment.zip(zero).map(|(moment, zero)| Due {
            origin: (moment.time - zero).nanos(),
            seconds: 0.0,
            step: moment.speed / rate,
            uncertainty: moment.uncertainty,
            grid: if moment.is_exact {
                Grid::Steady
            } else {
                Grid::Drifting
            },
        });
        self.horizon = due.map(|due| due.origin);
        self.fill_ring(schedule, due);
        let mut samples = vec![0.0; self.format.period * self.format.channels];
        self.player.render(&mut samples, due);

        let round = moment.zip(part);
        self.calibrating = round.is_some_and(|(moment, Part { plan, .. })| {
            (self.calibrating || moment.time >= plan.start - QUIET_BEFORE)
                && moment.time < plan.end + QUIET_AFTER
        });
        self.fade_music(&mut samples);
        if let Some((moment, Part { plan, number })) = round {
            let mut own = plan
                .blinks()
                .filter(|blink| blink.speaker == *number)
                .map(|blink| blink.time);
            if let Some(time) = own.find(|&time| time + BLINK_LENGTH > moment.time) {
                self.add_blink(&mut samples, moment, time, plan.level.into());
            }
        }
        self.position += self.format.period as u64;
        samples
    }

    /// After a pause, more may be late than the ring holds.
    fn fill_ring(&mut self, schedule: Schedule, due: Option<Due>) {
        loop {
            let taken = self.writer.taken();
            let is_all_in = self.writer.pump(self.format.rate as usize);
            self.player.refresh(|| Some(schedule));
            self.player.drop_late(due.as_ref());
            if is_all_in || self.writer.taken() == taken {
                return;
            }
        }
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

    fn add_blink(&mut self, samples: &mut [f64], moment: Moment, time: GroupTime, level: f64) {
        let ahead = (time - moment.time).seconds() / moment.speed * f64::from(self.format.rate);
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
