use std::sync::Arc;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_audio::subclass::prelude::*;
use gst_base::prelude::*;
use once_cell::sync::Lazy;

use super::channel::{Channel, Child};
use super::custodian::Custodian;
use super::playback::{CAT, Playback};
use super::properties::{self, Settings};
use super::pull::Puller;
use super::render::Renderer;
use super::supervisor::Supervisor;
use super::{caps, head_start, raw};
use crate::elements::common::element::{self, AUTHOR, checked, guarded};
use crate::elements::common::group_sound::{self, Applied, GroupSound};
use crate::elements::common::input::Input;
use crate::elements::common::{audio, base_sink};
use crate::playout::device::FULL_RATE;
use crate::timing::Span;

pub struct SyncAudioSink {
    playback: Arc<Playback>,
    renderer: Renderer,
    puller: Arc<Puller>,
}

impl AsRef<Arc<Playback>> for SyncAudioSink {
    fn as_ref(&self) -> &Arc<Playback> {
        &self.playback
    }
}

impl raw::Preroll for SyncAudioSink {
    fn preroll(&self) {
        self.renderer.get_ready(&self.base());
    }
}

// SAFETY: the interface has no functions, only the properties `volume` and `mute`.
unsafe impl IsImplementable<SyncAudioSink> for gst_audio::StreamVolume {}

impl SyncAudioSink {
    fn base(&self) -> gst_base::BaseSink {
        self.obj().clone().upcast()
    }

    fn start_supervisor(&self) -> std::io::Result<()> {
        let sink = self.base().downgrade();
        let mut supervisor = Supervisor::new(self.playback.clone());
        self.playback.supervisor.start("syncaudio-watch", move || {
            let sink = sink.upgrade()?;
            guarded(&sink, || supervisor.round(&sink))
        })
    }

    /// It ends when the device is closed.
    fn start_custodian(&self) -> std::io::Result<()> {
        let sink = self.base().downgrade();
        let mut custodian = Custodian::new(self.playback.clone());
        self.playback.custodian.start("syncaudio-open", move || {
            let sink = sink.upgrade()?;
            guarded(&sink, || custodian.round(&sink))
        })
    }

    fn set_playing(&self, playing: bool) {
        self.playback.set_playing(&self.base(), playing);
        self.playback.supervisor.wake();
    }

    /// Whether the running device can go on with a new format, which leaves no gap.
    ///
    /// By its own clock the card is set up anew instead: the clock waits, and no bit changes.
    fn can_continue(&self, info: &gst_audio::AudioInfo) -> bool {
        let state = self.playback.state();
        state.session.as_ref().is_some_and(|session| {
            let format = session.setup.format;
            let wished = session.wish.format;
            let same = (wished.sample, wished.rate, wished.channels)
                == (info.format(), info.rate(), info.channels() as usize);
            let mid_stream = self.playback.other_clock(&self.base()).is_some()
                && session.writer.end() > state.transport.flushed;
            let keeps_the_treble = format.rate >= info.rate().min(FULL_RATE);
            let fits = info.channels() as usize <= format.channels
                && caps::route(info, &session.setup).len() <= session.channels;
            same || (mid_stream && keeps_the_treble && fits)
        })
    }

    /// Gives the sink one child for each of `count` channels.
    fn set_channels(&self, count: usize) {
        let sink = self.base();
        while self.children_count() as usize > count {
            if let Some(gone) = self.playback.change(&sink, |state| state.channels.pop()) {
                self.obj().child_removed(&*gone, &gone.name());
            }
        }
        for number in self.children_count() as usize..count {
            let channel = Child::new(&sink, number);
            channel.connect_notify(Some("volume"), |channel, _| {
                if let Some(sink) = channel.parent().and_downcast::<super::SyncAudioSink>() {
                    sink.imp().playback.publish(sink.upcast_ref());
                }
            });
            let added = channel.clone();
            self.playback
                .change(&sink, |state| state.channels.push(channel));
            self.obj().child_added(&added, &added.name());
        }
    }
}

#[glib::object_subclass]
impl ObjectSubclass for SyncAudioSink {
    const NAME: &'static str = "GstSyncAudioSink";
    type Type = super::SyncAudioSink;
    type ParentType = gst_audio::AudioBaseSink;
    type Interfaces = (gst::ChildProxy, gst_audio::StreamVolume);

    fn new() -> Self {
        let playback = Arc::new(Playback::new());
        Self {
            renderer: Renderer::new(playback.clone()),
            puller: Puller::new(playback.clone()),
            playback,
        }
    }

    fn class_init(class: &mut Self::Class) {
        raw::install_ring::<Self>(class);
        raw::install_preroll::<Self>(class);
        base_sink::remove_prepare::<Self>(class);
    }
}

impl ObjectImpl for SyncAudioSink {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(properties::specs);
        &PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        gst::log!(CAT, imp = self, "{} is now {value:?}", pspec.name());
        let mut settings = self.playback.settings.lock().unwrap();
        match pspec.name() {
            "device" => {
                settings.device =
                    checked::<Option<String>>(value).unwrap_or(Settings::default().device)
            }
            "volume" => settings.volume = checked(value),
            "mute" => settings.mute = checked(value),
            "reconnect" => settings.reconnect = checked(value),
            "idle-timeout" => settings.idle_timeout = checked(value),
            "keep-slow-device" => settings.keep_slow_device = checked(value),
            "ts-offset" => self.obj().set_ts_offset(checked(value)),
            "statistics-interval" => settings.statistics_interval = checked(value),
            _ => unreachable!("GObject checks the name"),
        }
        drop(settings);
        self.playback.publish(&self.base());
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        let settings = self.playback.settings.lock().unwrap().clone();
        match pspec.name() {
            "device" => settings.device.into(),
            "volume" => settings.volume.into(),
            "mute" => settings.mute.into(),
            "reconnect" => settings.reconnect.into(),
            "idle-timeout" => settings.idle_timeout.into(),
            "keep-slow-device" => settings.keep_slow_device.into(),
            "ts-offset" => self.obj().ts_offset().into(),
            "statistics" => self.playback.state().statistics().into(),
            "statistics-interval" => settings.statistics_interval.into(),
            _ => unreachable!("GObject checks the name"),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        // The ring is the allowance for slow processing.
        self.obj().set_processing_deadline(gst::ClockTime::ZERO);
        self.puller.install(&self.base());
        self.obj()
            .connect_render_delay_notify(|sink| sink.imp().playback.publish(sink.upcast_ref()));
    }

    fn dispose(&self) {
        self.playback.state().channels.clear();
    }
}

impl GstObjectImpl for SyncAudioSink {}

impl ChildProxyImpl for SyncAudioSink {
    fn children_count(&self) -> u32 {
        self.playback.state().channels.len() as u32
    }

    fn child_by_index(&self, index: u32) -> Option<glib::Object> {
        self.playback
            .state()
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
                "Plays every sample at its exact time through ALSA or PipeWire",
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
            .map(|_| self.playback.clock.clone().upcast())
    }

    fn send_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Seek(seek) if self.puller.is_active() => {
                self.puller.seek(&self.base(), seek)
            }
            gst::EventView::Latency(latency) => {
                gst::debug!(
                    CAT,
                    imp = self,
                    "The pipeline's latency is {}",
                    latency.latency()
                );
                let sent = self.parent_send_event(event);
                self.playback.change(&self.base(), |state| {
                    state.transport.latency_configured = true
                });
                sent
            }
            _ => self.parent_send_event(event),
        }
    }

    fn post_message(&self, message: gst::Message) -> bool {
        // The base class tells nobody else that a step begins or ends.
        match message.view() {
            gst::MessageView::StepStart(step) if step.flush() => {
                head_start::unwrap_start_time(&self.base());
                self.playback.state().transport.is_stepping = true;
                self.playback.flush(&self.base());
            }
            gst::MessageView::StepDone(_) => self.playback.state().transport.is_stepping = false,
            _ => {}
        }
        self.parent_post_message(message)
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        let pulled = self.puller.is_active();
        if let gst::QueryViewMut::Position(answer) = query.view_mut()
            && answer.format() == gst::Format::Time
            && let Some(position) = self.playback.position_in_gap(&self.base())
        {
            answer.set(position);
            return true;
        }
        match query.view_mut() {
            gst::QueryViewMut::Latency(answer) => self
                .playback
                .latency(&self.base())
                .map(|latency| answer.set(latency.syncs, latency.least, latency.most))
                .is_some(),
            gst::QueryViewMut::Duration(answer)
                if pulled && answer.format() == gst::Format::Time =>
            {
                answer.set(self.puller.duration(&self.base()));
                true
            }
            gst::QueryViewMut::Seeking(answer)
                if pulled && answer.format() == gst::Format::Time =>
            {
                answer.set(
                    true,
                    gst::ClockTime::ZERO,
                    self.puller.duration(&self.base()),
                );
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
                self.playback.reset(&self.base());
                self.playback.flush(&self.base());
                self.start_supervisor().map_err(|_| gst::StateChangeError)?;
            }
            gst::StateChange::PausedToPlaying => {
                head_start::take_back(&self.base());
                self.set_playing(true);
            }
            gst::StateChange::PlayingToPaused => self.set_playing(false),
            gst::StateChange::PausedToReady => {
                self.post_message(
                    gst::message::ClockLost::builder(self.playback.clock.upcast_ref())
                        .src(&*self.obj())
                        .build(),
                );
            }
            _ => {}
        }
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::NullToReady && result.is_ok() {
            self.start_custodian().map_err(|_| gst::StateChangeError)?;
        }
        if transition.next() <= gst::State::Ready
            || (transition == gst::StateChange::ReadyToPaused && result.is_err())
        {
            // It may be in a handler of one of its messages, which may wait for this state change.
            self.playback.supervisor.dismiss();
            *self.renderer.input.lock().unwrap() = None;
            self.playback.state().group_sound = GroupSound::default();
            head_start::take_back(&self.base());
            self.playback.reset(&self.base());
        }
        result
    }
}

impl BaseSinkImpl for SyncAudioSink {
    fn caps(&self, filter: Option<&gst::Caps>) -> Option<gst::Caps> {
        let caps = self
            .playback
            .state()
            .device_caps
            .clone()
            .unwrap_or_else(audio::playback_caps);
        Some(filter.map_or(caps.clone(), |filter| {
            filter.intersect_with_mode(&caps, gst::CapsIntersectMode::First)
        }))
    }

    fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        let info = gst_audio::AudioInfo::from_caps(caps)?;
        let continues = self.can_continue(&info);
        gst::debug!(
            CAT,
            imp = self,
            "The audio is {caps}; the device runs on as it is: {continues}"
        );
        if !continues {
            // A flush ends the wait, and empties the ring just as well.
            let _ = self.renderer.drain(&self.base());
            self.parent_set_caps(caps)?;
        }
        self.set_channels(info.channels() as usize);
        let route = self.playback.change(&self.base(), |state| {
            state.stream = Some(info.clone());
            state.reroute();
            state.session.is_some().then(|| state.route.clone())
        });
        let route = route
            .ok_or_else(|| gst::loggable_error!(CAT, "The device is not set up for {caps}"))?;
        *self.renderer.input.lock().unwrap() = Some(Input::new(info, route));
        Ok(())
    }

    fn render(&self, buffer: &gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.renderer.play(self.obj().upcast_ref(), buffer)
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        if let Some(sound) = GroupSound::of(query) {
            let takes_channel = self.playback.change(&self.base(), |state| {
                state.group_sound = sound;
                state.plays_stereo()
            });
            GroupSound::answer(query, takes_channel);
            return true;
        }
        if let Some(shift) = group_sound::shift_of(query) {
            (self.playback).change(&self.base(), |state| state.group_shift = shift);
            return true;
        }
        // Lets an element upstream, such as lighthousesync, ask how the sink is doing.
        match query
            .structure()
            .filter(|asked| asked.name() == "syncaudiosink")
        {
            Some(_) => {
                let answer = query.structure_mut();
                answer.set("device", self.obj().property::<String>("device"));
                self.playback
                    .state()
                    .statistics()
                    .iter()
                    .for_each(|(name, value)| answer.set_value(name, value.clone()));
                true
            }
            None => BaseSinkImplExt::parent_query(self, query),
        }
    }

    fn event(&self, event: gst::Event) -> bool {
        match event.view() {
            // It may come from another source. One that still wants its shift says so again.
            gst::EventView::StreamStart(_) => {
                (self.playback).change(&self.base(), |state| state.group_shift = Span::ZERO);
            }
            gst::EventView::Segment(segment) => {
                self.playback.state().segment = segment.segment().downcast_ref().cloned();
            }
            // The base class waits until the gap is heard, when what follows it is already late.
            gst::EventView::Gap(gap) if self.renderer.input.lock().unwrap().is_some() => {
                return self.renderer.pass_gap(&self.base(), gap).is_ok();
            }
            gst::EventView::CustomDownstream(_) => {
                let state = &mut self.playback.state();
                state.applied = Applied::of(&event).unwrap_or(state.applied);
            }
            gst::EventView::FlushStart(_) => self.playback.flush(&self.base()),
            gst::EventView::FlushStop(_) => {
                self.playback.state().transport.is_stepping = false;
                // A buffer may have slipped in since the flush started.
                self.playback.flush(&self.base());
                self.renderer
                    .input
                    .lock()
                    .unwrap()
                    .iter_mut()
                    .for_each(Input::flush);
            }
            gst::EventView::Eos(_) if self.renderer.finish(&self.base()).is_err() => return false,
            _ => {}
        }
        self.parent_event(event)
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        self.playback.state().unlocked = true;
        self.playback.unlocking.notify_all();
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        self.playback.state().unlocked = false;
        Ok(())
    }
}

impl AudioBaseSinkImpl for SyncAudioSink {}
