//! The `mic` pad: listens for blinks, and hands what it heard to the keeper.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::member::Member;
use crate::calibration::watcher::Watcher;
use crate::dsp::pcm;
use crate::elements::common::audio;
use crate::elements::common::element::guarded;
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

/// After this long without audio, a microphone no longer counts.
const SILENCE: Span = Span::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Absent,
    Starting,
    Working,
}

struct Listening {
    reader: audio::Reader,
    watcher: Watcher,
}

#[derive(Default)]
struct State {
    pad: Option<gst::Pad>,
    started: LocalTime,
    last_audio: Option<LocalTime>,
}

#[derive(Default)]
pub struct Microphone {
    state: Mutex<State>,
    /// Held while a blink is sought, which takes a while.
    listening: Mutex<Option<Listening>>,
}

impl Microphone {
    pub fn template() -> gst::PadTemplate {
        let caps = gst_audio::AudioCapsBuilder::new()
            .format_list(pcm::FORMATS)
            .rate_range(pcm::RATES)
            .channels_range(1..=pcm::MAX_CHANNELS as i32)
            .build();
        gst::PadTemplate::new(
            "mic",
            gst::PadDirection::Sink,
            gst::PadPresence::Request,
            &caps,
        )
        .expect("a valid pad name")
    }

    /// Gives `element` the pad, unless it has one.
    pub fn add_pad(
        self: &Arc<Self>,
        element: &gst::Element,
        template: &gst::PadTemplate,
        member: &Arc<Member>,
    ) -> Option<gst::Pad> {
        let [for_buffers, for_events] = [(); 2].map(|()| Arc::downgrade(self));
        let member = member.clone();
        let pad = gst::Pad::builder_from_template(template)
            .chain_function(move |_, parent, buffer| {
                let element = parent.and_then(|parent| parent.downcast_ref());
                let (element, own) = element
                    .zip(for_buffers.upgrade())
                    .ok_or(gst::FlowError::Flushing)?;
                guarded(element, || own.hear(element, &member, buffer))
                    .unwrap_or(Err(gst::FlowError::Error))
            })
            // Nothing of the microphone's stream goes on.
            .event_function(move |_, _, event| match event.view() {
                gst::EventView::Caps(caps) => for_events
                    .upgrade()
                    .is_some_and(|own| own.set_caps(caps.caps())),
                _ => true,
            })
            .iterate_internal_links_function(|_, _| gst::Iterator::from_vec(Vec::new()))
            .build();
        {
            let slot = &mut self.state.lock().unwrap().pad;
            slot.is_none().then(|| *slot = Some(pad.clone()))?;
        }
        element.add_pad(&pad).ok().map(|()| pad)
    }

    pub fn remove_pad(&self, element: &gst::Element) {
        let pad = self.state.lock().unwrap().pad.take();
        if let Some(pad) = pad {
            // Neither fails for a pad that the element has.
            let _ = pad
                .set_active(false)
                .and_then(|()| element.remove_pad(&pad));
        }
    }

    pub fn start(&self) {
        self.state.lock().unwrap().started = monotonic::now();
    }

    pub fn stop(&self) {
        *self.listening.lock().unwrap() = None;
    }

    pub fn presence(&self) -> Presence {
        let state = self.state.lock().unwrap();
        let is_recent = |time: LocalTime| monotonic::now() - time < SILENCE;
        if !state.pad.as_ref().is_some_and(|pad| pad.is_linked()) {
            Presence::Absent
        } else if state.last_audio.is_some_and(is_recent) {
            Presence::Working
        } else if is_recent(state.started) {
            Presence::Starting
        } else {
            Presence::Absent
        }
    }

    fn set_caps(&self, caps: &gst::CapsRef) -> bool {
        let Ok(info) = audio::unpositioned_info(caps) else {
            return false;
        };
        *self.listening.lock().unwrap() = Some(Listening {
            watcher: Watcher::new(info.rate()),
            reader: audio::Reader::new(info),
        });
        true
    }

    fn hear(
        &self,
        element: &gst::Element,
        member: &Member,
        buffer: gst::Buffer,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.state.lock().unwrap().last_audio = Some(monotonic::now());
        let Some(now) = member.now(element) else {
            return Ok(gst::FlowSuccess::Ok);
        };
        let plan = member
            .with_keeper(|keeper| Some(keeper.orders()?.part.clone()?.plan))
            .flatten();
        let mut listening = self.listening.lock().unwrap();
        let Listening { reader, watcher } =
            listening.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        if buffer.flags().contains(gst::BufferFlags::DISCONT) {
            reader.reset();
            watcher.interrupt();
        }
        let channels = reader.info().channels() as usize;
        let frames = reader.read(buffer).map_err(|_| gst::FlowError::Error)?;
        let first_channel = frames.as_ref().iter().step_by(channels).copied();
        if let Some(report) = watcher.hear(first_channel, now, plan.as_ref()) {
            member.with_keeper(|keeper| keeper.report = Some(report));
        }
        Ok(gst::FlowSuccess::Ok)
    }
}
