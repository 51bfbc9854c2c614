use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use once_cell::sync::Lazy;

use super::announce;
use super::microphone::{Listening, Microphone};
use super::music::Music;
use super::node::Node;
use super::properties::Settings;
use crate::dsp::pcm;
use crate::elements::common::audio;
use crate::elements::common::element::{self, AUTHOR};
use crate::elements::common::line_clock::LineClock;
use crate::group::MS;
use crate::system::monotonic;

pub(super) static CAT: Lazy<gst::DebugCategory> = Lazy::new(|| {
    gst::DebugCategory::new(
        "lighthousesync",
        gst::DebugColorFlags::empty(),
        Some("Group playback and calibration"),
    )
});

/// From PLAYING to the coordinator's first sample, so that none is lost.
const START_DELAY: i64 = 700 * MS;
/// Seconds that a keeper waits for the group's time before it starts without.
const FIRST_CONTACT: f64 = 1.0;

/// `music` and `listening` may be held while the node's locks are taken, never the other way round.
pub struct LighthouseSync {
    pub(super) sinkpad: gst::Pad,
    pub(super) srcpad: gst::Pad,
    pub(super) clock: LineClock,
    pub(super) settings: Mutex<Settings>,
    pub(super) music: Mutex<Music>,
    /// Signals any change to `music`.
    pub(super) progress: Condvar,
    /// Tags and the like, on their way to the output.
    pub(super) events: Mutex<Vec<gst::Event>>,
    pub(super) microphone: Mutex<Microphone>,
    pub(super) listening: Mutex<Option<Listening>>,
    node: Mutex<Option<Arc<Node>>>,
}

impl LighthouseSync {
    /// Present from PAUSED up.
    pub(super) fn node(&self) -> Option<Arc<Node>> {
        self.node.lock().unwrap().clone()
    }

    fn start(&self) -> Result<(), gst::StateChangeError> {
        let node = self.start_node().map_err(|why| {
            gst::element_imp_error!(self, gst::ResourceError::Settings, ("Cannot start: {why}"));
            gst::StateChangeError
        })?;
        let deadline = monotonic::now() + FIRST_CONTACT;
        while !node.shared_clock
            && node.keeper.lock().unwrap().orders().is_none()
            && monotonic::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        node.keeper.lock().unwrap().clock_in_use = true;
        let weak = Arc::downgrade(&node);
        self.clock.follow(Some(Box::new(move || {
            Some(weak.upgrade()?.keeper.lock().unwrap().clock())
        })));
        *self.node.lock().unwrap() = Some(node);
        *self.music() = Music::default();
        Ok(())
    }

    fn stop(&self) {
        self.clock.follow(None);
        let node = self.node.lock().unwrap().take();
        node.inspect(|node| node.stop());
        (*self.music(), *self.listening.lock().unwrap()) = Default::default();
        self.events.lock().unwrap().clear();
    }

    fn begin_playing(&self) -> Result<(), gst::StateChangeError> {
        let node = self.node().ok_or(gst::StateChangeError)?;
        let problem = match self.obj().clock() {
            None => Some("The pipeline has no clock; let it choose one, or set one"),
            // Such a clock moves a buffer at a time.
            Some(clock)
                if clock.type_().name() == "GstAudioClock" && clock.name().contains("Src") =>
            {
                Some(
                    "The pipeline runs by an audio source's clock, which is too coarse; set provide-clock=false on the source",
                )
            }
            Some(_) => None,
        };
        if let Some(problem) = problem {
            gst::element_imp_error!(self, gst::CoreError::Clock, ("{problem}"));
            return Err(gst::StateChangeError);
        }
        if let Some((coordinator, now)) =
            node.coordinator.as_ref().zip(self.coordinator_time(&node))
        {
            coordinator.lock().unwrap().begin(now + START_DELAY, now);
        }
        self.microphone.lock().unwrap().started = monotonic::now();
        self.music().playing = true;
        self.progress.notify_all();
        Ok(())
    }

    fn calibrate(&self) {
        match self.node().as_deref() {
            Some(Node {
                coordinator: Some(coordinator),
                ..
            }) => coordinator.lock().unwrap().calibrate(),
            Some(node) => node.keeper.lock().unwrap().requests += 1,
            None => self.warn("Cannot calibrate before the pipeline plays"),
        }
    }

    fn src_event(&self, event: gst::Event) -> bool {
        match event.view() {
            // The group decides where the music is.
            gst::EventView::Seek(_) => false,
            gst::EventView::Latency(latency) => {
                self.music().latency = latency.latency();
                self.sinkpad.push_event(event);
                true
            }
            _ => self.sinkpad.push_event(event),
        }
    }

    fn src_query(&self, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Latency(answer) => {
                // Upstream's own latency is spent within `live-latency`, and the ring takes any more.
                let mut upstream = gst::query::Latency::new();
                let live = self.sinkpad.peer_query(&mut upstream) && upstream.result().0;
                let delay = self
                    .node()
                    .and_then(|node| node.correction())
                    .map_or(0, |correction| correction.delay);
                answer.set(
                    live,
                    gst::ClockTime::from_nseconds(delay as u64),
                    gst::ClockTime::NONE,
                );
                true
            }
            gst::QueryViewMut::Seeking(answer) => {
                let none = gst::GenericFormattedValue::none_for_format(answer.format());
                answer.set(false, none, none);
                true
            }
            gst::QueryViewMut::Scheduling(_) => false,
            _ => gst::Pad::query_default(&self.srcpad, Some(&*self.obj()), query),
        }
    }

    fn stop_output(&self) -> Result<(), gst::LoggableError> {
        self.music().stopped = Some(gst::FlowError::Flushing);
        self.progress.notify_all();
        Ok(self.srcpad.stop_task()?)
    }

    /// The pad that a query or event on `pad` goes on through. The microphone has none.
    fn opposite(&self, pad: &gst::Pad) -> gst::Iterator<gst::Pad> {
        let links = [(&self.sinkpad, &self.srcpad), (&self.srcpad, &self.sinkpad)];
        gst::Iterator::from_vec(
            links
                .into_iter()
                .filter(|(from, _)| *from == pad)
                .map(|(_, to)| to.clone())
                .collect(),
        )
    }

    fn pad_builder(template: &gst::PadTemplate) -> gst::PadBuilder<gst::Pad> {
        gst::Pad::builder_from_template(template).iterate_internal_links_function(|pad, parent| {
            Self::catch_panic_pad_function(
                parent,
                || gst::Iterator::from_vec(Vec::new()),
                |imp| imp.opposite(pad),
            )
        })
    }
}

#[glib::object_subclass]
impl ObjectSubclass for LighthouseSync {
    const NAME: &'static str = "GstLighthouseSync";
    type Type = super::LighthouseSync;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        let pad = |name: &str| Self::pad_builder(&class.pad_template(name).unwrap());
        let sinkpad = pad("sink")
            .chain_function(|_, parent, buffer| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |imp| imp.music_chain(&buffer),
                )
            })
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.music_event(event))
            })
            .query_function(|_, parent, query| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.music_query(query))
            })
            .build();
        let srcpad = pad("src")
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_event(event))
            })
            .query_function(|_, parent, query| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_query(query))
            })
            .activatemode_function(|_, parent, _, active| {
                let panicked = || Err(gst::loggable_error!(CAT, "Panic while deactivating"));
                Self::catch_panic_pad_function(parent, panicked, |imp| {
                    if active { Ok(()) } else { imp.stop_output() }
                })
            })
            .build();
        Self {
            sinkpad,
            srcpad,
            clock: LineClock::new("GstLighthouseClock"),
            settings: Mutex::default(),
            music: Mutex::default(),
            progress: Condvar::new(),
            events: Mutex::default(),
            microphone: Mutex::default(),
            listening: Mutex::default(),
            node: Mutex::default(),
        }
    }
}

impl ObjectImpl for LighthouseSync {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(Settings::specs);
        &PROPERTIES
    }

    fn signals() -> &'static [glib::subclass::Signal] {
        static SIGNALS: Lazy<[glib::subclass::Signal; 1]> = Lazy::new(|| {
            let calibrate = |values: &[glib::Value]| {
                element::checked::<super::LighthouseSync>(&values[0])
                    .imp()
                    .calibrate();
                None
            };
            [glib::subclass::Signal::builder("calibrate")
                .action()
                .class_handler(calibrate)
                .build()]
        });
        &*SIGNALS
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        let group = {
            let mut settings = self.settings.lock().unwrap();
            settings.set(pspec.name(), value);
            settings.checked()
        };
        match (self.node().as_deref(), group) {
            (
                Some(Node {
                    coordinator: Some(coordinator),
                    ..
                }),
                Ok(group),
            ) => coordinator.lock().unwrap().settings = group,
            (Some(_), Err(why)) => self.warn(&format!("The change is not applied: {why}")),
            _ => {}
        }
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        if let Some(value) = self.settings.lock().unwrap().get(pspec.name()) {
            return value;
        }
        let node = self.node();
        let correction = node.as_ref().and_then(|node| node.correction());
        let keeper = || node.as_ref().map(|node| node.keeper.lock().unwrap());
        match pspec.name() {
            "calibrated" => correction.is_some().into(),
            "correction" => correction.map_or(0, |correction| correction.delay).into(),
            "uncertainty" => correction
                .map_or(0, |correction| correction.uncertainty)
                .into(),
            "start-time" => keeper()
                .and_then(|keeper| keeper.orders()?.start)
                .unwrap_or(0)
                .into(),
            "clock-offset" => keeper().map_or(0, |keeper| keeper.shift()).into(),
            "result" => {
                let coordinator = node.as_ref().and_then(|node| node.coordinator.as_ref());
                coordinator
                    .map(|coordinator| {
                        announce::result(coordinator.lock().unwrap().outcome(), false)
                    })
                    .into()
            }
            _ => unreachable!("GObject checks the name"),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().add_pad(&self.sinkpad).unwrap();
        self.obj().add_pad(&self.srcpad).unwrap();
        self.obj()
            .set_element_flags(gst::ElementFlags::PROVIDE_CLOCK | gst::ElementFlags::REQUIRE_CLOCK);
    }
}

impl GstObjectImpl for LighthouseSync {}

impl ElementImpl for LighthouseSync {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "Lighthouse synchronisation",
                "Filter/Audio/Network",
                "Puts devices on one timeline, and cancels their hidden latency by listening",
                AUTHOR,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<[gst::PadTemplate; 3]> = Lazy::new(|| {
            let heard = gst_audio::AudioCapsBuilder::new()
                .format_list(pcm::FORMATS)
                .rate_range(pcm::RATES)
                .channels_range(1..=pcm::MAX_CHANNELS as i32);
            let mic = gst::PadTemplate::new(
                "mic",
                gst::PadDirection::Sink,
                gst::PadPresence::Request,
                &heard.build(),
            );
            [
                element::pad_template("sink", gst::PadDirection::Sink, &audio::playback_caps()),
                element::pad_template("src", gst::PadDirection::Src, &audio::playback_caps()),
                mic.expect("a valid pad name"),
            ]
        });
        &*TEMPLATES
    }

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        _name: Option<&str>,
        _caps: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        let pad = Self::pad_builder(template)
            .chain_function(|_, parent, buffer| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |imp| imp.mic_chain(buffer),
                )
            })
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.mic_event(&event))
            })
            .build();
        {
            let slot = &mut self.microphone.lock().unwrap().pad;
            slot.is_none().then(|| *slot = Some(pad.clone()))?;
        }
        self.obj().add_pad(&pad).ok().map(|()| pad)
    }

    fn release_pad(&self, pad: &gst::Pad) {
        self.microphone.lock().unwrap().pad = None;
        if let Err(error) = pad
            .set_active(false)
            .and_then(|()| self.obj().remove_pad(pad))
        {
            gst::warning!(CAT, imp = self, "Cannot release {}: {error}", pad.name());
        }
    }

    fn provide_clock(&self) -> Option<gst::Clock> {
        Some(self.clock.clone().upcast())
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        match transition {
            gst::StateChange::ReadyToPaused => self.start()?,
            gst::StateChange::PausedToPlaying => self.begin_playing()?,
            gst::StateChange::PlayingToPaused => self.music().playing = false,
            _ => {}
        }
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::PausedToReady {
            self.stop();
        }
        result
    }
}
