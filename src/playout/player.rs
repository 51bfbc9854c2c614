//! Reads the ring at the position that is due: slews small errors, and fades over large ones.

use super::device::Format;
use super::exchange::{Counts, Schedule};
use super::gain::Fader;
use super::ring::{Anchor, Outlet};
use crate::dsp::sinc::{MAX_STEP, TAPS};
use crate::dsp::smooth_step;
use crate::timing::{Follower, Span, Uncertainty, seconds};

/// The most frames that are made at one speed.
pub const BLOCK: usize = 256;
/// Seconds of error beyond which slewing would take too long.
const MAX_SLEWED: f64 = 2e-3;
const FADE: f64 = 8e-3;
/// Seconds that audio must have lasted to be faded when the ring runs dry. Less is a sound of its own.
const LASTING: f64 = 0.1;
/// Against the nominal speed.
const SLOWEST: f64 = 0.95;
const FASTEST: f64 = 1.05;
const WINDOW: usize = BLOCK * 9 / 8 + MAX_STEP * TAPS;
/// Frames of error that are only the rounding of nanoseconds.
const ROUNDING: f64 = 2e-3;

/// How the output's frames lie against the audio's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grid {
    /// They count by different clocks, so the audio is resampled.
    Drifting,
    /// They count by one clock. Audio passes unchanged if its frames fall on the output's.
    Steady,
    /// The same, and audio is moved by up to half a frame so that they do.
    Snapping,
}

/// When the next frame for the device will be heard.
#[derive(Clone, Copy, Debug)]
pub struct Due {
    /// Running time in nanoseconds, to which `seconds` adds.
    pub origin: i64,
    pub seconds: f64,
    /// Seconds of running time for each frame of the device.
    pub step: f64,
    pub uncertainty: Uncertainty,
    pub grid: Grid,
}

impl Due {
    pub fn after(self, frames: usize) -> Self {
        Self {
            seconds: self.seconds + frames as f64 * self.step,
            ..self
        }
    }

    fn position(&self, anchor: &Anchor) -> f64 {
        anchor.index as f64
            + (seconds(self.origin.saturating_sub(anchor.time)) + self.seconds) / anchor.step
    }

    /// Against the nominal speed of `ratio` frames of the ring for each of the output.
    fn speed(&self, anchor: &Anchor, ratio: f64) -> f64 {
        (self.step / anchor.step / ratio).clamp(SLOWEST, FASTEST)
    }
}

/// Audio that is being played.
struct Voice {
    position: f64,
    /// Frames of the ring for each of the output.
    speed: f64,
    follower: Follower,
    /// What puts the run on the card's own frames, when that is the clock.
    snap: f64,
    /// From 0 to 1.
    fade: f64,
    leaving: bool,
    /// Whether the fade goes down. A fade-in is completed first, as turning round would click.
    falling: bool,
}

pub struct Player {
    outlet: Outlet,
    channels: usize,
    rate: f64,
    /// Seconds over which audio fades when the ring is about to run dry.
    dry_fade: f64,
    /// The timing of the run that is being read, and where that run starts.
    run: Option<(Anchor, u64)>,
    /// The run's frames just before `outlet.taken`, with the live volume applied.
    window: Vec<f64>,
    fader: Fader,
    voice: Option<Voice>,
    /// Frames before this position have been played or dropped, and are never played again.
    spent: f64,
    /// Whether the last voice left for a jump, so that the next one fades in whatever the clock.
    faded_out: bool,
    schedule: Schedule,
    /// One channel, before and after resampling.
    track: Vec<f32>,
    resampled: Vec<f32>,
    pub error: f64,
    pub resampling: bool,
    pub counts: Counts,
}

/// Short enough for a small ring to have it to spare.
fn dry_fade(output: &Format) -> f64 {
    FADE.min(0.5 * output.period as f64 / f64::from(output.rate))
}

impl Player {
    pub fn new(outlet: Outlet, format: &Format) -> Self {
        Self {
            outlet,
            channels: format.channels,
            rate: format.rate.into(),
            dry_fade: dry_fade(format),
            run: None,
            window: Vec::with_capacity(WINDOW * format.channels),
            fader: Fader::new(format.channels),
            voice: None,
            spent: 0.0,
            faded_out: false,
            schedule: Schedule::default(),
            track: Vec::with_capacity(WINDOW),
            resampled: vec![0.0; BLOCK],
            error: 0.0,
            resampling: false,
            counts: Counts::default(),
        }
    }

    pub fn channels(&self) -> usize {
        self.channels
    }

    /// The output now runs with this rate and period.
    pub fn follow_output(&mut self, output: &Format) {
        self.interrupt();
        self.rate = output.rate.into();
        self.dry_fade = dry_fade(output);
    }

    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    /// Takes in new audio together with the schedule that `fetch` gives, or neither.
    pub fn refresh(&mut self, fetch: impl FnOnce() -> Option<Schedule>) {
        let written = self.outlet.written();
        let Some(schedule) = fetch() else {
            return;
        };
        if let Some(voice) = &mut self.voice {
            voice.leaving |= schedule.starts != self.schedule.starts;
            if schedule.zero != self.schedule.zero {
                voice.follower.hurry();
            }
        }
        self.fader.set(schedule.gains, self.is_sounding());
        self.schedule = schedule;
        self.outlet.visible = written;
    }

    /// The device lost what it had, so there is nothing to fade from.
    pub fn interrupt(&mut self) {
        self.voice = None;
    }

    /// Frames of the ring before this one have gone to the device, or been dropped.
    pub fn spent(&self) -> u64 {
        (self.spent.max(0.0) as u64).min(self.outlet.taken)
    }

    pub fn is_sounding(&self) -> bool {
        self.voice.is_some()
    }

    /// Whether nothing is playing or waiting to.
    pub fn is_empty(&mut self) -> bool {
        self.voice.is_none() && self.find_run().is_none()
    }

    /// How many frames can be made before the ring runs dry, if audio is playing.
    pub fn supply(&self) -> Option<usize> {
        let voice = self.voice.as_ref().filter(|voice| !voice.leaving)?;
        let (anchor, _) = self.run?;
        let spare = (self.dry_fade * anchor.rate).max(anchor.sinc.lookahead() as f64) + 2.0;
        let frames = self.outlet.visible as f64 - voice.position - spare;
        Some((frames / FASTEST * self.rate / anchor.rate) as usize)
    }

    /// Seconds by which the next audio would be late, if there is some and it has not started.
    pub fn lateness(&mut self, due: &Due) -> Option<f64> {
        if self.voice.is_some() {
            return None;
        }
        let (anchor, start) = self.find_run()?;
        Some((due.position(&anchor) - self.spent.ceil().max(start as f64)) * anchor.step)
    }

    /// Does now what the next rendering would begin with.
    pub fn drop_late(&mut self, due: Option<&Due>) {
        if self.voice.is_none() {
            self.wait(due);
        }
    }

    /// Fills `output`. Without `due`, the time is unknown.
    pub fn render(&mut self, mut output: &mut [f64], mut due: Option<Due>) {
        while !output.is_empty() {
            let frames = match self.voice.take() {
                Some(voice) => self.play(voice, output, due.as_ref()),
                None => {
                    let wait = self.wait(due.as_ref()).min(output.len() / self.channels);
                    output[..wait * self.channels].fill(0.0);
                    wait
                }
            };
            output = &mut output[frames * self.channels..];
            due = due.map(|due| due.after(frames));
        }
    }

    /// Takes the run's frames before `end` from the ring, into the window if they are to be kept.
    fn advance(&mut self, end: u64, keep: bool) {
        while let Some((anchor, _)) = &mut self.run {
            let next = self.outlet.next_anchor();
            let stop = next.map_or(self.outlet.visible, |next| next.index).min(end);
            let kept = self.window.len();
            if keep {
                self.outlet
                    .take(stop, |part| self.window.extend_from_slice(part));
                self.fader
                    .apply(&mut self.window[kept..], anchor.rate, anchor.baked);
            } else if stop > self.outlet.taken {
                self.outlet.take(stop, |_| ());
                self.window.clear();
            }
            match next.filter(|next| next.joined && next.index < end) {
                Some(next) => *anchor = next,
                None => return,
            }
            self.outlet.pass_anchor();
        }
    }

    /// Whether the run's last frame has been taken, and another run follows.
    fn run_is_closed(&self) -> bool {
        (self.outlet.next_anchor())
            .is_some_and(|next| !next.joined && next.index <= self.outlet.taken)
    }

    /// Moves on to the first run that has frames left to play.
    fn find_run(&mut self) -> Option<(Anchor, u64)> {
        loop {
            if self
                .run
                .is_some_and(|(_, start)| start < self.schedule.flushed)
            {
                self.advance(self.schedule.flushed, false);
                self.spent = self.spent.max(self.outlet.taken as f64);
            }
            let exhausted = self.run.is_none() || self.spent >= self.outlet.taken as f64;
            match self.outlet.next_anchor() {
                Some(next) if exhausted && self.run_is_closed() => {
                    self.outlet.pass_anchor();
                    self.window.clear();
                    self.run = Some((next, next.index));
                    self.spent = next.index as f64 - next.sinc.lookahead() as f64;
                }
                _ => return self.run.filter(|_| self.spent < self.outlet.visible as f64),
            }
        }
    }

    /// Frames of silence before audio is due. If there are none, a voice has been started.
    fn wait(&mut self, due: Option<&Due>) -> usize {
        self.error = 0.0;
        self.resampling = false;
        while let Some((anchor, start)) = self.find_run() {
            let Some(due) = due.filter(|_| self.schedule.playing) else {
                break;
            };
            let exact = due.position(&anchor);
            let ratio = anchor.rate / self.rate;
            let speed = ratio * due.speed(&anchor, ratio);
            let snaps = match due.grid {
                _ if ratio != 1.0 => false,
                Grid::Drifting => false,
                Grid::Steady => (exact - exact.round()).abs() < ROUNDING,
                Grid::Snapping => true,
            };
            let position = if snaps { exact.round() } else { exact };
            if position < self.spent {
                return (((self.spent - position) / speed).ceil() as usize).max(1);
            }
            let lookback = (anchor.sinc.lookahead() - 1) as f64;
            self.advance((position - lookback).max(0.0) as u64, false);
            self.slide_window(&anchor, position, 1.0);
            let reached = position.min(self.outlet.taken as f64);
            self.counts.late_frames += (reached - self.spent.max(start as f64)).max(0.0) as u64;
            self.spent = reached;
            if position < self.outlet.taken as f64 {
                let whole = due.grid != Grid::Drifting
                    && !self.schedule.always_fades
                    && (speed - 1.0).abs() < 1e-9;
                self.voice = Some(Voice {
                    position,
                    speed,
                    follower: Follower::new(speed / ratio),
                    snap: position - exact,
                    fade: if position < start as f64 + 2.0 || (whole && !self.faded_out) {
                        1.0
                    } else {
                        0.0
                    },
                    leaving: false,
                    falling: false,
                });
                self.faded_out = false;
                return 0;
            }
        }
        usize::MAX
    }

    /// Makes the window cover what reading `span` frames from `position` takes.
    fn slide_window(&mut self, anchor: &Anchor, position: f64, span: f64) {
        let lookahead = anchor.sinc.lookahead() as f64;
        let held = self.window.len() / self.channels;
        let behind = position - (lookahead - 1.0) - (self.outlet.taken - held as u64) as f64;
        self.window
            .drain(..(behind.max(0.0) as usize).min(held) * self.channels);
        self.advance((position + span + lookahead + 1.0).max(0.0) as u64, true);
    }

    /// Sets the voice's speed for the next `frames`, or has it leave.
    fn steer(&mut self, voice: &mut Voice, anchor: &Anchor, due: &Due, frames: usize) {
        let target = due.position(anchor) + voice.snap;
        let ratio = anchor.rate / self.rate;
        let wanted = due.speed(anchor, ratio);
        let behind = target - voice.position;
        self.error = behind * anchor.step;
        if self.error.abs() > MAX_SLEWED + 4.0 * due.uncertainty.time {
            self.counts.jumps += 1;
            self.counts.last_jump = Span::from_seconds(self.error);
            voice.leaving = true;
            self.faded_out = true;
        } else if due.grid != Grid::Drifting
            && behind.abs() < ROUNDING
            && (target - target.round()).abs() < ROUNDING
            && (ratio * wanted - 1.0).abs() < 1e-9
        {
            voice.position = target.round();
            voice.speed = 1.0;
            voice.follower = Follower::new(1.0);
        } else {
            let speed = voice.follower.steer(
                self.error,
                wanted,
                due.uncertainty,
                frames as f64 / self.rate,
            );
            voice.speed = ratio * speed.clamp(SLOWEST, FASTEST);
        }
    }

    /// Plays up to the end of `output`, of the run or of the fade. Returns the number of frames.
    fn play(&mut self, mut voice: Voice, output: &mut [f64], due: Option<&Due>) -> usize {
        let Some((anchor, start)) = self.run else {
            return 0;
        };
        let block = (BLOCK as f64 * (self.rate / anchor.rate).min(1.0)) as usize;
        let mut frames = (output.len() / self.channels).min(block.max(1));
        match due.filter(|_| self.schedule.playing && !voice.leaving) {
            Some(due) => self.steer(&mut voice, &anchor, due, frames),
            None => voice.leaving = true,
        }
        let untouched =
            anchor.rate == self.rate && voice.speed == 1.0 && voice.position.fract() == 0.0;
        // Audio that passes bit for bit does so up to a pause or a seek, too.
        let is_exact = untouched && !self.schedule.always_fades;
        if voice.leaving && is_exact && voice.fade >= 1.0 && !self.faded_out {
            return 0;
        }
        voice.falling |= voice.leaving && voice.fade >= 1.0;
        let fade_step = if voice.falling { -1.0 } else { 1.0 } / (FADE * self.rate);
        if voice.falling {
            frames = frames.min((voice.fade / -fade_step).ceil() as usize);
        }
        self.slide_window(&anchor, voice.position, frames as f64 * voice.speed);
        // The last frame rings on, unless the next run needs the time.
        let end = self.outlet.taken
            + if untouched || self.run_is_closed() {
                0
            } else {
                anchor.sinc.lookahead() as u64
            };
        frames = frames.min(((end as f64 - voice.position) / voice.speed).ceil() as usize);
        if frames == 0 {
            self.faded_out |= voice.fade < 1.0 && !voice.falling;
            return 0;
        }

        let output = &mut output[..frames * self.channels];
        self.read(&anchor, &voice, untouched, output);
        let may_run_dry = !self.outlet.comes_to_rest()
            && self.outlet.next_anchor().is_none_or(|next| next.joined)
            && voice.position - start as f64 > LASTING * anchor.rate;
        // How far the fade may be up at a frame, so that it is down when the ring is empty.
        let ceiling = |frame: usize| {
            let left = self.outlet.visible as f64 - voice.position - frame as f64 * voice.speed;
            let share = left / (self.dry_fade * anchor.rate);
            if may_run_dry {
                share.clamp(0.0, 1.0)
            } else {
                1.0
            }
        };
        if voice.fade < 1.0 || voice.falling || ceiling(frames) < 1.0 {
            for (number, frame) in output.chunks_exact_mut(self.channels).enumerate() {
                voice.fade = (voice.fade + fade_step).clamp(0.0, ceiling(number));
                let gain = smooth_step(voice.fade);
                frame.iter_mut().for_each(|sample| *sample *= gain);
            }
        }
        voice.position += frames as f64 * voice.speed;
        self.spent = voice.position.min(self.outlet.taken as f64);
        self.resampling = !untouched;
        // Frames that arrive once their time has passed must not be joined on unfaded.
        let ran_dry = voice.position >= end as f64 && end > self.outlet.taken;
        self.voice = (!ran_dry).then_some(voice);
        frames
    }

    fn read(&mut self, anchor: &Anchor, voice: &Voice, untouched: bool, output: &mut [f64]) {
        let first = self.outlet.taken - (self.window.len() / self.channels) as u64;
        let start = voice.position - first as f64;
        if untouched {
            let (before, within) =
                output.split_at_mut((-start as usize * self.channels).min(output.len()));
            before.fill(0.0);
            within.copy_from_slice(&self.window[start as usize * self.channels..][..within.len()]);
            return;
        }
        let input = &mut self.track;
        let resampled = &mut self.resampled[..output.len() / self.channels];
        for channel in 0..self.channels {
            input.clear();
            input.extend(
                self.window
                    .chunks_exact(self.channels)
                    .map(|frame| frame[channel] as f32),
            );
            anchor.sinc.read(input, start, voice.speed, resampled);
            for (frame, &sample) in output.chunks_exact_mut(self.channels).zip(&*resampled) {
                frame[channel] = sample.into();
            }
        }
    }
}
