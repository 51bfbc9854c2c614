//! The `sink` pad: takes music into the mixer's ring.

use std::sync::MutexGuard;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::imp::LighthouseSync;
use super::mixer::Mixer;
use crate::elements::common::input::{Input, Segment};
use crate::playout::device::Format;

/// Seconds of music that can wait: the longest live latency and correction together.
const RING: usize = 14;
/// Seconds that music which is not live is decoded ahead.
const READ_AHEAD: usize = 1;
const PERIODS_A_SECOND: usize = 50;

#[derive(Default)]
pub struct Music {
    pub mixer: Option<Mixer>,
    /// The caps of the mixer, until they have been sent on.
    pub new_caps: Option<gst::Caps>,
    input: Option<Input>,
    segment: Option<Segment>,
    /// Whether upstream is live, once the first buffer has come.
    pub live: Option<bool>,
    pub ended: bool,
    flushing: bool,
    /// Why nothing more goes out.
    pub stopped: Option<gst::FlowError>,
    pub playing: bool,
    /// What the pipeline adds to every timestamp.
    pub latency: gst::ClockTime,
}

fn without_rate(caps: &gst::CapsRef) -> gst::Caps {
    let mut caps = caps.to_owned();
    caps.make_mut()
        .iter_mut()
        .for_each(|fields| fields.remove_field("rate"));
    caps
}

impl LighthouseSync {
    pub(super) fn music(&self) -> MutexGuard<'_, Music> {
        self.music.lock().unwrap()
    }

    /// Waits until `done`, which the output task or a change of state brings about.
    fn wait_for_output(
        &self,
        mut done: impl FnMut(&mut Mixer, bool) -> bool,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let mut music = self.music();
        loop {
            if let Some(flow) = music
                .stopped
                .or(music.flushing.then_some(gst::FlowError::Flushing))
            {
                return Err(flow);
            }
            let live = music.live == Some(true);
            if music.mixer.as_mut().is_none_or(|mixer| done(mixer, live)) {
                return Ok(gst::FlowSuccess::Ok);
            }
            music = self.progress.wait(music).unwrap();
        }
    }

    fn pump(mixer: &mut Mixer, live: bool) -> bool {
        mixer
            .writer
            .pump(mixer.format.rate as usize * if live { RING } else { READ_AHEAD })
    }

    fn start_with_first_audio(&self) -> Result<(), gst::FlowError> {
        if self.music().live.is_none() {
            let mut query = gst::query::Latency::new();
            let live = self.sinkpad.peer_query(&mut query) && query.result().0;
            self.music().live = Some(live);
            self.start_output().map_err(|_| gst::FlowError::Flushing)?;
        }
        Ok(())
    }

    pub(super) fn music_chain(
        &self,
        buffer: &gst::Buffer,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.start_with_first_audio()?;
        let accepted = {
            let Music {
                mixer,
                input,
                segment,
                ..
            } = &mut *self.music();
            let (mixer, input) = mixer
                .as_mut()
                .zip(input.as_mut())
                .ok_or(gst::FlowError::NotNegotiated)?;
            input.chunk(buffer, segment.as_ref(), &[]).map(|mut chunk| {
                // Even without timestamps, each frame has its one place on the group's timeline.
                chunk.stamp = chunk.stamp.or(Some(input.counted_stamp(&chunk)));
                mixer.writer.accept(chunk, mixer.horizon);
            })
        };
        if let Err(why) = accepted {
            gst::element_imp_error!(
                self,
                gst::StreamError::Format,
                ("Cannot play the audio: {why}")
            );
            return Err(gst::FlowError::Error);
        }
        self.wait_for_output(Self::pump)
    }

    /// Whatever downstream takes, at any rate: the music is resampled in any case.
    pub(super) fn music_query(&self, query: &mut gst::QueryRef) -> bool {
        if let gst::QueryViewMut::Caps(answer) = query.view_mut() {
            let template = self.sinkpad.pad_template_caps();
            let mut caps = self.srcpad.peer_query_caps(Some(&template));
            caps.merge(without_rate(&caps).intersect(&template));
            let filtered = answer
                .filter()
                .map(|filter| filter.intersect_with_mode(&caps, gst::CapsIntersectMode::First));
            answer.set_result(&filtered.unwrap_or(caps));
            return true;
        }
        // A serialised query would have to wait for the output task, and needs nothing of it.
        !query.is_serialized() && gst::Pad::query_default(&self.sinkpad, Some(&*self.obj()), query)
    }

    /// `caps` with the nearest rate that downstream takes.
    fn output_caps(&self, caps: &gst::CapsRef, rate: u32) -> Option<(gst::Caps, u32)> {
        let mut output = self.srcpad.peer_query_caps(Some(
            &without_rate(caps).intersect(&self.srcpad.pad_template_caps()),
        ));
        output.truncate();
        output
            .make_mut()
            .structure_mut(0)?
            .fixate_field_nearest_int("rate", rate as i32);
        output.fixate();
        let rate = output.structure(0)?.get::<i32>("rate").ok()?;
        Some((output, rate as u32))
    }

    fn set_music_caps(&self, caps: &gst::CapsRef) -> bool {
        let Ok(info) = gst_audio::AudioInfo::from_caps(caps) else {
            return false;
        };
        let channels = info.channels() as usize;
        // Another rate or sample format is converted, which leaves no gap between two tracks.
        let kept = self
            .music()
            .mixer
            .as_ref()
            .map(|mixer| mixer.format.channels)
            .filter(|&kept| kept == channels || channels == 1);
        if kept.is_none() {
            let Some((caps, rate)) = self.output_caps(caps, info.rate()) else {
                return false;
            };
            self.music()
                .mixer
                .iter_mut()
                .for_each(|mixer| mixer.writer.finish());
            // A flush ends the wait, and empties the ring just as well.
            let _ =
                self.wait_for_output(|mixer, live| Self::pump(mixer, live) && mixer.is_drained());
            let (period, buffer) = (rate as usize / PERIODS_A_SECOND, rate as usize * RING);
            let mixer = Mixer::new(Format {
                sample: info.format(),
                rate,
                channels,
                period,
                buffer,
            });
            let mut music = self.music();
            (music.mixer, music.new_caps) = (Some(mixer), Some(caps));
        }
        let route = (0..kept.unwrap_or(channels))
            .map(|channel| channel % channels)
            .collect();
        self.music().input = Some(Input::new(info, route));
        true
    }

    /// The output is one unbroken stream, so segments, gaps and flushes end here.
    pub(super) fn music_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Caps(caps) => return self.set_music_caps(caps.caps()),
            gst::EventView::Segment(segment) => {
                self.music().segment = segment.segment().downcast_ref().cloned()
            }
            gst::EventView::Gap(_) => return self.start_with_first_audio().is_ok(),
            gst::EventView::FlushStart(_) => self.music().flushing = true,
            gst::EventView::FlushStop(_) => {
                let Music {
                    mixer,
                    input,
                    flushing,
                    ended,
                    ..
                } = &mut *self.music();
                (*flushing, *ended) = (false, false);
                mixer
                    .iter_mut()
                    .for_each(|mixer| mixer.flushed = mixer.writer.flush());
                input.iter_mut().for_each(Input::flush);
            }
            gst::EventView::Eos(_) if self.music().live.is_some() => {
                self.music()
                    .mixer
                    .iter_mut()
                    .for_each(|mixer| mixer.writer.finish());
                let written = self.wait_for_output(Self::pump).is_ok();
                self.music().ended = written;
            }
            gst::EventView::StreamStart(_) if self.music().live.is_some() => {
                self.music().ended = false
            }
            gst::EventView::StreamStart(_) | gst::EventView::Eos(_) => {
                return self.srcpad.push_event(event);
            }
            // Pushing it from here would wait for the output task, which may wait for preroll.
            _ if event.is_serialized() => self.events.lock().unwrap().push(event),
            _ => return self.srcpad.push_event(event),
        }
        self.progress.notify_all();
        true
    }
}
