//! Decodes one file, URL or pipe into a source's inlet.

use std::io::Read;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::deck::{Block, Supply};
use super::inlet::Inlet;
use super::label::{Order, Progress};
use super::outcome::{Failure, Outcome, PATIENCE};
use super::station::Signs;
use super::{decoded, padding};
use crate::elements::common::element::clock_time;
use crate::system::monotonic;
use crate::system::pipeline::{self, Running, make};
use crate::timing::Span;

const LOOK: gst::ClockTime = gst::ClockTime::SECOND;

/// The message with which the streaming thread asks for the seek, or for the end.
const CALL: &str = "call";

struct Track {
    pipeline: gst::Pipeline,
    /// Where the decoded audio goes.
    input: gst::Pad,
    progress: Arc<Mutex<Progress>>,
    inlet: Arc<Inlet>,
}

fn call(bus: &gst::Bus) {
    // It fails only while the pipeline stops.
    let _ = bus.post(gst::message::Application::new(gst::Structure::new_empty(
        CALL,
    )));
}

impl Track {
    fn new(
        decoder: &gst::Element,
        order: Order,
        supply: Supply,
        inlet: &Arc<Inlet>,
    ) -> anyhow::Result<Self> {
        let progress = Arc::new(Mutex::new(Progress {
            supply,
            order,
            tags: gst::TagList::new(),
            told: None,
            position: Span::ZERO,
            next_look: Span::ZERO,
            last_audio: None,
            signs: Signs::default(),
            is_empty: false,
        }));
        let pipeline = gst::Pipeline::new();
        let bus = pipeline.bus().expect("a pipeline has a bus");
        let (own_progress, own_inlet) = (progress.clone(), inlet.clone());
        let own_input: Arc<gst::glib::WeakRef<gst::Pad>> = Arc::default();
        let later_input = own_input.clone();
        let mut known_tags = gst::TagList::new();
        let deliver = move |mut block: Block| {
            let mut progress = own_progress.lock().unwrap();
            let has_news = std::mem::replace(&mut known_tags, progress.tags.clone()).as_ptr()
                != progress.tags.as_ptr();
            if let Some(input) = own_input.upgrade() {
                progress.label(&mut block, has_news, &input);
            }
            drop(progress);
            own_inlet.deliver(block);
            own_progress.lock().unwrap().last_audio = Some(monotonic::now());
            if own_inlet.is_interrupted() {
                call(&bus);
            }
        };
        let input = pipeline::pad(
            &decoded::add(&pipeline, &decoded::caps().build(), deliver)?,
            "sink",
        );
        later_input.set(Some(&input));
        let tagged = progress.clone();
        input.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, probed| {
            if let Some(gst::EventView::Tag(event)) = probed.event().map(|own| own.view()) {
                let tags = &mut tagged.lock().unwrap().tags;
                *tags = tags.merge(event.tag(), gst::TagMergeMode::Replace);
            }
            gst::PadProbeReturn::Ok
        });
        decoder.set_property("caps", gst::Caps::new_empty_simple("audio/x-raw"));
        decoder.set_property("expose-all-streams", false);
        // Of several audio streams, the first gets the link.
        let linked = input.clone();
        decoder.connect_pad_added(move |_, pad| {
            let _ = pad.link(&linked);
        });
        pipeline.connect_deep_element_added(|_, _, element| padding::trim_in(element));
        pipeline.add(decoder)?;
        Ok(Self {
            pipeline,
            input,
            progress,
            inlet: inlet.clone(),
        })
    }

    /// A decoder can seek only once it has audio, so the first of that is held back.
    fn hold_for_seek(&self) -> Option<gst::PadProbeId> {
        let bus = self.pipeline.bus()?;
        (self.progress.lock().unwrap().order.from.position > Span::ZERO).then_some(())?;
        let held = gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER;
        self.input.add_probe(held, move |_, _| {
            call(&bus);
            gst::PadProbeReturn::Ok
        })
    }

    fn seek(&self, hold: gst::PadProbeId) {
        let position = self.progress.lock().unwrap().order.from.position;
        let seek = gst::event::Seek::new(
            1.0,
            gst::SeekFlags::FLUSH | gst::SeekFlags::ACCURATE,
            gst::SeekType::Set,
            clock_time(position),
            gst::SeekType::None,
            gst::ClockTime::ZERO,
        );
        if self.input.push_event(seek) {
            self.progress.lock().unwrap().position = position;
        }
        self.input.remove_probe(hold);
    }

    fn wait_for_end(&self, mut hold: Option<gst::PadProbeId>) -> Option<Failure> {
        use gst::MessageType::{Application, Element, Eos, Error};

        let bus = self.pipeline.bus().expect("a pipeline has a bus");
        let started = monotonic::now();
        loop {
            let message = bus.timed_pop_filtered(LOOK, &[Application, Element, Eos, Error]);
            if self.inlet.is_interrupted() {
                return None;
            }
            let is_call = message.as_ref().is_some_and(|own| own.has_name(CALL));
            hold.take_if(|_| is_call)
                .into_iter()
                .for_each(|hold| self.seek(hold));
            let is_held_up = self.inlet.is_held_up();
            let mut progress = self.progress.lock().unwrap();
            match message.as_ref().map(|message| message.view()) {
                Some(gst::MessageView::Eos(_)) => return None,
                Some(gst::MessageView::Error(error)) => {
                    return Some(Failure::of(error, progress.is_empty));
                }
                Some(gst::MessageView::Element(own)) => {
                    let headers = own.structure().map(|own| own.get("response-headers"));
                    if let Some(Ok::<gst::Structure, _>(headers)) = headers {
                        progress.signs.note_headers(&headers);
                        progress.next_look = Span::ZERO;
                    }
                }
                _ => {}
            }
            if is_held_up {
                progress.signs.was_held_up = true;
                progress.last_audio = Some(monotonic::now());
            }
            let silence = monotonic::now() - progress.last_audio.unwrap_or(started);
            // Only one that stays silent from one look to the next is: this process may have been stopped.
            if silence > PATIENCE && progress.supply != Supply::Writer {
                let before = progress.last_audio;
                drop(progress);
                std::thread::sleep(LOOK.into());
                if self.progress.lock().unwrap().last_audio == before && !self.inlet.is_held_up() {
                    return Some(Failure::of_silence());
                }
            }
        }
    }

    fn play(self) -> Outcome {
        let hold = self.hold_for_seek();
        let running = Running::start(&self.pipeline);
        let failure = self.wait_for_end(hold);
        drop(running);
        let progress = self.progress.lock().unwrap();
        // A seek to the very end leaves nothing to play.
        let has_played = progress.position > Span::ZERO;
        let has_broken_off = has_played && failure.is_some() && progress.signs.lacks_length;
        let nothing = || match progress.is_empty {
            true => Failure::of_hang_up(),
            false => Failure::lasting("it holds no audio"),
        };
        Outcome {
            has_played,
            is_station: progress.signs.is_station || has_broken_off,
            is_unknown: !has_played && !progress.is_empty && !progress.signs.is_station,
            failure: failure.or_else(|| (!has_played).then(nothing)),
        }
    }
}

fn outcome(track: anyhow::Result<Track>) -> Outcome {
    track.map_or_else(|why| Failure::lasting(why).into(), Track::play)
}

pub fn play_uri(uri: &str, order: Order, supply: Supply, inlet: &Arc<Inlet>) -> Outcome {
    let track = || {
        let decoder = make("uridecodebin")?;
        decoder.set_property("uri", uri);
        let track = Track::new(&decoder, order, supply, inlet)?;
        let progress = track.progress.clone();
        decoder.connect("source-setup", false, move |values| {
            let output = values[1].get::<gst::Element>().ok()?.static_pad("src")?;
            progress.lock().unwrap().is_empty = supply == Supply::Network;
            let progress = progress.clone();
            output.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                progress.lock().unwrap().is_empty = false;
                gst::PadProbeReturn::Remove
            });
            None
        });
        Ok(track)
    };
    outcome(track())
}

/// The type of the file that starts with `head`, unless it looks like none that holds audio.
pub fn recognise(head: &[u8]) -> Option<gst::Caps> {
    let (caps, certainty) = gst_base::type_find_helper_for_data(None::<&gst::Object>, head).ok()?;
    let kinds = [
        "audio/",
        "video/",
        "application/ogg",
        "application/x-id3",
        "application/x-apetag",
    ];
    let name = caps.structure(0)?.name();
    let is_audio = kinds.iter().any(|kind| name.starts_with(kind));
    (is_audio && certainty >= gst::TypeFindProbability::Likely).then_some(caps)
}

/// Plays a file that starts with `head`, and goes on in `rest`.
pub fn play_pipe(
    head: Vec<u8>,
    mut rest: impl Read + Send + 'static,
    order: Order,
    inlet: &Arc<Inlet>,
) -> Outcome {
    const BITE: usize = 4096;
    // A writer that does not know its length states the largest, or none.
    let is_endless = matches!(
        head[..],
        [b'R', b'I', b'F', b'F', _, _, 0xff, 0x7f | 0xff, ..]
            | [b'R', b'I', b'F', b'F', _, 0, 0, 0 | 0x80, ..]
    );
    let mut head = Some(head);
    let feed = move |source: &gst_app::AppSrc, _| {
        let bytes = head.take().unwrap_or_else(|| {
            let mut bytes = vec![0; BITE];
            let count = std::iter::repeat_with(|| rest.read(&mut bytes)).find(
                |read| !matches!(read, Err(why) if why.kind() == std::io::ErrorKind::Interrupted),
            );
            bytes.truncate(count.and_then(Result::ok).unwrap_or(0));
            bytes
        });
        // Either fails only while the pipeline stops.
        let _ = match bytes.is_empty() {
            true => source.end_of_stream(),
            false => source.push_buffer(gst::Buffer::from_mut_slice(bytes)),
        };
    };
    let track = || {
        let decoder = make("decodebin")?;
        let track = Track::new(&decoder, order, Supply::Writer, inlet)?;
        track
            .pipeline
            .connect_deep_element_added(move |_, _, element| {
                if element
                    .factory()
                    .is_some_and(|own| own.name() == "wavparse")
                {
                    element.set_property("ignore-length", is_endless);
                }
            });
        let callbacks = gst_app::AppSrcCallbacks::builder().need_data(feed).build();
        let source = gst_app::AppSrc::builder().callbacks(callbacks).build();
        pipeline::chain(&track.pipeline, &[source.upcast_ref(), &decoder])?;
        Ok(track)
    };
    outcome(track())
}
