//! Decodes one file, URL or pipe into a source's inlet.

use std::io::Read;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::deck::{Block, Supply};
use super::inlet::Inlet;
use super::outcome::{Failure, Outcome, PATIENCE};
use super::station::Signs;
use super::{decoded, padding};
use crate::system::monotonic;
use crate::system::pipeline::{self, Running, make};
use crate::timing::LocalTime;

const LOOK: gst::ClockTime = gst::ClockTime::SECOND;

struct Progress {
    supply: Supply,
    /// What it is called until its tags say more.
    name: String,
    tags: gst::TagList,
    told: Option<String>,
    last_audio: Option<LocalTime>,
    signs: Signs,
    /// Whether it is from a server that has sent no byte of it yet.
    is_empty: bool,
}

impl Progress {
    fn title(&self) -> String {
        let text = |tag: &str| {
            self.tags
                .generic(tag)?
                .get::<String>()
                .ok()
                .filter(|own| !own.trim().is_empty())
        };
        let title = match (text("artist"), text("title")) {
            (Some(artist), Some(title)) => format!("{artist} - {title}"),
            (_, title) => title.or(text("organization")).unwrap_or(self.name.clone()),
        };
        title.replace(char::is_control, " ")
    }

    fn label(&mut self, block: &mut Block, has_news: bool) {
        self.signs.note_audio(block.seconds(), monotonic::now());
        block.supply = match self.signs.is_station {
            true => Supply::Station,
            false => self.supply,
        };
        if has_news || self.told.is_none() {
            let title = Some(self.title());
            block.title = title.clone().filter(|_| self.told != title);
            self.told = title;
        }
    }
}

struct Track {
    pipeline: gst::Pipeline,
    progress: Arc<Mutex<Progress>>,
    inlet: Arc<Inlet>,
}

impl Track {
    fn new(
        decoder: &gst::Element,
        name: String,
        supply: Supply,
        inlet: &Arc<Inlet>,
    ) -> anyhow::Result<Self> {
        let progress = Arc::new(Mutex::new(Progress {
            supply,
            name,
            tags: gst::TagList::new(),
            told: None,
            last_audio: None,
            signs: Signs::default(),
            is_empty: false,
        }));
        let pipeline = gst::Pipeline::new();
        let (own_progress, own_inlet) = (progress.clone(), inlet.clone());
        let mut known_tags = gst::TagList::new();
        let deliver = move |mut block: Block| {
            let mut progress = own_progress.lock().unwrap();
            let has_news = std::mem::replace(&mut known_tags, progress.tags.clone()).as_ptr()
                != progress.tags.as_ptr();
            progress.label(&mut block, has_news);
            drop(progress);
            own_inlet.deliver(block);
            own_progress.lock().unwrap().last_audio = Some(monotonic::now());
        };
        let input = pipeline::pad(
            &decoded::add(&pipeline, &decoded::caps().build(), deliver)?,
            "sink",
        );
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
        decoder.connect_pad_added(move |_, pad| {
            let _ = pad.link(&input);
        });
        pipeline.connect_deep_element_added(|_, _, element| padding::trim_in(element));
        pipeline.add(decoder)?;
        Ok(Self {
            pipeline,
            progress,
            inlet: inlet.clone(),
        })
    }

    fn wait_for_end(&self) -> Option<Failure> {
        use gst::MessageType::{Element, Eos, Error};

        let bus = self.pipeline.bus().expect("a pipeline has a bus");
        let started = monotonic::now();
        loop {
            let message = bus.timed_pop_filtered(LOOK, &[Element, Eos, Error]);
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
        let running = Running::start(&self.pipeline);
        let failure = self.wait_for_end();
        drop(running);
        let progress = self.progress.lock().unwrap();
        let has_played = progress.told.is_some();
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

pub fn play_uri(uri: &str, name: String, supply: Supply, inlet: &Arc<Inlet>) -> Outcome {
    let track = || {
        let decoder = make("uridecodebin")?;
        decoder.set_property("uri", uri);
        let track = Track::new(&decoder, name, supply, inlet)?;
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
    name: String,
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
        let track = Track::new(&decoder, name, Supply::Writer, inlet)?;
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
