//! An M3U or a PLS on the web, which is how most stations give their address.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::entries::{self, Entry};
use super::outcome::{Failure, PATIENCE};
use super::track;
use crate::elements::common::element::clock_time;
use crate::system::pipeline::{self, Running};
use crate::system::text;

/// More is no list, but the stream itself.
const MAX_SIZE: usize = 1 << 20;
/// A stream shows what it is within so many bytes.
const HEAD: usize = 1 << 15;
/// A list from elsewhere must not name this machine's files.
const SCHEMES: [&str; 3] = ["http://", "https://", "rtsp://"];

fn is_stream(bytes: &[u8]) -> bool {
    let is_list = |kind: &gst::StructureRef| {
        ["mpegurl", "scpls"]
            .iter()
            .any(|own| kind.name().contains(own))
    };
    bytes.len() > MAX_SIZE || track::recognise(bytes).is_some_and(|caps| !caps.iter().any(is_list))
}

/// The bytes, and the URL that they came from in the end.
fn fetch(url: &str) -> Result<(Vec<u8>, String), Failure> {
    let source =
        gst::Element::make_from_uri(gst::URIType::Src, url, None).map_err(Failure::lasting)?;
    let bytes: Arc<Mutex<Vec<u8>>> = Arc::default();
    let kept = bytes.clone();
    let keep = move |sink: &gst_app::AppSink| {
        let sample = sink.pull_sample().map_err(|_| gst::FlowError::Eos)?;
        let mut kept = kept.lock().unwrap();
        if let Some(part) = sample.buffer().and_then(|own| own.map_readable().ok()) {
            kept.extend(part.as_slice());
        }
        let is_undecided = (HEAD..=MAX_SIZE).contains(&kept.len()) || !is_stream(&kept);
        is_undecided
            .then_some(gst::FlowSuccess::Ok)
            .ok_or(gst::FlowError::Eos)
    };
    let callbacks = gst_app::AppSinkCallbacks::builder()
        .new_sample(keep)
        .build();
    let sink = gst_app::AppSink::builder()
        .sync(false)
        .callbacks(callbacks)
        .build();
    let pipeline = gst::Pipeline::new();
    pipeline::chain(&pipeline, &[&source, sink.upcast_ref()]).map_err(Failure::lasting)?;
    let _running = Running::start(&pipeline);
    let ends = [gst::MessageType::Eos, gst::MessageType::Error];
    let end = pipeline
        .bus()
        .and_then(|bus| bus.timed_pop_filtered(clock_time(PATIENCE), &ends));
    let bytes = std::mem::take(&mut *bytes.lock().unwrap());
    let mut place = gst::query::Uri::new();
    let moved = source.query(&mut place).then(|| place.redirection().0);
    match end.as_ref().map(|message| message.view()) {
        Some(gst::MessageView::Error(error)) => Err(Failure::of(error, bytes.is_empty())),
        None if bytes.is_empty() => Err(Failure::of_silence()),
        _ if bytes.is_empty() => Err(Failure::of_hang_up()),
        _ => Ok((bytes, moved.flatten().map_or(url.to_owned(), String::from))),
    }
}

/// Whether `bytes` begin as only a list does, and not as any text may.
fn is_clearly_list(bytes: &[u8]) -> bool {
    let text = text::decode(bytes).trim_start().to_lowercase();
    let mut starts = ["[playlist]", "#extm3u"].iter().chain(&SCHEMES);
    starts.any(|start| text.starts_with(start))
}

/// `place` as a whole URL, for a list at `url`.
fn resolve(place: &str, url: &str) -> Option<String> {
    if place.contains("://") {
        return Some(place.to_owned());
    }
    let (scheme, rest) = url.split(['?', '#']).next()?.split_once("://")?;
    let (start, _) = match place.starts_with('/') {
        true => rest.split_once('/')?,
        false => rest.rsplit_once('/')?,
    };
    Some(format!(
        "{scheme}://{start}/{}",
        place.trim_start_matches('/')
    ))
}

/// `None` if it is no list after all.
pub fn read(url: &str) -> Result<Option<Vec<Entry>>, Failure> {
    let (bytes, origin) = fetch(url)?;
    let is_list = !is_stream(&bytes) && (entries::is_list(url) || is_clearly_list(&bytes));
    let Some(places) = entries::read_list(&bytes).filter(|_| is_list) else {
        return Ok(None);
    };
    let entry = |place: &String| {
        let whole = resolve(place, &origin)?;
        let is_remote = SCHEMES.iter().any(|scheme| whole.starts_with(scheme));
        is_remote.then_some(Entry::Url(whole))
    };
    let listed = Vec::from_iter(
        places
            .iter()
            .filter(|own| !own.contains('\0'))
            .filter_map(entry),
    );
    match listed.is_empty() {
        true => Err(Failure::lasting("the list names no URL")),
        false => Ok(Some(listed)),
    }
}
