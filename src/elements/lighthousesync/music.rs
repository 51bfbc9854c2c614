//! The `sink` pad: takes music into the output's ring.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::placing::Placing;
use crate::elements::common::element::is_upstream_live;
use crate::elements::common::input::{Input, Segment};
use crate::elements::common::speaker::{Conductor, Flow, Mixer, RING, Speaker};

/// Seconds that music which is not live is decoded ahead.
const READ_AHEAD: usize = 1;

#[derive(Default)]
struct State {
    input: Option<Input>,
    /// Absent when upstream counts in bytes.
    segment: Option<Segment>,
}

pub struct Music {
    pub pad: gst::Pad,
    pub placing: Arc<Placing>,
    speaker: Arc<Speaker>,
    state: Mutex<State>,
    log: gst::DebugCategory,
}

impl Music {
    pub fn new(pad: gst::Pad, speaker: Arc<Speaker>, log: gst::DebugCategory) -> Self {
        Self {
            pad,
            placing: Arc::default(),
            speaker,
            state: Mutex::default(),
            log,
        }
    }

    pub fn reset(&self) {
        *self.state.lock().unwrap() = State::default();
        *self.placing.timeline.lock().unwrap() = Default::default();
        *self.placing.pictures.lock().unwrap() = Default::default();
    }

    fn start_output(&self, element: &gst::Element) -> Flow {
        if self.speaker.output.state().is_live.is_some() {
            return Ok(gst::FlowSuccess::Ok);
        }
        let conductor = || -> Conductor {
            let placing = self.placing.clone();
            let member = self.speaker.member.clone();
            let log = self.log;
            Box::new(move |element, cue| placing.zero(element, &member, cue, log))
        };
        self.speaker
            .start_output(element, is_upstream_live(&self.pad), conductor)
    }

    /// Waits until all that was accepted is in the ring, and then until `done`.
    fn write_until(&self, done: impl Fn(&Mixer) -> bool) -> Flow {
        let is_live = self.speaker.output.state().is_live == Some(true);
        let seconds = if is_live { RING } else { READ_AHEAD };
        let pump = |mixer: &mut Mixer| mixer.writer.pump(mixer.format.rate as usize * seconds);
        self.speaker
            .output
            .wait_until(|mixer| pump(mixer) && done(mixer))
    }

    fn finish_writing(&self) {
        if let Some(mixer) = &mut self.speaker.output.state().mixer {
            mixer.writer.finish();
        }
    }

    pub fn chain(&self, element: &gst::Element, buffer: &gst::Buffer) -> Flow {
        let chunk = {
            let State { input, segment } = &mut *self.state.lock().unwrap();
            let input = input.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
            // Even without timestamps, each frame has its one place on the group's timeline.
            input.stamped_chunk(buffer, segment.as_ref())
        };
        let chunk = chunk.map_err(|why| why.report(element))?;
        {
            let mut output = self.speaker.output.state();
            output.stopped.map_or(Ok(()), Err)?;
            let mixer = output.mixer.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
            mixer.writer.accept(chunk, mixer.horizon);
        }
        self.start_output(element)?;
        self.write_until(|_| true)
    }

    /// Whatever downstream takes, at any rate: the music is resampled if need be.
    pub fn query(&self, element: &gst::Element, query: &mut gst::QueryRef) -> bool {
        if let gst::QueryViewMut::Caps(answer) = query.view_mut() {
            let template = self.pad.pad_template_caps();
            let mut caps = self.speaker.output.pad.peer_query_caps(Some(&template));
            let mut any_rate = caps.clone();
            (any_rate.make_mut().iter_mut()).for_each(|fields| fields.remove_field("rate"));
            caps.merge(any_rate.intersect(&template));
            let filtered = answer
                .filter()
                .map(|filter| filter.intersect_with_mode(&caps, gst::CapsIntersectMode::First));
            answer.set_result(&filtered.unwrap_or(caps));
            return true;
        }
        // A serialised query would have to wait for the output task, and needs nothing of it.
        !query.is_serialized() && gst::Pad::query_default(&self.pad, Some(element), query)
    }

    fn set_caps(&self, element: &gst::Element, caps: &gst::CapsRef) -> bool {
        let Ok(info) = gst_audio::AudioInfo::from_caps(caps) else {
            return false;
        };
        let channels = info.channels() as usize;
        let output = &self.speaker.output;
        // Another rate or sample format is converted, which leaves no gap between two tracks.
        let playing = output
            .state()
            .mixer
            .as_ref()
            .map(|mixer| mixer.format.channels);
        let kept = playing.filter(|&kept| kept == channels || channels == 1);
        if kept.is_none() {
            self.finish_writing();
            // A flush ends the wait, and empties the ring just as well.
            let _ = self.write_until(Mixer::is_drained);
            let Some(chosen) = output.negotiate(&caps.to_owned()) else {
                return false;
            };
            gst::debug!(self.log, obj = element, "The output is {chosen}");
        }
        gst::debug!(self.log, obj = element, "The music is {caps}");
        let route = (0..kept.unwrap_or(channels)).map(|channel| Some(channel % channels));
        self.state.lock().unwrap().input = Some(Input::new(info, route.collect()));
        true
    }

    /// Events keep their place in the music, and go out when that does.
    pub fn event(&self, element: &gst::Element, event: gst::Event) -> bool {
        let output = &self.speaker.output;
        match event.view() {
            gst::EventView::Caps(caps) => return self.set_caps(element, caps.caps()),
            gst::EventView::Segment(segment) => {
                let segment: Option<Segment> = segment.segment().downcast_ref().cloned();
                if let Some(segment) = &segment {
                    self.placing.timeline.lock().unwrap().follow(segment);
                }
                self.state.lock().unwrap().segment = segment;
            }
            gst::EventView::Gap(_) => return self.start_output(element).is_ok(),
            gst::EventView::FlushStart(_) => return output.start_flush(event),
            gst::EventView::FlushStop(_) => {
                gst::debug!(self.log, obj = element, "Flushed");
                let pushed = output.stop_flush(element, event);
                self.state
                    .lock()
                    .unwrap()
                    .input
                    .iter_mut()
                    .for_each(Input::flush);
                self.placing.timeline.lock().unwrap().flush();
                return pushed;
            }
            gst::EventView::Eos(_) => return self.end(element, event),
            gst::EventView::StreamStart(_) => output.take_back_end(),
            _ if !event.is_serialized() => return output.pad.push_event(event),
            _ => {}
        }
        output.mark(event);
        true
    }

    fn end(&self, element: &gst::Element, event: gst::Event) -> bool {
        let output = &self.speaker.output;
        if output.state().mixer.is_none() {
            let marks = std::mem::take(&mut output.state().marks);
            let events = marks.into_iter().map(|mark| mark.event).chain([event]);
            return events.fold(true, |_, event| output.pad.push_event(event));
        }
        self.finish_writing();
        let written = self
            .start_output(element)
            .and_then(|_| self.write_until(|_| true));
        match written {
            Ok(_) => output.change(|state| state.end = Some(event)),
            // The output has failed, and upstream ends the stream for that.
            Err(
                gst::FlowError::Error | gst::FlowError::NotLinked | gst::FlowError::NotNegotiated,
            ) => {
                return output.pad.push_event(event);
            }
            Err(_) => {}
        }
        true
    }
}
