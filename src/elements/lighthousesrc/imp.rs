use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use once_cell::sync::Lazy;

use super::subscriber::Subscriber;
use crate::dsp::pcm;
use crate::elements::common::announce;
use crate::elements::common::element::{self, AUTHOR};
use crate::elements::common::group_settings::{self, Error, Settings};
use crate::elements::common::input::Segment;
use crate::elements::common::speaker::{Microphone, Speaker};
use crate::group::keeper::{self, TimeSource};
use crate::node::events::Event;
use crate::stream::CHANNELS;
use crate::timing::Span;

static CAT: Lazy<gst::DebugCategory> =
    Lazy::new(|| element::debug_category("lighthousesrc", "A speaker of a group"));

/// One buffer, as a source that captures would say.
const LATENCY: gst::ClockTime = gst::ClockTime::from_mseconds(20);
const USUAL_RATE: i32 = 48_000;

pub struct LighthouseSrc {
    settings: Mutex<Settings>,
    speaker: Arc<Speaker>,
    /// Present from PAUSED up.
    subscriber: Mutex<Option<Arc<Subscriber>>>,
}

impl LighthouseSrc {
    fn start(&self) -> Result<(), Error> {
        let element = self.obj();
        let element: &gst::Element = element.upcast_ref();
        let settings = self.settings.lock().unwrap().clone();
        gst::debug!(CAT, imp = self, "Starting with {settings:?}");
        let speaker = self.speaker.clone();
        let node = self.speaker.open(element, &settings, move |element, event| match event {
            Event::Keeper(keeper::Event::Connected { offer: None, .. }) => {
                announce::warn(element, "The coordinator sends no music; it must be lighthousesink or 'audiosync serve'");
            }
            Event::Keeper(keeper::Event::Connected { .. } | keeper::Event::Stirred) => speaker.wake(),
            _ => {}
        })?;
        let subscriber = Arc::new(Subscriber::new(self.speaker.clone(), *CAT));
        *self.subscriber.lock().unwrap() = Some(subscriber.clone());
        let tend = move |element: &gst::Element| subscriber.tend(element);
        self.speaker
            .join(element, node, TimeSource::Network, Span::ZERO, tend)
    }

    fn unsubscribe(&self) {
        let subscriber = self.subscriber.lock().unwrap().take();
        subscriber.inspect(|subscriber| subscriber.stop());
    }

    /// What has come is played, and then the stream ends.
    fn end(&self, event: gst::Event) -> bool {
        self.unsubscribe();
        let output = &self.speaker.output;
        if output.state().is_live.is_none() {
            // The sink may have to preroll on it, which the caller must not wait for.
            let element = self.obj().downgrade();
            let end = move || {
                if let Some(element) = element.upgrade() {
                    let pad = &element.imp().speaker.output.pad;
                    element.imp().announce_empty_stream();
                    pad.push_event(event.clone());
                    // It fails only if the task is gone already.
                    let _ = pad.pause_task();
                }
            };
            return output.pad.start_task(end).is_ok();
        }
        output.change(|state| state.end = Some(event));
        true
    }

    /// Downstream cannot end a stream that has not begun.
    fn announce_empty_stream(&self) {
        let output = &self.speaker.output;
        if output.pad.has_current_caps() || !output.pad.is_active() {
            return;
        }
        let wanted = gst_audio::AudioCapsBuilder::new_interleaved()
            .format(gst_audio::AUDIO_FORMAT_F32)
            .rate(USUAL_RATE)
            .channels(CHANNELS as i32);
        let id = output.pad.create_stream_id(&*self.obj(), None);
        output.pad.push_event(gst::event::StreamStart::new(&id));
        if let Some(caps) = output.negotiate(&wanted.build()) {
            output.pad.push_event(gst::event::Caps::new(&caps));
        }
        output
            .pad
            .push_event(gst::event::Segment::new(&Segment::new()));
    }

    fn src_event(&self, event: &gst::Event) -> bool {
        match event.view() {
            gst::EventView::Latency(latency) => self.speaker.output.set_latency(latency.latency()),
            gst::EventView::Reconfigure(_) | gst::EventView::Qos(_) => {}
            _ => return false,
        }
        true
    }

    fn src_query(&self, pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Latency(answer) => {
                // The music waits in our own ring, so the correction is no part of this.
                if !self.speaker.output.probe.answer(answer) {
                    answer.set(true, LATENCY, gst::ClockTime::NONE);
                }
                true
            }
            gst::QueryViewMut::Seeking(answer) => {
                let none = gst::GenericFormattedValue::none_for_format(answer.format());
                answer.set(false, none, none);
                true
            }
            _ => gst::Pad::query_default(pad, Some(&*self.obj()), query),
        }
    }
}

#[glib::object_subclass]
impl ObjectSubclass for LighthouseSrc {
    const NAME: &'static str = "GstLighthouseSrc";
    type Type = super::LighthouseSrc;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        let srcpad = gst::Pad::builder_from_template(&class.pad_template("src").unwrap())
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_event(&event))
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
            // The microphone's stream has nothing to do with this one.
            .iterate_internal_links_function(|_, _| gst::Iterator::from_vec(Vec::new()))
            .build();
        Self {
            settings: Mutex::default(),
            speaker: Speaker::new(srcpad, *CAT),
            subscriber: Mutex::default(),
        }
    }
}

impl ObjectImpl for LighthouseSrc {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> =
            Lazy::new(|| [Settings::node_specs(), Settings::keeper_specs()].concat());
        &PROPERTIES
    }

    fn signals() -> &'static [glib::subclass::Signal] {
        static SIGNALS: Lazy<[glib::subclass::Signal; 1]> = Lazy::new(|| {
            [group_settings::calibrate_signal(
                |own: &super::LighthouseSrc| own.imp().speaker.member.node(),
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
        let setting = self.settings.lock().unwrap().get(pspec.name());
        setting.unwrap_or_else(|| self.speaker.member.reading(pspec.name()))
    }

    fn constructed(&self) {
        use gst::ElementFlags;

        self.parent_constructed();
        self.obj().add_pad(&self.speaker.output.pad).unwrap();
        self.obj().set_element_flags(
            ElementFlags::SOURCE | ElementFlags::PROVIDE_CLOCK | ElementFlags::REQUIRE_CLOCK,
        );
    }
}

impl GstObjectImpl for LighthouseSrc {}

impl ElementImpl for LighthouseSrc {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "Lighthouse source",
                "Source/Audio/Network",
                "Receives a group's music, stamped with the instant at which this speaker plays it",
                AUTHOR,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<[gst::PadTemplate; 2]> = Lazy::new(|| {
            let caps = gst_audio::AudioCapsBuilder::new_interleaved()
                .format_list(pcm::OUTPUT_FORMATS)
                .rate_range(pcm::RATES)
                .channels(CHANNELS as i32)
                .build();
            [
                element::pad_template("src", gst::PadDirection::Src, &caps),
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

    fn send_event(&self, event: gst::Event) -> bool {
        let output = &self.speaker.output;
        match event.view() {
            gst::EventView::Eos(_) => self.end(event),
            gst::EventView::FlushStart(_) => output.start_flush(event),
            gst::EventView::FlushStop(_) => {
                let pushed = output.stop_flush(self.obj().upcast_ref(), event);
                self.speaker.wake();
                pushed
            }
            _ if event.is_upstream() => self.src_event(&event),
            _ => false,
        }
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let element = self.obj();
        match transition {
            gst::StateChange::ReadyToPaused => self
                .start()
                .map_err(|why| why.report(element.upcast_ref()))?,
            gst::StateChange::PausedToPlaying => self.speaker.play(element.upcast_ref())?,
            // The sink can have been through PLAYING without this element.
            gst::StateChange::PlayingToPaused | gst::StateChange::PausedToPaused => {
                self.speaker.output.set_playing(false)
            }
            gst::StateChange::PausedToReady => self.unsubscribe(),
            _ => {}
        }
        let success = self.parent_change_state(transition)?;
        match transition {
            gst::StateChange::PausedToReady => self.speaker.leave(),
            _ if transition.next() == gst::State::Paused => {
                return Ok(gst::StateChangeSuccess::NoPreroll);
            }
            _ => {}
        }
        Ok(success)
    }
}
