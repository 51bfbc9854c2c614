//! One turn of the device thread: read the card's position, and top up its buffer.

use std::sync::Arc;

use super::device::{Device, Fault, Format, Status};
use super::exchange::{Exchange, Report, Timebase};
use super::pace::PaceCheck;
use super::player::{BLOCK, Due, Grid, Player};
use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::timing::{
    CardTracker, ClockEstimate, Dating, Estimate, Line, LocalTime, Span, Uncertainty,
};

/// A device that makes no progress for this long is given up.
const GIVE_UP: Span = Span::from_secs(5);
const RETRY: Span = Span::from_millis(20);
/// Seconds.
const LONGEST_PAUSE: f64 = 0.025;
/// The longest that the card's clock waits for audio that is starting, beyond the device's buffer.
const MAX_HOLD: f64 = 1.0;

pub struct Engine {
    device: Box<dyn Device>,
    format: Format,
    player: Player,
    exchange: Arc<Exchange>,
    card: CardTracker,
    pace: PaceCheck,
    /// Frames since the device was started; `None` while it is not running.
    written: Option<u64>,
    /// The card's clock less the seconds played, once that is settled after a start.
    clock_offset: Option<f64>,
    card_clock: ClockEstimate,
    /// The `starts` for which the card's clock has waited.
    held_for: Option<u64>,
    /// A frame of the ring, and the device's frame by which it will have been heard.
    finishing: u64,
    finished_by: u64,
    last_progress: LocalTime,
    /// Whether audio is awaited, so that the next turn should come soon.
    hungry: bool,
    /// Whether there is neither audio nor anybody to hear it.
    is_unheard: bool,
    /// With the ring's channels, and with the device's.
    block: Vec<f64>,
    padded: Vec<f64>,
    random: Random,
    report: Report,
}

impl Engine {
    pub(super) fn new(
        device: Box<dyn Device>,
        format: Format,
        player: Player,
        exchange: Arc<Exchange>,
        card_clock: ClockEstimate,
    ) -> Self {
        Self {
            last_progress: device.now(),
            random: Random::new(device.now().seconds().to_bits()),
            block: vec![0.0; BLOCK * player.channels()],
            padded: vec![0.0; BLOCK * format.channels],
            device,
            format,
            player,
            exchange,
            card: CardTracker::new(format.rate),
            pace: PaceCheck::default(),
            written: None,
            hungry: false,
            is_unheard: false,
            clock_offset: None,
            card_clock,
            held_for: None,
            finishing: 0,
            finished_by: 0,
            report: Report::default(),
        }
    }

    /// Stops the device and hands it back.
    pub fn into_device(mut self) -> Box<dyn Device> {
        // One that has failed is stopped already.
        let _ = self.device.reset();
        self.device
    }

    /// For replacing the device or setting it up anew. [`Self::follow_device`] must come next.
    pub fn device(&mut self) -> &mut Box<dyn Device> {
        &mut self.device
    }

    /// Starts over with a device that is now set up for `format`.
    pub fn follow_device(&mut self, format: Format) {
        self.player.follow_output(&format);
        self.is_unheard = false;
        self.format = format;
        self.padded = vec![0.0; BLOCK * format.channels];
        self.card = CardTracker::new(format.rate);
        self.pace = PaceCheck::default();
        self.written = None;
        self.last_progress = self.device.now();
    }

    /// Returns the time to sleep before the next turn. Neither allocates nor waits.
    pub fn turn(&mut self) -> Result<Span, Fault> {
        self.player.refresh(|| {
            self.exchange
                .schedule
                .try_lock()
                .ok()
                .map(|schedule| *schedule)
        });
        let outcome = match self.written {
            Some(written) => self
                .top_up(written)
                .map_err(|fault| self.explain(fault, written)),
            None => self.restart(),
        };
        self.report.counts = self.player.counts;
        if let Ok(mut report) = self.exchange.report.try_lock() {
            *report = self.report;
        }
        let given_up = self.device.now() - self.last_progress > GIVE_UP;
        match outcome {
            Ok(()) if given_up => Err(Fault::Stalled),
            Ok(()) => Ok(self.pause()),
            // What was running gets one attempt, however long the machine was away.
            Err(Fault::Underrun | Fault::Suspended) if self.written.take().is_some() => {
                self.player.counts.underruns += 1;
                self.player.counts.last_starvation = self.device.now() - self.last_progress;
                self.last_progress = self.device.now();
                Ok(Span::ZERO)
            }
            Err(Fault::Underrun | Fault::Suspended) if !given_up => Ok(RETRY),
            Err(fault) => Err(fault),
        }
    }

    /// Tells an underrun that the device has caused from one that a late turn has.
    fn explain(&mut self, fault: Fault, written: u64) -> Fault {
        let quirk = (fault == Fault::Underrun).then(|| {
            self.pace
                .note_underrun(&self.format, written, self.device.now())
        });
        quirk.flatten().map_or(fault, Fault::Quirk)
    }

    /// Whether the next turn can wait until there is audio or another schedule.
    pub fn may_doze(&self) -> bool {
        self.is_unheard && self.report.finished == self.player.spent()
    }

    fn rate(&self) -> f64 {
        self.format.rate.into()
    }

    /// Readings come thickly while little is known, and never in step with the card's own steps.
    fn pause(&mut self) -> Span {
        // Waking costs more than the work, so it is done as seldom as is safe.
        let frames = if self.hungry {
            self.format.period / 2
        } else {
            self.format.buffer / 3
        };
        let steady = frames as f64 / self.rate();
        let learning = self.card.pause();
        Span::from_seconds(steady.min(learning).min(LONGEST_PAUSE) * self.random.between(0.8, 1.2))
    }

    /// The fewest frames that are left in the device while waiting for audio or for the time.
    fn reserve(&self) -> usize {
        (self.format.buffer / 2)
            .max(self.format.period * 3 / 2)
            .min(self.format.buffer)
    }

    fn restart(&mut self) -> Result<(), Fault> {
        self.player.interrupt();
        self.card.restart();
        self.pace.restart();
        self.report.knows_card = false;
        self.clock_offset = None;
        self.finished_by = 0;
        self.device.reset()?;
        // Sound servers do not start before their buffer is full.
        self.device
            .write(self.format.buffer, &mut |bytes| bytes.fill(0))?;
        self.device.start()?;
        self.written = Some(self.format.buffer as u64);
        Ok(())
    }

    fn top_up(&mut self, written: u64) -> Result<(), Fault> {
        let before = self.device.now();
        let status = self.device.status()?;
        let during = [before, self.device.now()];
        if let Some(quirk) = self.pace.note(&self.format, &status, written, during) {
            return Err(Fault::Quirk(quirk));
        }
        let position = (written as i64).saturating_sub(status.delay);
        self.card.update(status.time, position, status.dating);
        let card = self.card.estimate();
        self.report.knows_card = card.is_some();
        if let Some(card) = &card {
            self.hold_clock_for_start(card, written, status.room);
        }
        let mut due = card.and_then(|card| self.due(&card, written));

        // Silence, once written, takes the place of audio that may be about to come.
        let needed = (self.reserve() + status.room).saturating_sub(self.format.buffer);
        let supply = if card.is_some() {
            self.player.supply()
        } else {
            Some(0)
        };
        let frames = supply.map_or(status.room, |supply| supply.clamp(needed, status.room));
        // Audio that started before the clock has waited for it would lose its beginning.
        let may_start = !self.must_hold_clock();
        let format = self.format;
        let player = &mut self.player;
        let block = &mut self.block;
        let padded = &mut self.padded;
        let random = &mut self.random;
        self.is_unheard = player.is_empty() && card.is_some() && self.device.skip(frames);
        if self.is_unheard {
            due = due.map(|due| due.after(frames));
        } else {
            self.device.write(frames, &mut |bytes| {
                for part in bytes.chunks_mut(BLOCK * format.frame_size()) {
                    let frames = part.len() / format.frame_size();
                    let samples = &mut block[..frames * player.channels()];
                    player.render(samples, due.filter(|_| may_start));
                    let samples =
                        fit_channels(samples, &mut padded[..frames * format.channels], frames);
                    pcm::encode_dithered(format.sample, samples, part, random);
                    due = due.map(|due| due.after(frames));
                }
            })?;
        }
        self.written = Some(written + frames as u64);
        self.hungry = frames < status.room;
        if frames > 0 {
            self.last_progress = self.device.now();
        }
        if let Some(card) = card {
            self.update_report(&card, &status, due, written, frames);
        }
        Ok(())
    }

    /// When the device's frame `frame` is heard.
    fn due(&mut self, card: &Estimate, frame: u64) -> Option<Due> {
        let played = frame as f64 / self.rate();
        let rate = self.rate();
        // After a restart the clock goes on as if the card had never stopped.
        let offset = *self
            .clock_offset
            .get_or_insert(self.card_clock.since_origin.line.at(card.line.x) - card.line.y);
        self.card_clock.since_origin.line = Line {
            y: card.line.y + offset,
            ..card.line
        };
        let schedule = self.player.schedule();
        match schedule.timebase {
            Timebase::Card => Some(Due {
                origin: (self.card_clock.origin - schedule.zero).nanos(),
                seconds: played + offset,
                step: 1.0 / rate,
                uncertainty: Uncertainty::default(),
                grid: Grid::Snapping,
            }),
            Timebase::Other(clock) => {
                let origin = clock?.origin;
                let clock = clock?.since_origin;
                Some(Due {
                    origin: (origin - schedule.zero).nanos(),
                    seconds: clock.line.at(card.line.when(played)),
                    step: clock.line.slope / card.line.slope / rate,
                    uncertainty: card.uncertainty_with(&clock),
                    grid: Grid::Drifting,
                })
            }
        }
    }

    /// Whether the card's clock has yet to wait for the latest start.
    fn must_hold_clock(&self) -> bool {
        let schedule = self.player.schedule();
        schedule.timebase == Timebase::Card && self.held_for != Some(schedule.starts)
    }

    /// A pipeline starts "now", but the device's buffer is already spoken for. So that nothing is
    /// lost, the card's clock is set back by that much, which those who read it see as a short stop.
    fn hold_clock_for_start(&mut self, card: &Estimate, written: u64, room: usize) {
        let schedule = *self.player.schedule();
        if !schedule.playing || !self.must_hold_clock() {
            return;
        }
        let Some(late) = self
            .due(card, written)
            .and_then(|due| self.player.lateness(&due))
        else {
            return;
        };
        self.held_for = Some(schedule.starts);
        // Beyond this turn, so that upstream can fill the ring and other sinks can follow.
        let lead = (room + self.format.period + self.format.buffer / 3) as f64;
        let hold = if late > MAX_HOLD + self.format.buffer as f64 / self.rate() {
            0.0
        } else if late * self.rate() > -lead {
            late + lead / self.rate()
        } else {
            (late * self.rate()).rem_euclid(1.0) / self.rate()
        };
        self.clock_offset = self.clock_offset.map(|offset| offset - hold);
    }

    fn update_report(
        &mut self,
        card: &Estimate,
        status: &Status,
        due: Option<Due>,
        written: u64,
        frames: usize,
    ) {
        let schedule = self.player.schedule();
        let rate = self.rate();
        let played = card.line.at(self.device.now().seconds()) * rate;
        // The room was made as the card last moved, and the way is longest then.
        let played_then = match status.dating {
            Dating::Stamped { moved, .. } => card.line.at(moved.seconds()) * rate,
            _ if self.card.has_large_steps() => written as f64 - status.delay as f64,
            _ => card.line.at(status.time.seconds()) * rate,
        };
        if self.player.spent() != self.finishing {
            self.finishing = self.player.spent();
            self.finished_by = written + frames as u64;
        } else if played >= self.finished_by as f64 {
            self.report.finished = self.finishing;
        }
        let against = match schedule.timebase {
            Timebase::Other(Some(clock)) => clock.since_origin.line.slope,
            _ => 1.0,
        };
        let may_hold = self.must_hold_clock();
        self.hungry |= may_hold && schedule.playing;
        let clock_time = |due: Due| {
            schedule.zero + Span::from_nanos(due.origin) + Span::from_seconds(due.seconds)
        };
        self.report = Report {
            starts: schedule.starts,
            horizon: due
                .filter(|_| schedule.playing && !may_hold)
                .map(clock_time),
            card_clock: Some(self.card_clock),
            device_latency: ((written + status.room as u64) as f64 - played_then) / rate,
            error: self.player.error,
            uncertainty: due.map_or(0.0, |due| due.uncertainty.time),
            ppm: (card.line.slope / against - 1.0) * 1e6,
            resampling: self.player.resampling,
            ..self.report
        };
    }
}

/// `samples`, or `padded` with them in its first channels if it has another number of those.
fn fit_channels<'a>(samples: &'a mut [f64], padded: &'a mut [f64], frames: usize) -> &'a mut [f64] {
    if samples.len() == padded.len() {
        return samples;
    }
    padded.fill(0.0);
    let wide = padded.len() / frames;
    for (from, to) in samples
        .chunks(samples.len() / frames)
        .zip(padded.chunks_mut(wide))
    {
        std::iter::zip(from, to).for_each(|(from, to)| *to = *from);
    }
    padded
}
