//! The `mic` pad: listens for blinks and to the music, and hands what it has found to the keeper.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::member::Member;
use crate::calibration::capture::Capture;
use crate::calibration::listening::Listener;
use crate::calibration::watcher::Watcher;
use crate::dsp::pcm;
use crate::elements::common::audio;
use crate::elements::common::element::guarded;
use crate::node::key_file;
use crate::system::monotonic;
use crate::timing::{GroupTime, LocalTime, Span};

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
    capture: Capture,
    watcher: Watcher,
    /// Present while it follows the music.
    listener: Option<Listener>,
}

/// One channel of a period of the output.
struct Played {
    time: GroupTime,
    rate: u32,
    samples: Vec<f32>,
}

#[derive(Default)]
struct State {
    pad: Option<gst::Pad>,
    started: LocalTime,
    last_audio: Option<LocalTime>,
    ignores_music: bool,
    /// What the listener has yet to be given.
    played: Vec<Played>,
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

    pub fn set_follows_music(&self, follows: bool) {
        self.state.lock().unwrap().ignores_music = !follows;
    }

    /// Takes one channel of a period of the output, whose first frame is due at `time`. A mix of the
    /// channels would not do: its way to the microphone would change with the music.
    pub fn note_played(&self, time: GroupTime, rate: u32, samples: impl Iterator<Item = f32>) {
        let mut state = self.state.lock().unwrap();
        let is_heard = state
            .last_audio
            .is_some_and(|last| monotonic::now() - last < SILENCE);
        if is_heard && !state.ignores_music {
            let samples = samples.collect();
            state.played.push(Played {
                time,
                rate,
                samples,
            });
        }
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
            capture: Capture::new(info.rate()),
            watcher: Watcher::new(info.rate()),
            listener: None,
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
        let mut state = self.state.lock().unwrap();
        state.last_audio = Some(monotonic::now());
        let played = std::mem::take(&mut state.played);
        let follows_music = !state.ignores_music;
        drop(state);
        let Some(now) = member.now(element) else {
            return Ok(gst::FlowSuccess::Ok);
        };
        let mut listening = self.listening.lock().unwrap();
        let listening = listening.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        listening.take(buffer, now)?;
        let orders = member.orders().unwrap_or_default();
        if let Some(part) = &orders.part
            && let Some(report) =
                (listening.watcher).watch(&listening.capture, &part.plan, part.number)
        {
            member.with_keeper(|keeper| keeper.report = Some(report));
        }
        if !follows_music {
            if listening.listener.take().is_some() {
                member.with_keeper(|keeper| keeper.findings = None);
            }
            return Ok(gst::FlowSuccess::Ok);
        }
        let listener = listening.listener.get_or_insert_with(|| {
            Listener::new(key_file::random_id().unwrap_or(now.nanos() as u64) as u32)
        });
        (played.iter()).for_each(|own| listener.tape.record(own.time, own.rate, &own.samples));
        // A change during a round is the round's to measure.
        let brief = orders.brief.filter(|_| !orders.has_blinks());
        if let Some(findings) = brief.and_then(|brief| listener.listen(&listening.capture, &brief))
        {
            member.with_keeper(|keeper| keeper.findings = Some(findings));
        }
        Ok(gst::FlowSuccess::Ok)
    }
}

impl Listening {
    fn take(&mut self, buffer: gst::Buffer, now: GroupTime) -> Result<(), gst::FlowError> {
        if buffer.flags().contains(gst::BufferFlags::DISCONT) {
            self.reader.reset();
            self.capture.interrupt();
        }
        let channels = self.reader.info().channels() as usize;
        let frames = self
            .reader
            .read(buffer)
            .map_err(|_| gst::FlowError::Error)?;
        self.capture
            .extend(frames.as_ref().iter().step_by(channels).copied(), now);
        Ok(())
    }
}
