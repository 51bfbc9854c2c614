//! Calibrates a group of three simulated speakers, and then has it cancel a change of latency.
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
/// How long the group plays before its calibration, and after each correction.
const BEFORE: Duration = Duration::from_secs(4);
const AFTER: Duration = Duration::from_secs(10);
/// Seconds by which the second device's latency grows.
const STEP: f64 = 0.014;
const RATE: u32 = 48_000;

/// A minute of bright notes at random, with a brush on each.
fn tune() -> Vec<f32> {
    const BEAT: usize = RATE as usize / 6;
    let mut random = Random::new(1);
    let mut samples = Vec::new();
    for _ in 0..60 * 6 {
        let semitones = [0, 2, 4, 7, 9, 12, 14, 16][random.bits() as usize % 8];
        let hertz = 220.0 * 2f64.powf(f64::from(semitones) / 12.0);
        samples.extend((0..BEAT).map(|n| {
            let saw = (hertz * n as f64 / f64::from(RATE)).fract() - 0.5;
            let fade = 1.0 - n as f64 / BEAT as f64;
            (0.3 * saw * fade + 0.1 * random.normal() * fade.powi(8)) as f32
        }));
    }
    samples
}

fn feed(pipeline: &gst::Pipeline, samples: &[f32]) -> Result<()> {
    let source = pipeline.by_name("source").and_downcast::<gst_app::AppSrc>();
    let source = source.context("no source")?;
    let mut buffer = gst::Buffer::from_slice(bytemuck::cast_slice::<f32, u8>(samples).to_vec());
    buffer.make_mut().set_pts(gst::ClockTime::ZERO);
    source.push_buffer(buffer)?;
    source.end_of_stream()?;
    Ok(())
}

fn source(channels: usize) -> String {
    let format = "format=F32LE,layout=interleaved,channel-mask=(bitmask)0";
    format!(
        "appsrc name=source format=time caps=\"audio/x-raw,{format},rate={RATE},channels={channels}\""
    )
}

fn start_device(number: usize, cards: &[Card], role: &str) -> Result<gst::Pipeline> {
    let (name, _, ppm, place) = DEVICES[number];
    let device = cards[number].plug_in(name);
    // Long segments, so that a busy machine does not spoil the show.
    let sink = format!("syncaudiosink device={device} latency-time=50000");
    let pipeline = common::launch(&format!(
        "{} ! lighthousesync name=l node-name={name} {role} ! {sink}",
        source(1)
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
    let rate = f64::from(RATE) * (1.0 - ppm * 1e-6);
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
    feed(&pipeline, &tune())?;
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

/// What was in front of each speaker, a channel each.
struct Recording {
    start: f64,
    frames: Vec<f32>,
}

impl Recording {
    fn catch_up(&mut self, cards: &[Card]) -> Result<()> {
        let step = f64::from(RATE).recip();
        let from = self.start + (self.frames.len() / cards.len()) as f64 * step;
        let mut tracks =
            vec![vec![0.0; ((monotonic::now().seconds() - from) / step) as usize]; cards.len()];
        for (card, track) in std::iter::zip(cards, &mut tracks) {
            let tape = card.state().tape().context("a card has not played")?;
            tape.listen(0, from, step, track);
        }
        let frames = (0..tracks[0].len()).flat_map(|n| tracks.iter().map(move |track| track[n]));
        self.frames.extend(frames);
        Ok(())
    }

    fn save(&self, path: &str) -> Result<()> {
        let pipeline = common::launch(&format!(
            "{} ! wavenc ! filesink name=file",
            source(DEVICES.len())
        ))?;
        pipeline
            .by_name("file")
            .context("no file")?
            .set_property("location", path);
        pipeline.set_state(gst::State::Paused)?;
        feed(&pipeline, &self.frames)?;
        common::run(&pipeline, |_| Ok(()))
    }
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
    let mut recording = Recording {
        start: monotonic::now().seconds(),
        frames: Vec::new(),
    };
    let first = start_device(0, &cards, "role=coordinator port=0")?;
    let coordinator = first.by_name("l").context("no lighthouse")?;
    let joining = format!("role=keeper port={}", coordinator.property::<u32>("port"));
    let others = [
        start_device(1, &cards, &joining)?,
        start_device(2, &cards, &joining)?,
    ];

    std::thread::sleep(BEFORE);
    coordinator.emit_by_name::<()>("calibrate", &[]);
    let mut has_followed = false;
    common::run(&first, |message| {
        if message.name() == "lighthouse-result" {
            print_result(message)?;
            std::thread::sleep(AFTER);
            recording.catch_up(&cards)?;
            let (name, latency, ..) = DEVICES[1];
            println!(
                "The latency of {name} grows by {} ms, as that of Bluetooth can.",
                1e3 * STEP
            );
            cards[1].state().set_hidden_latency(latency + STEP);
        } else if message.name() == "lighthouse-followed" {
            let growth = message.get::<i64>("growth")? as f64 / 1e6;
            println!(
                "{} has heard {growth:.3} ms in the music, and cancels that.",
                message.get::<&str>("name")?
            );
            has_followed = true;
            std::thread::sleep(AFTER);
            recording.catch_up(&cards)?;
            first.post_message(gst::message::Eos::new())?;
        }
        Ok(())
    })?;
    anyhow::ensure!(
        has_followed,
        "the music has ended, and nobody has noticed the change"
    );
    std::env::args()
        .nth(1)
        .map_or(Ok(()), |path| recording.save(&path))?;
    others
        .iter()
        .try_for_each(|pipeline| Ok(pipeline.set_state(gst::State::Null).map(drop)?))
}
