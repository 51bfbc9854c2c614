//! Makes the output: the music at its place on the group's timeline, and the blinks over it.

use super::blinker::Blinker;
use super::member::Moment;
use super::volume::Shaping;
use crate::group::budget::Budget;
use crate::group::messages::Orders;
use crate::playout::device::Format;
use crate::playout::{self, Baked, Due, Fader, Grid, Player, Schedule, Writer};
use crate::timing::{GroupTime, Span};

/// Seconds of music that can wait: the longest live latency and correction together.
pub const RING: usize = 14;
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
    /// Frames of the ring before this one were flushed.
    flushed: u64,
    /// The music's running time that is being played.
    pub horizon: Option<i64>,
    fader: Fader,
    blinker: Blinker,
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
        Self {
            writer,
            format,
            player,
            flushed: 0,
            horizon: None,
            fader: Fader::new(channels),
            blinker: Blinker::new(rate, channels),
        }
    }

    pub fn flush(&mut self) {
        self.flushed = self.writer.flush();
        self.horizon = None;
    }

    /// What was made last is not heard just before what is made next.
    pub fn interrupt(&mut self) {
        self.player.interrupt();
        self.blinker.interrupt();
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
        self.is_drained() && !self.player.is_sounding() && self.blinker.is_at_rest()
    }

    pub fn late_frames(&self) -> u64 {
        self.player.counts.late_frames + self.writer.late_frames
    }

    /// One period, whose first frame is heard at `moment`. `zero` is when the music's running time zero is heard.
    pub fn render(
        &mut self,
        moment: Option<Moment>,
        zero: Option<GroupTime>,
        orders: Option<&Orders>,
        shaping: Shaping,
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
        let gains = shaping.sound.gains(self.format.channels == 2);
        self.fader.set(gains, self.player.is_sounding());
        self.player.render(&mut samples, due);
        let mut left_out = Baked::default();
        shaping.by_mixer.rest().mark(&mut left_out);
        self.fader.apply(&mut samples, rate, left_out);
        self.blinker.process(&mut samples, moment.zip(orders));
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
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::elements::common::speaker::volume::Volume;
    use crate::playout::{Chunk, Stamp};

    #[test]
    fn after_a_flush_it_is_quiet_only_once_the_music_has_faded() {
        let mut mixer = Mixer::new(gst_audio::AUDIO_FORMAT_F32, 48_000, 2, Sizes::default());
        let chunk = Chunk {
            samples: vec![0.5; 96_000],
            rate: 48_000.0,
            stamp: Some(Stamp { pts: 0, time: 0 }),
            discont: true,
            baked: Baked::default(),
        };
        mixer.writer.accept(chunk, None);
        let render = |mixer: &mut Mixer, millis: i64| {
            let zero = GroupTime::default();
            let moment = Moment {
                time: zero + Span::from_millis(millis),
                speed: 1.0,
                uncertainty: Default::default(),
                is_exact: true,
            };
            mixer.render(
                Some(moment),
                Some(zero),
                None,
                Volume::default().shaping(None),
            )
        };
        render(&mut mixer, 0);
        mixer.flush();
        assert!(!mixer.is_quiet());
        let fading = render(&mut mixer, 20);
        assert!(fading[0] > 0.49 && fading.ends_with(&[0.0]) && mixer.is_quiet());
    }
}
