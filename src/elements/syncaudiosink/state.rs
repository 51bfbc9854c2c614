//! What the sink's threads share: the device or its session, the stream, and what follows from them.

use std::io;

use super::caps;
use super::channel::Child;
use super::presence::{News, Presence};
use super::session::Session;
use super::steadiness::Steadiness;
use super::transport::Transport;
use crate::dsp::sinc;
use crate::elements::common::group_sound::{Applied, GroupSound};
use crate::elements::common::input::{Route, Segment};
use crate::playout::Report;
use crate::playout::device::{Device, Quirk};
use crate::system::monotonic;
use crate::timing::{LocalTime, Span, nanoseconds};

/// Longer than the custodian takes from one look at the ring to the next.
const LEAST_IDLE: Span = Span::SECOND;
/// Frames.
const LARGEST_BITE: usize = 8192;

#[derive(Default)]
pub struct State {
    /// Open but not running; while it runs, the session has it.
    pub device: Option<Box<dyn Device>>,
    /// As it was when the device was opened.
    pub device_name: String,
    /// Unless it is open, a stand-in takes its place.
    pub presence: Presence,
    pub news: Vec<News>,
    /// What the device has been set up anew for, until the application has been told.
    pub quirks: Vec<Quirk>,
    pub steadiness: Steadiness,
    /// When there was last something to play, and the ring's index after it.
    pub last_sound: LocalTime,
    pub sound_end: u64,
    pub device_caps: Option<gst::Caps>,
    pub session: Option<Session>,
    /// Of the session before, and the running time at which its audio ended.
    pub last_report: Report,
    pub last_end: i64,
    pub stream: Option<gst_audio::AudioInfo>,
    pub route: Route,
    pub channels: Vec<Child>,
    /// What a group's speaker upstream has handed over, and what of it the coming audio has already.
    pub group_sound: GroupSound,
    pub applied: Applied,
    /// How much later than its timestamps that speaker wants the audio.
    pub group_shift: Span,
    /// Absent when upstream counts in bytes.
    pub segment: Option<Segment>,
    pub transport: Transport,
    pub is_pulling: bool,
    /// Whether the base class wants the streaming thread back.
    pub unlocked: bool,
}

impl State {
    /// The running time before which audio is too late, once the device thread knows it.
    pub fn horizon(&self) -> Option<i64> {
        let session = self.session.as_ref()?;
        let report = session.report();
        let horizon = report
            .horizon
            .filter(|_| report.starts == self.transport.starts)?;
        Some((horizon - session.exchange.schedule.lock().unwrap().zero).nanos())
    }

    /// What the ring, the resampler and the device add to upstream's latency.
    pub fn own_latency(&self) -> Option<Span> {
        let session = self.session.as_ref()?;
        Some(session.span(session.ring() + sinc::LOOKAHEAD) + self.transport.device_latency)
    }

    /// Fills the ring, when pulling only with what the device is about to need. Returns whether
    /// nothing waits any more.
    pub fn pump(&mut self) -> bool {
        let Some(session) = &mut self.session else {
            return true;
        };
        let frames = if self.is_pulling {
            2 * session.segment()
        } else if self.transport.upstream_live {
            // Live audio comes a whole ring ahead, and must not wait for the device's next bite.
            session.ring() + session.setup.format.buffer
        } else {
            session.ring()
        };
        // A sound server may take larger bites than it did at first.
        let format = session.setup.format;
        let measured = self.transport.device_latency.frames(format.rate) as usize;
        let larger = measured.saturating_sub(format.buffer + format.period);
        let is_done = session.writer.pump(frames + larger.min(LARGEST_BITE));
        if session.writer.queued() > 0 {
            session.stir();
        }
        is_done
    }

    /// Finds the way from the stream's channels to the ring's.
    pub fn reroute(&mut self) {
        if let Some((stream, session)) = self.stream.as_ref().zip(self.session.as_ref()) {
            self.route = caps::route(stream, &session.setup);
            // A device that came late may want them on channels that the ring lacks.
            if self.route.len() > session.channels {
                self.route.retain(Option::is_some);
            }
            self.route.resize(session.channels, None);
        }
    }

    /// Whether the stream is stereo, on the ring's first two channels.
    pub fn plays_stereo(&self) -> bool {
        self.stream.as_ref().is_some_and(|own| own.channels() == 2)
            && self.route.starts_with(&[Some(0), Some(1)])
    }

    /// Whether there is sound in the ring, or was within `idle_timeout`.
    pub fn needs_device(&mut self, idle_timeout: u64) -> bool {
        let is_unheard =
            |session: &Session| session.writer.taken().max(self.transport.flushed) < self.sound_end;
        if self.session.as_ref().is_some_and(is_unheard) {
            self.last_sound = monotonic::now();
        }
        let silence = monotonic::now() - self.last_sound - self.transport.device_latency;
        idle_timeout == 0 || silence < LEAST_IDLE || (silence.nanos() as u64) < idle_timeout
    }

    /// Whether it has let go of its device, and is given no audio.
    pub fn is_dozing(&self) -> bool {
        self.presence == Presence::Idle && self.session.as_ref().is_some_and(Session::is_dozing)
    }

    pub fn lose_device(&mut self, why: &io::Error) {
        self.presence = Presence::Lost;
        self.news.push(News {
            presence: self.presence,
            cause: Some(format!("cannot be opened: {why}")),
        });
    }

    pub fn statistics(&self) -> gst::Structure {
        let session = self.session.as_ref();
        let report = session.map_or(self.last_report, Session::report);
        let access = session.map(|session| if session.setup.mmap { "mmap" } else { "write" });
        let blind_spot = session.map_or(Span::ZERO, |session| session.setup.blind_spot);
        let open = session.filter(|_| self.presence == Presence::Open);
        let queued = session.map(|session| session.span(session.writer.queued()));
        gst::Structure::builder("syncaudiosink")
            .field("timing-error", nanoseconds(report.error))
            .field(
                "uncertainty",
                (nanoseconds(report.uncertainty) + blind_spot.nanos()) as u64,
            )
            .field("ppm", report.ppm)
            .field("underruns", report.counts.underruns)
            .field("jumps", report.counts.jumps)
            .field("late-frames", report.counts.late_frames)
            .field("resampling", report.resampling)
            .field("access", access.unwrap_or("none"))
            .field(
                "backend",
                session.map_or("none", |session| session.setup.backend),
            )
            .field(
                "device-rate",
                open.map_or(0, |session| session.setup.format.rate),
            )
            .field(
                "device-period",
                open.map_or(0, |session| {
                    session.span(session.setup.format.period).nanos() as u64
                }),
            )
            .field("device-state", self.presence.name())
            .field("steadiness", self.steadiness.name())
            .field("scheduling", if self.is_pulling { "pull" } else { "push" })
            .field("realtime", session.is_some_and(Session::is_realtime))
            .field("queued", queued.unwrap_or_default().nanos() as u64)
            .field(
                "latency",
                self.own_latency().unwrap_or_default().nanos() as u64,
            )
            .build()
    }
}
