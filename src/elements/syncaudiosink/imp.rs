use std::io::ErrorKind;
use std::sync::{Condvar, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_audio::subclass::prelude::*;
use gst_base::prelude::*;
use once_cell::sync::Lazy;

use super::channel::{Channel, Child};
use super::properties::{self, Settings};
use super::pull::Puller;
use super::session::Session;
use super::supervisor::Watch;
use super::transport::Transport;
use super::{caps, raw};
use crate::device;
use crate::elements::common::audio;
use crate::elements::common::element::{self, AUTHOR, checked};
use crate::elements::common::input::{Input, Segment};
use crate::elements::common::line_clock::LineClock;
use crate::playout::Report;
use crate::playout::device::Device;
use crate::system::worker::Worker;

pub(super) static CAT: Lazy<gst::DebugCategory> = Lazy::new(|| {
    gst::DebugCategory::new(
        "syncaudiosink",
        gst::DebugColorFlags::empty(),
        Some("Exact audio sink"),
    )
});

/// A rate that holds all that can be heard.
const FULL_RATE: u32 = 44_100;

#[derive(Default)]
pub(super) struct State {
    /// Open but not running; while it runs, the session has it.
    device: Option<Box<dyn Device>>,
    device_caps: Option<gst::Caps>,
    pub session: Option<Session>,
    /// Of the session before, and the running time at which its audio ended.
    pub last_report: Report,
    last_end: i64,
    /// For each channel of the device, the stream's.
    pub route: Vec<usize>,
    pub channels: Vec<Child>,
    /// Absent when upstream counts in bytes.
    pub segment: Option<Segment>,
    pub transport: Transport,
    /// Whether the base class wants the streaming thread back.
    pub unlocked: bool,
}

/// Locks are taken in the order `input`, `state`, `settings`. None of them is the device thread's.
pub struct SyncAudioSink {
    pub(super) settings: Mutex<Settings>,
    pub(super) state: Mutex<State>,
    pub(super) input: Mutex<Option<Input>>,
    pub(super) unlocking: Condvar,
    pub(super) fault_reported: Mutex<bool>,
    pub(super) clock: LineClock,
    pub(super) supervisor: Worker,
    pub(super) puller: Puller,
}

impl SyncAudioSink {
    pub(super) fn open(&self) -> bool {
        let name = self.settings.lock().unwrap().device.clone();
        let error = match device::open(&name) {
            Ok(device) => {
                let mut state = self.state.lock().unwrap();
                state.device_caps = Some(caps::from_capabilities(&device.capabilities()));
                state.device = Some(device);
                return true;
            }
            Err(error) => error,
        };
        let (code, advice) = match error.kind() {
            ErrorKind::ResourceBusy => (gst::ResourceError::Busy, "close the program that uses it"),
            ErrorKind::PermissionDenied => {
                (gst::ResourceError::NotAuthorized, "join the group 'audio'")
            }
            _ => (
                gst::ResourceError::OpenWrite,
                "'audiosync devices' lists those there are",
            ),
        };
        gst::element_imp_error!(
            self,
            code,
            ("Cannot open audio device '{name}': {error}; {advice}")
        );
        false
    }

    pub(super) fn close(&self) -> bool {
        let mut state = self.state.lock().unwrap();
        (state.device, state.device_caps) = (None, None);
        true
    }

    pub(super) fn acquire(&self, caps: &gst::Caps, buffer_time: f64, latency_time: f64) -> bool {
        let Ok(info) = gst_audio::AudioInfo::from_caps(caps) else {
            return false;
        };
        let mut device = self.state.lock().unwrap().device.take();
        match Session::start(
            &mut device,
            &info,
            (buffer_time, latency_time),
            self.clock.estimate(),
        ) {
            Ok(mut session) => {
                let exchange = session.exchange.clone();
                self.clock.follow(Some(Box::new(move || {
                    exchange.report.lock().unwrap().card_clock
                })));
                *self.fault_reported.lock().unwrap() = false;
                self.change(|state| {
                    state.transport.flushed = 0;
                    state.transport.device_latency = session.seconds(session.setup.format.buffer);
                    session.writer.next_time = state.last_end;
                    state.session = Some(session);
                });
                true
            }
            Err(why) => {
                self.state.lock().unwrap().device = device;
                let name = self.settings.lock().unwrap().device.clone();
                gst::element_imp_error!(
                    self,
                    gst::ResourceError::Settings,
                    ("Cannot set up audio device '{name}': {why}"),
                    ["{caps}"]
                );
                false
            }
        }
    }

    pub(super) fn release(&self) -> bool {
        let session = self.state.lock().unwrap().session.take();
        if let Some(session) = session {
            self.clock.follow(None);
            let last = (session.report(), session.writer.next_time);
            let device = session.stop();
            let state = &mut *self.state.lock().unwrap();
            ((state.last_report, state.last_end), state.device) = (last, device);
        }
        true
    }

    /// Whether the running device can go on with a new format, which leaves no gap.
    ///
    /// By its own clock the card is set up anew instead: the clock waits, and no bit changes.
    fn can_continue(&self, info: &gst_audio::AudioInfo) -> bool {
        let state = self.state.lock().unwrap();
        state.session.as_ref().is_some_and(|session| {
            let format = session.setup.format;
            let same = (format.sample, format.rate, format.channels)
                == (info.format(), info.rate(), info.channels() as usize);
            let mid_stream =
                self.other_clock().is_some() && session.writer.end() > state.transport.flushed;
            let keeps_the_treble = format.rate >= info.rate().min(FULL_RATE);
            same || (mid_stream && keeps_the_treble && caps::route(info, &session.setup).is_some())
        })
    }

    /// Gives the sink one child for each of `count` channels.
    fn set_channels(&self, count: usize) {
        let sink = self.obj();
        while let Some(gone) = self.change(|state| {
            (state.channels.len() > count)
                .then(|| state.channels.pop())
                .flatten()
        }) {
            sink.child_removed(&*gone, &gone.name());
        }
        for number in self.children_count() as usize..count {
            let channel = Child::new(&sink, number);

            let added = channel.clone();
            self.change(|state| state.channels.push(channel));
            sink.child_added(&added, &added.name());
        }
    }

    fn finish_stream(&self) -> bool {
        if self.drain().and_then(|_| self.wait_for_last_gap()).is_err() {
            return false;
        }
        let nothing_played = self
            .state
            .lock()
            .unwrap()
            .session
            .as_ref()
            .is_some_and(|session| {
                let late = session.report().counts.late_frames;
                late > 0 && late - session.writer.late_frames >= session.writer.end()
            });
        if nothing_played {
            self.warn_of_late_audio();
        }
        true
    }
}

#[glib::object_subclass]
impl ObjectSubclass for SyncAudioSink {
    const NAME: &'static str = "GstSyncAudioSink";
    type Type = super::SyncAudioSink;
    type ParentType = gst_audio::AudioBaseSink;
    type Interfaces = (gst::ChildProxy, gst_audio::StreamVolume);

    fn new() -> Self {
        Self {
            settings: Mutex::default(),
            state: Mutex::default(),
            input: Mutex::default(),
            unlocking: Condvar::new(),
            fault_reported: Mutex::default(),
            clock: LineClock::new("GstSyncAudioSinkClock"),
            supervisor: Worker::default(),
            puller: Puller::default(),
        }
    }

    fn class_init(class: &mut Self::Class) {
        raw::install_ring(class);
    }
}

impl ObjectImpl for SyncAudioSink {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(properties::specs);
        &PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        let mut settings = self.settings.lock().unwrap();
        match pspec.name() {
            "device" => {
                settings.device =
                    checked::<Option<String>>(value).unwrap_or(Settings::default().device)
            }
            "volume" => settings.volume = checked(value),
            "mute" => settings.mute = checked(value),
            "ts-offset" => self.obj().set_ts_offset(checked(value)),
            "statistics-interval" => settings.statistics_interval = checked(value),
            _ => unreachable!("GObject checks the name"),
        }
        drop(settings);
        self.publish();
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        let settings = self.settings.lock().unwrap().clone();
        match pspec.name() {
            "device" => settings.device.into(),
            "volume" => settings.volume.into(),
            "mute" => settings.mute.into(),
            "ts-offset" => self.obj().ts_offset().into(),
            "statistics" => self.statistics().into(),
            "statistics-interval" => settings.statistics_interval.into(),
            _ => unreachable!("GObject checks the name"),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        // The ring is the allowance for slow processing.
        self.obj().set_processing_deadline(gst::ClockTime::ZERO);
        self.install_pull_functions();
        self.obj()
            .connect_render_delay_notify(|sink| sink.imp().publish());
    }

    fn dispose(&self) {
        self.state.lock().unwrap().channels.clear();
    }
}

impl GstObjectImpl for SyncAudioSink {}

impl ChildProxyImpl for SyncAudioSink {
    fn children_count(&self) -> u32 {
        self.state.lock().unwrap().channels.len() as u32
    }

    fn child_by_index(&self, index: u32) -> Option<glib::Object> {
        self.state
            .lock()
            .unwrap()
            .channels
            .get(index as usize)
            .map(|child| Channel::clone(child).upcast())
    }
}

impl ElementImpl for SyncAudioSink {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "Exact audio sink",
                "Sink/Audio",
                "Plays every sample at its exact time on an ALSA device",
                AUTHOR,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<[gst::PadTemplate; 1]> = Lazy::new(|| {
            [element::pad_template(
                "sink",
                gst::PadDirection::Sink,
                &audio::playback_caps(),
            )]
        });
        &*TEMPLATES
    }

    fn provide_clock(&self) -> Option<gst::Clock> {
        // The base class knows when there is one to provide, but its own reads a segment ahead.
        self.parent_provide_clock()
            .map(|_| self.clock.clone().upcast())
    }

    fn send_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Seek(seek) if self.puller.is_active() => self.seek_pulled(seek),
            gst::EventView::Latency(_) => {
                let sent = self.parent_send_event(event);
                self.change(|state| state.transport.latency_configured = true);
                sent
            }
            _ => self.parent_send_event(event),
        }
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        let pulled = self.puller.is_active();
        match query.view_mut() {
            gst::QueryViewMut::Latency(answer) => self
                .latency_range()
                .map(|(live, _, min, max)| answer.set(live, min, max))
                .is_some(),
            gst::QueryViewMut::Duration(answer)
                if pulled && answer.format() == gst::Format::Time =>
            {
                answer.set(self.pulled_duration());
                true
            }
            gst::QueryViewMut::Seeking(answer)
                if pulled && answer.format() == gst::Format::Time =>
            {
                answer.set(true, gst::ClockTime::ZERO, self.pulled_duration());
                true
            }
            _ => ElementImplExt::parent_query(self, query),
        }
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        match transition {
            gst::StateChange::ReadyToPaused => {
                self.change(|state| {
                    (state.transport, state.segment, state.last_end) = Default::default()
                });
                self.flush();
                let (sink, mut watch) = (self.obj().downgrade(), Watch::default());
                let round = move || {
                    sink.upgrade()?
                        .imp()
                        .catch_panic(|| None, |imp| Some(imp.supervise(&mut watch)))
                };
                self.supervisor
                    .start("syncaudio-watch", round)
                    .map_err(|_| gst::StateChangeError)?;
            }
            gst::StateChange::PausedToPlaying => self.set_playing(true),
            gst::StateChange::PlayingToPaused => self.set_playing(false),
            gst::StateChange::PausedToReady => {
                self.post_message(
                    gst::message::ClockLost::builder(self.clock.upcast_ref())
                        .src(&*self.obj())
                        .build(),
                );
            }
            _ => {}
        }
        let result = self.parent_change_state(transition);
        if transition.next() <= gst::State::Ready
            || (transition == gst::StateChange::ReadyToPaused && result.is_err())
        {
            // It may be in a handler of one of its messages, which may wait for this state change.
            self.supervisor.dismiss();
            *self.input.lock().unwrap() = None;
            self.state.lock().unwrap().transport = Transport::default();
        }
        result
    }
}

impl BaseSinkImpl for SyncAudioSink {
    fn caps(&self, filter: Option<&gst::Caps>) -> Option<gst::Caps> {
        let caps = self
            .state
            .lock()
            .unwrap()
            .device_caps
            .clone()
            .unwrap_or_else(audio::playback_caps);
        Some(filter.map_or(caps.clone(), |filter| {
            filter.intersect_with_mode(&caps, gst::CapsIntersectMode::First)
        }))
    }

    fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        let info = gst_audio::AudioInfo::from_caps(caps)?;
        if !self.can_continue(&info) {
            // A flush ends the wait, and empties the ring just as well.
            let _ = self.drain();
            self.parent_set_caps(caps)?;
        }
        self.set_channels(info.channels() as usize);
        let route = self.change(|state| {
            state.route = caps::route(&info, &state.session.as_ref()?.setup)?;
            Some(state.route.clone())
        });
        let route = route
            .ok_or_else(|| gst::loggable_error!(CAT, "The device is not set up for {caps}"))?;
        *self.input.lock().unwrap() = Some(Input::new(info, route));
        Ok(())
    }

    fn render(&self, buffer: &gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.play(buffer)
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        // Lets an element upstream, such as lighthousesync, ask how the sink is doing.
        match query
            .structure()
            .filter(|asked| asked.name() == "syncaudiosink")
        {
            Some(_) => {
                let answer = query.structure_mut();
                self.statistics()
                    .iter()
                    .for_each(|(name, value)| answer.set_value(name, value.clone()));
                true
            }
            None => BaseSinkImplExt::parent_query(self, query),
        }
    }

    fn event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Segment(segment) => {
                self.state.lock().unwrap().segment = segment.segment().downcast_ref().cloned();
            }
            // The base class waits until the gap is heard, when what follows it is already late.
            gst::EventView::Gap(gap) if self.input.lock().unwrap().is_some() => {
                return self.pass_gap(gap).is_ok();
            }
            gst::EventView::FlushStart(_) => self.flush(),
            gst::EventView::FlushStop(_) => {
                // A buffer may have slipped in since the flush started.
                self.flush();
                self.input.lock().unwrap().iter_mut().for_each(Input::flush);
            }
            gst::EventView::Eos(_) if !self.finish_stream() => return false,
            _ => {}
        }
        self.parent_event(event)
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        self.state.lock().unwrap().unlocked = true;
        self.unlocking.notify_all();
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        self.state.lock().unwrap().unlocked = false;
        Ok(())
    }
}

impl AudioBaseSinkImpl for SyncAudioSink {}
