//! The `mic` pad.

use gst::prelude::*;

use super::imp::LighthouseSync;
use crate::calibration::watcher::Watcher;
use crate::elements::common::audio;
use crate::system::monotonic;

/// Seconds without audio after which a microphone no longer counts.
const SILENCE: f64 = 3.0;

pub struct Listening {
    reader: audio::Reader,
    watcher: Watcher,
}

#[derive(Default)]
pub struct Microphone {
    pub pad: Option<gst::Pad>,
    pub started: f64,
    last_audio: Option<f64>,
}

impl LighthouseSync {
    /// Whether there is a working microphone, and whether one may yet start.
    pub(super) fn microphone_state(&self) -> (bool, bool) {
        let (microphone, now) = (self.microphone.lock().unwrap(), monotonic::now());
        let linked = microphone.pad.as_ref().is_some_and(|pad| pad.is_linked());
        let working = linked
            && microphone
                .last_audio
                .is_some_and(|last| now - last < SILENCE);
        let starting = linked && !working && now - microphone.started < SILENCE;
        (working || starting, starting)
    }

    pub(super) fn mic_chain(
        &self,
        buffer: gst::Buffer,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let node = self.node().ok_or(gst::FlowError::Flushing)?;
        self.microphone.lock().unwrap().last_audio = Some(monotonic::now());
        let Some(now) = self.steady_time(&node) else {
            return Ok(gst::FlowSuccess::Ok);
        };
        let plan = node
            .keeper
            .lock()
            .unwrap()
            .orders()
            .and_then(|orders| orders.plan.clone());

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
        if let Some(report) = watcher.hear(first_channel, now, plan.as_ref().map(|(plan, _)| plan))
        {
            node.keeper.lock().unwrap().report = Some(report);
        }
        Ok(gst::FlowSuccess::Ok)
    }

    /// Nothing of the microphone's stream goes on.
    pub(super) fn mic_event(&self, event: &gst::Event) -> bool {
        if let gst::EventView::Caps(caps) = event.view() {
            let Ok(info) = audio::unpositioned_info(caps.caps()) else {
                return false;
            };
            *self.listening.lock().unwrap() = Some(Listening {
                watcher: Watcher::new(info.rate()),
                reader: audio::Reader::new(info),
            });
        }
        true
    }
}
