use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;
use once_cell::sync::Lazy;

use super::properties::Settings;
use super::server::Server;
use super::stream::CAT;
use crate::dsp::pcm;
use crate::elements::common::broadcast::Broadcast;
use crate::elements::common::element::{self, AUTHOR, clock_time, instant, span};
use crate::elements::common::input::{Input, Segment};
use crate::elements::common::line_clock::LineClock;
use crate::elements::common::{announce, base_sink, group_settings};
use crate::group::records::Records;
use crate::stream::CHANNELS;
use crate::system::monotonic;
use crate::system::worker::Worker;
use crate::timing::{PipelineTime, Span};

/// How long the first track waits for speakers that are running already to join and subscribe.
const GATHERING: Span = Span::from_millis(1200);
const GATHERING_POLL: Span = Span::from_millis(10);
/// How often a sink that has kept its server in NULL looks whether its pipeline has ended too.
const LINGERING_POLL: Span = Span::from_millis(20);

static CLOCK: Lazy<LineClock> = Lazy::new(LineClock::local);

#[derive(Default)]
struct State {
    /// Present from READY up, so that the speakers stay from one track to the next.
    server: Option<Arc<Server>>,
    /// Whether a setting has changed that the server reads only as it opens.
    is_outdated: bool,
    input: Option<Input>,
    /// Whether upstream has been asked how long the track is.
    knows_duration: bool,
}

#[derive(Default)]
pub struct LighthouseSink {
    settings: Mutex<Settings>,
    state: Mutex<State>,
    /// Of the last server, so that the next needs no calibration.
    records: Mutex<Option<Records>>,
    lingering: Worker,
    /// Whether the base class wants the streaming thread back.
    unlocked: AtomicBool,
}

impl LighthouseSink {
    fn server(&self) -> Option<Arc<Server>> {
        self.state.lock().unwrap().server.clone()
    }

    fn with_broadcast<T>(&self, work: impl FnOnce(&mut Broadcast) -> T) -> Option<T> {
        Some(work(&mut *self.server()?.broadcast()?))
    }

    fn open(&self) -> Result<(), gst::StateChangeError> {
        self.close();
        let element = self.obj();
        let settings = self.settings.lock().unwrap().clone();
        gst::debug!(CAT, imp = self, "Opening with {settings:?}");
        let server = Server::open(element.upcast_ref(), &settings);
        let server = server.map_err(|why| why.report(element.upcast_ref()))?;
        server.node.remember(self.records.lock().unwrap().clone());
        self.settings.lock().unwrap().group.port = server.node.address.port();
        self.state.lock().unwrap().server = Some(Arc::new(server));
        Ok(())
    }

    fn close(&self) {
        self.lingering.stop();
        let state = std::mem::take(&mut *self.state.lock().unwrap());
        state.server.inspect(|server| self.retire(server));
    }

    fn retire(&self, server: &Server) {
        let records = (server.node.coordinator()).map(|own| own.records().clone());
        if records.is_some() {
            *self.records.lock().unwrap() = records;
        }
        server.stop();
    }

    fn open_if_needed(&self) -> Result<(), gst::StateChangeError> {
        self.lingering.stop();
        let state = self.state.lock().unwrap();
        let is_current = state.server.is_some() && !state.is_outdated;
        drop(state);
        if is_current { Ok(()) } else { self.open() }
    }

    /// `playbin` puts its sink into NULL between two tracks. The speakers stay, as long as the
    /// pipeline itself is in READY.
    fn close_with_pipeline(&self) {
        let element = self.obj();
        let top = element::top_level(element.upcast_ref());
        if top == *element || top.pending_state() != gst::State::Ready {
            return self.close();
        }
        gst::debug!(CAT, imp = self, "Keeping the speakers for the next track");
        let pipeline = top.downgrade();
        let element = element.downgrade();
        let round = move || {
            if (pipeline.upgrade()).is_some_and(|own| own.current_state() != gst::State::Null) {
                return Some(LINGERING_POLL);
            }
            let element = element.upgrade()?;
            let state = std::mem::take(&mut *element.imp().state.lock().unwrap());
            state.server.inspect(|server| element.imp().retire(server));
            None
        };
        if self.lingering.start("lighthouse-stay", round).is_err() {
            self.close();
        }
    }

    /// The base class then asks for the latency, and hands audio over that much before it is heard.
    fn claim_latency(&self) {
        let budget = self.settings.lock().unwrap().budget();
        self.obj().set_sync(true);
        self.obj()
            .set_render_delay(clock_time(budget.0 + budget.lead()));
    }

    /// When running time zero is to be heard.
    fn pipeline_zero(&self) -> PipelineTime {
        let sink = self.obj();
        let base_time = instant(sink.base_time().unwrap_or_default());
        base_time + span(sink.latency()) + Span::from_nanos(sink.ts_offset())
    }

    fn gather_speakers(&self) {
        let end = monotonic::now() + GATHERING;
        while monotonic::now() < end && !self.unlocked.load(Ordering::Relaxed) {
            std::thread::sleep(GATHERING_POLL.to_duration());
        }
    }

    fn flush(&self) {
        self.with_broadcast(Broadcast::flush);
        self.state
            .lock()
            .unwrap()
            .input
            .iter_mut()
            .for_each(Input::flush);
    }

    /// Waits until the last speaker has played the last sample.
    fn finish_stream(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
        let end = self.with_broadcast(|broadcast| {
            broadcast.finish();
            broadcast.end()
        });
        if let Some((end, server)) = end.flatten().zip(self.server()) {
            let sink = self.obj();
            let heard = end + span(sink.render_delay()) + server.longest_correction();
            gst::debug!(
                CAT,
                imp = self,
                "Waiting for the speakers to play up to {end}"
            );
            base_sink::wait(sink.upcast_ref(), heard)?;
        }
        let held = self.with_broadcast(|broadcast| broadcast.progress.take_all_messages());
        for message in held.into_iter().flatten() {
            self.parent_post_message(message);
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn position(&self) -> Option<gst::ClockTime> {
        self.with_broadcast(|broadcast| {
            broadcast.advance(monotonic::now());
            broadcast.progress.position()
        })?
    }

    fn duration(&self) -> Option<gst::ClockTime> {
        let upstream = self.obj().sink_pad().peer_query_duration();
        let earlier = self.with_broadcast(|broadcast| {
            broadcast.advance(monotonic::now());
            broadcast.progress.earlier_duration()
        });
        earlier.flatten().or(upstream)
    }
}

#[glib::object_subclass]
impl ObjectSubclass for LighthouseSink {
    const NAME: &'static str = "GstLighthouseSink";
    type Type = super::LighthouseSink;
    type ParentType = gst_base::BaseSink;

    fn class_init(class: &mut Self::Class) {
        base_sink::remove_prepare::<Self>(class);
    }
}

impl ObjectImpl for LighthouseSink {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(Settings::specs);
        &PROPERTIES
    }

    fn signals() -> &'static [glib::subclass::Signal] {
        static SIGNALS: Lazy<[glib::subclass::Signal; 1]> = Lazy::new(|| {
            [group_settings::calibrate_signal(
                |own: &super::LighthouseSink| Some(own.imp().server()?.node.clone()),
            )]
        });
        &*SIGNALS
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        gst::debug!(CAT, imp = self, "{} is now {value:?}", pspec.name());
        let settings = {
            let mut settings = self.settings.lock().unwrap();
            settings.set(pspec.name(), value);
            settings.clone()
        };
        if pspec.flags().contains(gst::PARAM_FLAG_MUTABLE_READY) {
            self.state.lock().unwrap().is_outdated = true;
        } else if let Some(server) = self.server() {
            settings.group.apply(self.obj().upcast_ref(), &server.node);
        }
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        let setting = self.settings.lock().unwrap().get(pspec.name());
        let node = self.server().map(|server| server.node.clone());
        setting.unwrap_or_else(|| announce::coordinator_reading(node.as_deref(), pspec.name()))
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj()
            .set_element_flags(gst::ElementFlags::PROVIDE_CLOCK | gst::ElementFlags::REQUIRE_CLOCK);
        // The budget's lead is the allowance for slow processing.
        self.obj().set_processing_deadline(gst::ClockTime::ZERO);
        // The speakers play in real time, whatever the application would like.
        self.obj().connect_sync_notify(|sink| sink.set_sync(true));
    }

    fn dispose(&self) {
        self.close();
    }
}

impl GstObjectImpl for LighthouseSink {}

impl ElementImpl for LighthouseSink {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "Lighthouse sink",
                "Sink/Audio/Network",
                "Plays audio on a group of speakers at the same instant, and coordinates them",
                AUTHOR,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<[gst::PadTemplate; 1]> = Lazy::new(|| {
            let caps = gst_audio::AudioCapsBuilder::new_interleaved()
                .format_list(pcm::FORMATS)
                .rate_range(pcm::RATES)
                .channels_list([CHANNELS as i32, 1])
                .build();
            [element::pad_template(
                "sink",
                gst::PadDirection::Sink,
                &caps,
            )]
        });
        &*TEMPLATES
    }

    /// By the group's clock the samples pass unchanged. But a sound card in the same pipeline needs
    /// its own more, since most sinks follow another clock by dropping samples.
    fn provide_clock(&self) -> Option<gst::Clock> {
        let has_clock = |sink: &gst_base::BaseSink| {
            !sink.is::<super::LighthouseSink>() && sink.provide_clock().is_some()
        };
        let sinks = element::sinks_beside(self.obj().upcast_ref());
        (!sinks.iter().any(has_clock)).then(|| CLOCK.clone().upcast())
    }

    /// A new track is announced when it is heard.
    fn post_message(&self, message: gst::Message) -> bool {
        let is_about_track = matches!(
            message.type_(),
            gst::MessageType::StreamStart | gst::MessageType::Tag
        );
        let hold = |broadcast: &mut Broadcast| {
            broadcast
                .progress
                .hold(broadcast.end().unwrap_or_default(), message.clone())
        };
        let is_held =
            is_about_track && self.with_broadcast(hold).is_some_and(|back| back.is_none());
        if is_held {
            self.server().inspect(|server| server.review_soon());
        }
        is_held || self.parent_post_message(message)
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        let answered = match query.view_mut() {
            gst::QueryViewMut::Position(answer) if answer.format() == gst::Format::Time => {
                self.position().map(|position| answer.set(position))
            }
            gst::QueryViewMut::Duration(answer) if answer.format() == gst::Format::Time => {
                self.duration().map(|duration| answer.set(duration))
            }
            _ => None,
        };
        answered.is_some() || ElementImplExt::parent_query(self, query)
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        match transition {
            gst::StateChange::NullToReady => self.open_if_needed()?,
            gst::StateChange::ReadyToPaused => {
                self.open_if_needed()?;
                self.claim_latency();
            }
            gst::StateChange::PausedToPlaying => {
                element::check_clock(self.obj().upcast_ref())?;
                let zero = self.pipeline_zero();
                self.with_broadcast(|broadcast| broadcast.resume(zero));
            }
            gst::StateChange::PlayingToPaused => {
                self.with_broadcast(|broadcast| broadcast.pause(monotonic::now()));
            }
            _ => {}
        }
        let success = self.parent_change_state(transition)?;
        match transition {
            gst::StateChange::PausedToReady => {
                self.flush();
                self.with_broadcast(|broadcast| broadcast.progress.take_all_messages());
            }
            gst::StateChange::ReadyToNull => self.close_with_pipeline(),
            _ => {}
        }
        Ok(success)
    }
}

impl BaseSinkImpl for LighthouseSink {
    fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        gst::debug!(CAT, imp = self, "The music is {caps}");
        let info = gst_audio::AudioInfo::from_caps(caps)?;
        let sink = self.obj();
        let settings = self.settings.lock().unwrap().clone();
        let post = |element: &gst::Element, message| {
            if let Some(own) = element.downcast_ref::<super::LighthouseSink>() {
                own.imp().parent_post_message(message);
            }
        };
        let server = self
            .server()
            .ok_or_else(|| gst::loggable_error!(CAT, "Not open"))?;
        let is_new = server
            .start(sink.upcast_ref(), &settings, info.rate(), post)
            .map_err(|why| {
                let _ = why.report(sink.upcast_ref());
                gst::loggable_error!(CAT, "Cannot start the stream")
            })?;
        if is_new && !element::is_upstream_live(sink.sink_pad()) {
            self.gather_speakers();
        }
        let route = (0..CHANNELS)
            .map(|channel| Some(channel % info.channels() as usize))
            .collect();
        self.state.lock().unwrap().input = Some(Input::new(info, route));
        Ok(())
    }

    fn render(&self, buffer: &gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        let sink = self.obj();
        let segment: Option<Segment> = sink.segment().downcast().ok();
        let (chunk, bits, knows_duration) = {
            let mut state = self.state.lock().unwrap();
            let input = state.input.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
            (
                input.stamped_chunk(buffer, segment.as_ref()),
                input.bits(),
                std::mem::replace(&mut state.knows_duration, true),
            )
        };
        let chunk = chunk.map_err(|why| why.report(sink.upcast_ref()))?;
        // The base class has waited already, if the buffer has a timestamp.
        if let Some(stamp) = chunk.stamp.filter(|_| segment.zip(buffer.pts()).is_none()) {
            base_sink::wait(sink.upcast_ref(), Span::from_nanos(stamp.time))?;
        }
        let duration = (!knows_duration).then(|| sink.sink_pad().peer_query_duration());
        let zero = self.pipeline_zero();
        self.with_broadcast(|broadcast| {
            broadcast.progress.note_duration(duration.flatten());
            broadcast.play(zero);
            broadcast.accept(chunk, bits);
        });
        self.server().inspect(|server| server.stir());
        Ok(gst::FlowSuccess::Ok)
    }

    fn event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Segment(segment) => {
                self.state.lock().unwrap().knows_duration = false;
                let segment = segment
                    .segment()
                    .downcast_ref()
                    .cloned()
                    .unwrap_or_default();
                self.with_broadcast(|broadcast| broadcast.progress.begin_track(segment));
            }
            gst::EventView::Gap(gap) => {
                let (start, duration) = gap.get();
                let segment: Option<Segment> = self.obj().segment().downcast().ok();
                let end = start.saturating_add(duration.unwrap_or_default());
                let end = segment.and_then(|segment| element::running_time(&segment, end));
                self.with_broadcast(|broadcast| broadcast.expect_gap(end.map(Span::from_nanos)));
                let has_waited = self.parent_event(event);
                let zero = self.pipeline_zero();
                self.with_broadcast(|broadcast| has_waited.then(|| broadcast.play(zero)));
                self.server().inspect(|server| server.stir());
                return has_waited;
            }
            // A buffer may slip in between the two.
            gst::EventView::FlushStart(_) | gst::EventView::FlushStop(_) => self.flush(),
            gst::EventView::Eos(_) if self.finish_stream().is_err() => return false,
            _ => {}
        }
        self.parent_event(event)
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        self.unlocked.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        self.unlocked.store(false, Ordering::Relaxed);
        Ok(())
    }
}
