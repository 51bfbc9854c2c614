//! A playlist as a source element, which fills in silence where a track is slow to come.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::playlist::{self, Playlist};
use crate::elements::common::element::frame_time;

const BUFFERS_A_SECOND: u32 = 50;
/// How long past its timestamp a buffer waits for its track: half of what the sink allows.
const PATIENCE: gst::ClockTime = gst::ClockTime::from_mseconds(100);

pub fn make(playlist: Arc<Mutex<Playlist>>) -> gst::Element {
    let rate = playlist.lock().unwrap().rate;
    let frames = u64::from(rate / BUFFERS_A_SECOND);
    let mut next = 0;
    let feed = move |source: &gst_app::AppSrc, _| {
        let pts = frame_time(next, rate);
        next += frames;
        let is_playing = source.current_state() == gst::State::Playing;
        let now = source.current_running_time().filter(|_| is_playing);
        let wait = (pts + PATIENCE).saturating_sub(now.unwrap_or(pts));
        let music = playlist.lock().unwrap().read(frames as usize, wait);
        // Either fails only while the pipeline stops.
        let _ = match music.map(gst::Buffer::from_mut_slice) {
            Some(mut buffer) => {
                buffer.make_mut().set_pts(pts);
                buffer.make_mut().set_duration(frame_time(next, rate) - pts);
                source.push_buffer(buffer)
            }
            None => source.end_of_stream(),
        };
    };
    gst_app::AppSrc::builder()
        .caps(&playlist::caps(Some(rate)))
        .format(gst::Format::Time)
        .callbacks(gst_app::AppSrcCallbacks::builder().need_data(feed).build())
        .build()
        .upcast()
}
