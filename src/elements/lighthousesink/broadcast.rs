//! Turns what the pipeline plays into one unbroken stream on the group's clock, with silence
//! wherever it plays nothing. It has no thread or clock of its own.

use super::progress::{Progress, Sent};
use crate::playout::device::Format;
use crate::playout::{self, Chunk, Due, Grid, Player, Schedule, Writer};
use crate::stream::CHANNELS;
use crate::timing::{ClockEstimate, LocalTime, PipelineTime, Span};

const PERIODS_A_SECOND: u32 = 50;
/// How long before it is sent the sink wants audio: the allowance for slow processing upstream.
pub const LEAD: Span = Span::from_millis(200);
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
    /// When frame zero is sent, and how much later each frame is heard.
    zero: LocalTime,
    latency: Span,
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
    pub progress: Progress,
}

impl Broadcast {
    pub fn new(rate: u32, zero: LocalTime, latency: Span) -> Self {
        let format = Format {
            sample: gst_audio::AudioFormat::S24le,
            rate,
            channels: CHANNELS,
            period: (rate / PERIODS_A_SECOND) as usize,
            buffer: rate as usize,
        };
        let (writer, player) = playout::pair(&format);
        Self {
            format,
            zero,
            latency,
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
        self.progress.flush();
    }

    pub fn accept(&mut self, chunk: Chunk) {
        self.writer.accept(chunk, self.horizon);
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

    /// When the next period is to be sent.
    pub fn next_due(&self) -> LocalTime {
        self.zero + Span::of_frames(self.frame, self.format.rate)
    }

    /// The number of its first frame, and its samples.
    pub fn next_period(&mut self, pace: Option<Pace>) -> (i64, Vec<f64>) {
        let Format {
            rate,
            period,
            channels,
            buffer,
            ..
        } = self.format;
        let heard_at = self.next_due() + self.latency;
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
        let mut samples = vec![0.0; period * channels];
        self.player.render(&mut samples, due);
        let first = self.frame;
        self.frame += period as i64;
        (first, samples)
    }
}
