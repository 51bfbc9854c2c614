//! Turns what the pipeline plays into one unbroken stream on the group's clock, with silence
//! wherever it plays nothing. It has no thread or clock of its own.

use super::progress::{Progress, Sent};
use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::group::budget::Budget;
use crate::playout::device::Format;
use crate::playout::{self, Chunk, Due, Grid, Player, Schedule, Writer};
use crate::stream::CHANNELS;
use crate::timing::{ClockEstimate, LocalTime, PipelineTime, Span};

/// How long the music goes on after a pause. What resuming is too late for has then been sent.
const RUN_ON: Span = Span::from_millis(60);
/// A buffer that is due this soon cannot wait for the next to confirm its timestamp.
const CONFIRMATION: Span = Span::from_millis(60);

/// The pipeline's clock against the local one.
#[derive(Clone, Copy)]
pub struct Pace {
    pub clock: ClockEstimate,
    /// Whether the two are one clock, so that samples pass unchanged.
    pub is_local: bool,
}

pub struct Broadcast {
    format: Format,
    /// When frame zero is due. Each frame is heard the budget's latency after that.
    zero: LocalTime,
    budget: Budget,
    /// The next to be sent.
    frame: i64,
    writer: Writer,
    player: Player,
    schedule: Schedule,
    /// When the pipeline's running time zero is to be heard, while that is known.
    pipeline_zero: Option<PipelineTime>,
    pauses_at: Option<LocalTime>,
    /// The running time that is being sent.
    horizon: Option<i64>,
    /// The running time at which the last GAP event ends.
    gap_end: Option<Span>,
    /// The running time up to which there is audio of more than 16 bits.
    is_fine_until: i64,
    /// Whether the latest audio has no more.
    is_coarse: bool,
    random: Random,
    pub progress: Progress,
}

impl Broadcast {
    pub fn new(rate: u32, zero: LocalTime, budget: Budget) -> Self {
        let format = Format {
            sample: gst_audio::AudioFormat::S24le,
            rate,
            channels: CHANNELS,
            period: budget.period().frames(rate) as usize,
            buffer: rate as usize,
        };
        let (writer, player) = playout::pair(&format);
        Self {
            format,
            zero,
            budget,
            frame: 0,
            writer,
            player,
            schedule: Schedule {
                always_fades: true,
                ..Schedule::default()
            },
            pipeline_zero: None,
            pauses_at: None,
            horizon: None,
            gap_end: None,
            is_fine_until: i64::MIN,
            is_coarse: false,
            random: Random::new(1),
            progress: Progress::default(),
        }
    }

    /// From now on, running time zero is to be heard at `zero`.
    pub fn play(&mut self, zero: PipelineTime) {
        if self.pipeline_zero.replace(zero) != Some(zero) {
            self.horizon = None;
        }
    }

    /// Goes on after a pause. After a flush, only a buffer shows that `zero` is right.
    pub fn resume(&mut self, zero: PipelineTime) {
        self.pauses_at = None;
        if self.pipeline_zero.is_some() {
            self.play(zero);
        }
    }

    pub fn pause(&mut self, now: LocalTime) {
        self.pauses_at = Some(now + RUN_ON);
    }

    pub fn flush(&mut self) {
        self.schedule.flushed = self.writer.flush();
        self.schedule.starts += 1;
        self.pipeline_zero = None;
        self.horizon = None;
        self.gap_end = None;
        self.is_fine_until = i64::MIN;
        self.progress.flush();
    }

    /// `bits` is the depth that the audio came with.
    pub fn accept(&mut self, chunk: Chunk, bits: u32) {
        self.writer.accept(chunk, self.horizon);
        self.is_coarse = bits <= 16;
        if !self.is_coarse {
            self.is_fine_until = self.writer.next_time.saturating_add(CONFIRMATION.nanos());
        }
    }

    /// There is no audio up to the running time `end`.
    pub fn expect_gap(&mut self, end: Option<Span>) {
        self.writer.rest();
        self.gap_end = end;
    }

    /// Lets out all that is held back.
    pub fn finish(&mut self) {
        self.writer.finish();
    }

    /// The running time at which the stream so far ends, if there is any.
    pub fn end(&self) -> Option<Span> {
        let has_audio = self.writer.end() > self.schedule.flushed;
        (has_audio.then(|| Span::from_nanos(self.writer.next_time))).max(self.gap_end)
    }

    pub fn late_frames(&self) -> u64 {
        self.player.counts.late_frames + self.writer.late_frames
    }

    pub fn advance(&mut self, now: LocalTime) {
        self.progress.advance(now, self.end().unwrap_or_default());
    }

    /// Whether all that it was given has been sent.
    pub fn is_drained(&self) -> bool {
        let has_passed = |end: Span| self.horizon.is_some_and(|time| time >= end.nanos());
        self.player.spent().max(self.schedule.flushed) >= self.writer.end()
            && self.gap_end.is_none_or(has_passed)
    }

    fn next_due(&self) -> LocalTime {
        self.zero + Span::of_frames(self.frame, self.format.rate)
    }

    /// When the next burst is to be sent, which is when its last period is due.
    pub fn next_burst_due(&self) -> LocalTime {
        let waiting = (self.budget.periods_in_burst() - 1) * self.format.period as i64;
        self.next_due() + Span::of_frames(waiting, self.format.rate)
    }

    /// Leaves out the bursts that were due before `now`.
    pub fn skip_to(&mut self, now: LocalTime) {
        self.frame += (now - self.next_burst_due())
            .frames(self.format.rate)
            .max(0);
        self.player.interrupt();
    }

    /// The number of its first frame, and its samples.
    pub fn next_burst(&mut self, pace: Option<Pace>, now: LocalTime) -> (i64, Vec<f64>) {
        // After a stall, nobody could play them any more.
        if now - self.next_burst_due() > self.budget.0 {
            self.skip_to(now);
        }
        let first = self.frame;
        let size = self.format.period * CHANNELS;
        let mut samples = vec![0.0; size * self.budget.periods_in_burst() as usize];
        for period in samples.chunks_mut(size) {
            self.render_period(pace, period);
        }
        (first, samples)
    }

    fn render_period(&mut self, pace: Option<Pace>, samples: &mut [f64]) {
        let Format {
            rate,
            period,
            buffer,
            ..
        } = self.format;
        let heard_at = self.next_due() + self.budget.0;
        self.schedule.playing = self.pauses_at.is_none_or(|pause| self.next_due() < pause);
        let timing = pace
            .zip(self.pipeline_zero)
            .filter(|_| self.schedule.playing);
        let due = timing.map(|(Pace { clock, is_local }, zero)| Due {
            origin: (clock.at(heard_at) - zero).nanos(),
            seconds: 0.0,
            step: clock.since_origin.line.slope / f64::from(rate),
            uncertainty: clock
                .since_origin
                .uncertainty_with(&ClockEstimate::exact(zero).since_origin),
            grid: if is_local {
                Grid::Snapping
            } else {
                Grid::Drifting
            },
        });
        self.horizon = due.map(|due| due.origin);
        if let Some(horizon) = self.horizon {
            self.writer
                .decide_before(horizon.saturating_add(CONFIRMATION.nanos()));
            self.progress.note_sent(Sent {
                heard_at,
                running_time: Span::from_nanos(horizon),
                length: Span::of_frames(period as i64, rate),
            });
        }
        self.writer.pump(buffer);
        self.player.refresh(|| Some(self.schedule));
        self.player.render(samples, due);
        // Resampling or a fade does not make 16 bits of music worth 24 on the air.
        if self.horizon.is_none_or(|time| time >= self.is_fine_until) && self.is_coarse {
            pcm::round_to_16_bits(samples, &mut self.random);
        }
        self.frame += period as i64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::playout::Stamp;

    fn pace() -> Option<Pace> {
        Some(Pace {
            clock: ClockEstimate::exact(PipelineTime::default()),
            is_local: true,
        })
    }

    /// One that has been given half a second of a level, for the start.
    fn broadcast(rate: f64, bits: u32) -> Broadcast {
        let mut broadcast = Broadcast::new(48_000, LocalTime::default(), Budget(Span::SECOND));
        broadcast.play(PipelineTime::default() + Span::SECOND);
        let chunk = Chunk {
            samples: vec![0.25; rate as usize],
            rate,
            stamp: Some(Stamp { pts: 0, time: 0 }),
            discont: true,
            baked: Default::default(),
        };
        broadcast.accept(chunk, bits);
        broadcast
    }

    #[test]
    fn resampled_music_keeps_the_depth_that_it_came_with() {
        for bits in [16, 24] {
            let (_, samples) = broadcast(44_100.0, bits).next_burst(pace(), LocalTime::default());
            assert!((samples[5000] - 0.25).abs() < 1e-4);
            assert_eq!(pcm::fits_16_bits(&samples), bits == 16);
        }
    }

    #[test]
    fn a_short_stall_is_caught_up_and_a_long_one_skipped() {
        let mut broadcast = broadcast(48_000.0, 16);
        let mut first_at = |seconds| {
            broadcast
                .next_burst(pace(), LocalTime::from_seconds(seconds))
                .0
        };
        assert_eq!(
            [first_at(0.9), first_at(0.9), first_at(15.08)],
            [0, 4800, 15 * 48_000]
        );
    }
}
