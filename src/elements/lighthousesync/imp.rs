use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use once_cell::sync::Lazy;

use super::music::Music;
use super::placing::{self, START_DELAY};
use crate::elements::common::element::{self, AUTHOR, clock_time, instant};
use crate::elements::common::group_settings::{self, Error, MAX_LIVE_LATENCY, Role, Settings};
use crate::elements::common::speaker::{Microphone, RING, Speaker};
use crate::elements::common::{announce, audio};
use crate::group::keeper::{self, TimeSource};
use crate::node::GroupClock;
use crate::node::events::Event;
use crate::system::monotonic;
use crate::timing::Span;

static CAT: Lazy<gst::DebugCategory> =
    Lazy::new(|| element::debug_category("lighthousesync", "Group playback and calibration"));

/// How long a keeper waits for the group's time before it starts without.
const FIRST_CONTACT: Span = Span::SECOND;
/// A correction that changes by less is slewed, and the pipeline's latency stays as it is.
const SMALL_CHANGE: Span = Span::from_millis(2);

pub struct LighthouseSync {
    settings: Mutex<Settings>,
    speaker: Arc<Speaker>,
    music: Music,
}

impl LighthouseSync {
    fn start(&self) -> Result<(), Error> {
        let element = self.obj();
        let element: &gst::Element = element.upcast_ref();
        let settings = self.settings.lock().unwrap().clone();
        gst::debug!(CAT, imp = self, "Starting with {settings:?}");
        let mut announced: Option<Span> = None;
        let node = self
            .speaker
            .open(element, &settings, move |element, event| {
                if let Event::Keeper(keeper::Event::Corrected(correction)) = event
                    && announced.is_none_or(|delay| (correction.delay - delay).abs() > SMALL_CHANGE)
                {
                    announced = Some(correction.delay);
                    let _ =
                        element.post_message(gst::message::Latency::builder().src(element).build());
                }
            })?;
        if settings.role == Role::Coordinator {
            self.settings.lock().unwrap().port = node.address.port();
            node.coordinate(settings.checked()?, None, self.coordinator_clock(&settings))?;
        }
        let (source, patience) = match settings.role {
            _ if settings.shared_clock => (TimeSource::Shared, Span::ZERO),
            Role::Coordinator => (TimeSource::Own, FIRST_CONTACT),
            Role::Keeper => (TimeSource::Network, FIRST_CONTACT),
        };
        self.speaker.join(element, node, source, patience, |_| ())
    }

    fn coordinator_clock(&self, settings: &Settings) -> GroupClock {
        if !settings.shared_clock {
            return Box::new(|| Some(monotonic::group_time(monotonic::now())));
        }
        let element = self.obj().downgrade();
        Box::new(move || Some(instant(element.upgrade()?.clock()?.time()).same_by()))
    }

    fn stop(&self) {
        gst::debug!(CAT, imp = self, "Stopping");
        self.speaker.leave();
        self.music.reset();
    }

    fn play(&self) -> Result<(), gst::StateChangeError> {
        let element = self.obj();
        let member = &self.speaker.member;
        self.speaker.play(element.upcast_ref())?;
        // With music, the output does this when it knows how soon it can be heard.
        if !self.music.pad.is_linked()
            && placing::start(member, element.upcast_ref()).is_none()
            && let Some(now) = member.now(element.upcast_ref())
        {
            placing::begin(member, element.upcast_ref(), now + START_DELAY);
        }
        Ok(())
    }

    fn src_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Seek(_) if !placing::is_alone(&self.speaker.member) => {
                gst::info!(
                    CAT,
                    imp = self,
                    "Refusing a seek, since the group decides where the music is"
                );
                false
            }
            gst::EventView::Latency(latency) => {
                self.speaker.output.set_latency(latency.latency());
                self.music.pad.push_event(event);
                true
            }
            // It is about the output's running time, which is not upstream's.
            gst::EventView::Qos(_) => true,
            _ => self.music.pad.push_event(event),
        }
    }

    fn src_query(&self, pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Latency(answer) => {
                if !self.speaker.output.probe.answer(answer) {
                    self.answer_latency(answer);
                }
                true
            }
            gst::QueryViewMut::Seeking(answer) if !placing::is_alone(&self.speaker.member) => {
                let none = gst::GenericFormattedValue::none_for_format(answer.format());
                answer.set(false, none, none);
                true
            }
            gst::QueryViewMut::Scheduling(_) => false,
            _ => gst::Pad::query_default(pad, Some(&*self.obj()), query),
        }
    }

    /// Upstream's range, with the correction added to its least and the ring to its most.
    fn answer_latency(&self, answer: &mut gst::query::Latency) {
        let mut upstream = gst::query::Latency::new();
        let answered = self.music.pad.peer_query(&mut upstream);
        let (live, least, most) = if answered {
            upstream.result()
        } else {
            Default::default()
        };
        let correction = self.speaker.member.correction();
        let least = least + correction.map_or(gst::ClockTime::ZERO, |own| clock_time(own.delay));
        let most = most.map(|most| most.saturating_add(gst::ClockTime::from_seconds(RING as u64)));
        gst::debug!(
            CAT,
            imp = self,
            "Live: {live}, latency from {least} to {}",
            most.display()
        );
        answer.set(live, least, most);
    }

    /// The pad that a query or event on `pad` goes on through.
    fn opposite(&self, pad: &gst::Pad) -> gst::Iterator<gst::Pad> {
        let pads = [&self.music.pad, &self.speaker.output.pad];
        gst::Iterator::from_vec(
            pads.into_iter()
                .filter(|own| *own != pad)
                .cloned()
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
                    |imp| imp.music.chain(imp.obj().upcast_ref(), &buffer),
                )
            })
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(
                    parent,
                    || false,
                    |imp| imp.music.event(imp.obj().upcast_ref(), event),
                )
            })
            .query_function(|_, parent, query| {
                Self::catch_panic_pad_function(
                    parent,
                    || false,
                    |imp| imp.music.query(imp.obj().upcast_ref(), query),
                )
            })
            .build();
        let srcpad = pad("src")
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_event(event))
            })
            .query_function(|pad, parent, query| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_query(pad, query))
            })
            .activatemode_function(|_, parent, _, active| {
                let panicked = || Err(gst::loggable_error!(CAT, "Panic while activating"));
                Self::catch_panic_pad_function(parent, panicked, |imp| {
                    Ok(imp.speaker.output.activate(active)?)
                })
            })
            .build();
        let speaker = Speaker::new(srcpad, *CAT);
        Self {
            settings: Mutex::default(),
            music: Music::new(sinkpad, speaker.clone(), *CAT),
            speaker,
        }
    }
}

impl ObjectImpl for LighthouseSync {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(|| {
            let own = vec![
                glib::ParamSpecEnum::builder::<Role>("role").nick("Role").blurb("A group has one coordinator").mutable_ready().build(),
                glib::ParamSpecBoolean::builder("shared-clock")
                    .nick("Shared clock")
                    .blurb("The application gives every node's pipeline the same clock, such as PTP")
                    .mutable_ready()
                    .build(),
                glib::ParamSpecUInt64::builder("live-latency")
                    .nick("Live latency")
                    .blurb("Coordinator: how long after its timestamp live music is played, before corrections, in ns")
                    .maximum(MAX_LIVE_LATENCY.nanos() as u64)
                    .default_value(Settings::default().live_latency.nanos() as u64)
                    .mutable_ready()
                    .build(),
                group_settings::reading("start-time", "Start time", "When the music's running time zero is due by the provided clock, in ns (0 = unknown)"),
            ];
            [
                own,
                Settings::node_specs(),
                Settings::coordinator_specs(),
                Settings::keeper_specs(),
            ]
            .concat()
        });
        &PROPERTIES
    }

    fn signals() -> &'static [glib::subclass::Signal] {
        static SIGNALS: Lazy<[glib::subclass::Signal; 1]> = Lazy::new(|| {
            [group_settings::calibrate_signal(
                |own: &super::LighthouseSync| own.imp().speaker.member.node(),
            )]
        });
        &*SIGNALS
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        gst::debug!(CAT, imp = self, "{} is now {value:?}", pspec.name());
        self.speaker
            .set_property(self.obj().upcast_ref(), &self.settings, pspec.name(), value);
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        if let Some(value) = self.settings.lock().unwrap().get(pspec.name()) {
            return value;
        }
        let member = &self.speaker.member;
        match pspec.name() {
            "start-time" => {
                let start = placing::start(member, self.obj().upcast_ref());
                let shift = self.music.placing.timeline.lock().unwrap().shift;
                start.map_or(0, |start| (start + shift).nanos()).into()
            }
            name @ ("result" | "calibrating") => {
                announce::coordinator_reading(member.node().as_deref(), name)
            }
            reading => member.reading(reading),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().add_pad(&self.music.pad).unwrap();
        self.obj().add_pad(&self.speaker.output.pad).unwrap();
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
            [
                element::pad_template("sink", gst::PadDirection::Sink, &audio::playback_caps()),
                element::pad_template("src", gst::PadDirection::Src, &audio::playback_caps()),
                Microphone::template(),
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
        let speaker = &self.speaker;
        speaker
            .microphone
            .add_pad(self.obj().upcast_ref(), template, &speaker.member)
    }

    fn release_pad(&self, _pad: &gst::Pad) {
        self.speaker.microphone.remove_pad(self.obj().upcast_ref());
    }

    fn provide_clock(&self) -> Option<gst::Clock> {
        Some(self.speaker.member.clock.clone().upcast())
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        match transition {
            gst::StateChange::ReadyToPaused => self
                .start()
                .map_err(|why| why.report(self.obj().upcast_ref()))?,
            gst::StateChange::PausedToPlaying => self.play()?,
            // The sink can have been through PLAYING without this element.
            gst::StateChange::PlayingToPaused | gst::StateChange::PausedToPaused => {
                self.speaker.output.set_playing(false)
            }
            _ => {}
        }
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::PausedToReady {
            self.stop();
        }
        result
    }
}
