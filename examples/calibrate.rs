//! Calibrates a group of three simulated speakers, and prints the result.
//!
//!     cargo run --release --example calibrate -- [RECORDING.wav]
//!
//! The elements and sockets are real; the sound cards, the microphones and the room are not. For
//! real ones, give `syncaudiosink` an ALSA device and link an `alsasrc provide-clock=false` to `mic`.
//! The recording has what left each speaker, before, during and after.

mod common;

use std::time::Duration;

use anyhow::{Context, Result};
use gst::prelude::*;
use gstaudiosync::device::sim::card::{Card, Model};
use gstaudiosync::device::sim::room::{Microphone, Path, Speaker};
use gstaudiosync::dsp::random::Random;
use gstaudiosync::system::monotonic;

/// Name, hidden latency in seconds, crystal error in ppm, and place in metres.
const DEVICES: [(&str, f64, f64, (f64, f64)); 3] = [
    ("kitchen", 0.012, 60.0, (0.0, 0.0)),
    ("hall", 0.057, -85.0, (3.0, 0.0)),
    ("porch", 0.191, 20.0, (3.0, 4.0)),
];
/// How long the group plays before and after its calibration.
const LISTENING: Duration = Duration::from_secs(7);

fn start_device(number: usize, cards: &[Card], role: &str) -> Result<gst::Pipeline> {
    let (name, _, ppm, place) = DEVICES[number];
    let device = cards[number].plug_in(name);
    // Long segments, so that a busy machine does not spoil the show.
    let sink = format!("syncaudiosink device={device} latency-time=50000");
    let pipeline = common::launch(&format!(
        "drifttestsrc ! lighthousesync name=l node-name={name} {role} ! {sink}"
    ))?;

    let path = |(card, other): (&Card, &(_, _, _, (f64, f64)))| {
        let metres = (place.0 - other.3.0).hypot(place.1 - other.3.1);
        Path {
            speaker: Speaker::Card(card.clone()),
            metres,
            gain: 1.0 / (1.0 + metres as f32),
        }
    };
    let paths = cards.iter().zip(&DEVICES).map(path).collect();
    let rate = 48_000.0 * (1.0 - ppm * 1e-6);
    let random = Random::new(number as u64);
    let microphone = Microphone {
        paths,
        rate,
        hidden_latency: 0.02 * number as f64,
        noise: 1e-3,
        random,
    }
    .into_source();
    pipeline.add(&microphone)?;
    microphone.link_pads(
        None,
        &pipeline.by_name("l").context("no lighthouse")?,
        Some("mic"),
    )?;
    pipeline.set_state(gst::State::Playing)?;
    Ok(pipeline)
}

fn print_result(result: &gst::StructureRef) -> Result<()> {
    for speaker in result.get::<gst::ArrayRef>("speakers")?.iter() {
        let speaker = speaker.get::<gst::Structure>()?;
        let name = speaker.get::<&str>("name")?;
        match (
            speaker.get::<i64>("correction"),
            speaker.get::<i64>("uncertainty"),
        ) {
            (Ok(delay), Ok(doubt)) => println!(
                "{name:8} waits {:7.3} ms ± {:.1} µs",
                delay as f64 / 1e6,
                doubt as f64 / 1e3
            ),
            _ => println!(
                "{name:8} is not placed: {}",
                speaker.get::<&str>("problem")?
            ),
        }
    }
    for distance in result.get::<gst::ArrayRef>("distances")?.iter() {
        let distance = distance.get::<gst::Structure>()?;
        let [from, to] = ["from", "to"].map(|end| distance.get::<&str>(end));
        println!(
            "{} to {}: {:.3} m",
            from?,
            to?,
            distance.get::<f64>("metres")?
        );
    }
    Ok(())
}

/// Writes what was in front of each speaker since `start`, a channel each.
fn save_recording(cards: &[Card], start: f64, path: &str) -> Result<()> {
    let frames = ((monotonic::now().seconds() - start) * 48_000.0) as usize;
    let mut interleaved = vec![0.0f32; frames * cards.len()];
    let mut track = vec![0.0; frames];
    for (channel, card) in cards.iter().enumerate() {
        let tape = card.state().tape().context("a card has not played")?;
        tape.listen(0, start, 1.0 / 48_000.0, &mut track);
        interleaved
            .chunks_mut(cards.len())
            .zip(&track)
            .for_each(|(frame, sample)| frame[channel] = *sample);
    }
    let caps =
        "audio/x-raw,format=F32LE,layout=interleaved,rate=48000,channels=3,channel-mask=(bitmask)0";
    let pipeline = common::launch(&format!(
        "appsrc name=tape format=time caps=\"{caps}\" ! wavenc ! filesink name=file"
    ))?;
    pipeline
        .by_name("file")
        .context("no file")?
        .set_property("location", path);
    let tape = pipeline
        .by_name("tape")
        .and_downcast::<gst_app::AppSrc>()
        .context("no source")?;
    pipeline.set_state(gst::State::Paused)?;
    tape.push_buffer(gst::Buffer::from_slice(
        bytemuck::cast_slice::<f32, u8>(&interleaved).to_vec(),
    ))?;
    tape.end_of_stream()?;
    common::run(&pipeline, |_| Ok(()))
}

fn main() -> Result<()> {
    let cards = DEVICES.map(|(_, hidden_latency, ppm, _)| {
        Card::new(Model {
            hidden_latency,
            ppm,
            tape: 120.0,
            ..Model::default()
        })
    });
    let start = monotonic::now().seconds();
    let first = start_device(0, &cards, "role=coordinator port=0")?;
    let coordinator = first.by_name("l").context("no lighthouse")?;
    let joining = format!("role=keeper port={}", coordinator.property::<u32>("port"));
    let others = [
        start_device(1, &cards, &joining)?,
        start_device(2, &cards, &joining)?,
    ];

    std::thread::sleep(LISTENING);
    coordinator.emit_by_name::<()>("calibrate", &[]);
    common::run(&first, |message| {
        if message.name() == "lighthouse-result" {
            print_result(message)?;
            std::thread::sleep(LISTENING);
            std::env::args()
                .nth(1)
                .map_or(Ok(()), |path| save_recording(&cards, start, &path))?;
            first.send_event(gst::event::Eos::new());
        }
        Ok(())
    })?;
    others
        .iter()
        .try_for_each(|pipeline| Ok(pipeline.set_state(gst::State::Null).map(drop)?))
}
