//! Three `lighthousesync` pipelines calibrate in a room without echoes, and then play ticks.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::prelude::*;
use gstaudiosync::device::sim::card::Model;
use gstaudiosync::device::sim::room::{self, Microphone, Path};
use gstaudiosync::dsp::SPEED_OF_SOUND;
use gstaudiosync::dsp::random::Random;

use crate::support::launch;
use crate::support::relay::Relay;
use crate::support::speaker::{Speaker, TICKS, next_message, system_time};
use crate::tapes;

const SECONDS: u64 = 60;
/// Metres along a line.
const PLACES: [f64; 3] = [0.0, 2.0, 6.0];
const PPMS: [f64; 3] = [100.0, -100.0, 30.0];

#[derive(Clone, Copy)]
struct Story {
    /// Seconds from each card to the air.
    latencies: [f64; 3],
    /// Whether only the first device has a microphone, at which the sound is to arrive together.
    is_for_listener: bool,
    has_bad_network: bool,
}

fn microphone(own: usize, speakers: &[Speaker]) -> gst::Element {
    let path = |(speaker, place): (&Speaker, f64)| {
        let metres = (place - PLACES[own]).abs();
        Path {
            speaker: room::Speaker::Card(speaker.card.clone()),
            metres,
            gain: 1.0 / (1.0 + metres as f32),
        }
    };
    let microphone = Microphone {
        paths: speakers.iter().zip(PLACES).map(path).collect(),
        rate: 48_000.0 * (1.0 - PPMS[own] * 1e-6),
        hidden_latency: 0.04 * own as f64,
        noise: 1e-3,
        random: Random::new(own as u64),
    };
    microphone.into_source()
}

/// Loses 5% each way, and delays the way to the coordinator by 20 to 25 ms.
fn bad_network(port: u16) -> Relay {
    let mut random = Random::new(1);
    let fate = move |to_server: bool, _: &[u8]| {
        let delay = f64::from(to_server) * random.between(0.020, 0.025);
        (random.between(0.0, 1.0) > 0.05).then(|| Duration::from_secs_f64(delay))
    };
    Relay::new(([127, 0, 0, 1], port).into(), Arc::new(Mutex::new(fate)))
}

impl Story {
    fn start(&self, own: usize, speakers: &[Speaker], role: &str) -> gst::Pipeline {
        let sink = format!("syncaudiosink device={}", speakers[own].device);
        let pipeline = launch(&format!(
            "{TICKS} ! lighthousesync name=l node-name=n{own} {role} ! {sink}"
        ));
        if own == 0 || !self.is_for_listener {
            let microphone = microphone(own, speakers);
            let lighthouse = pipeline.by_name("l").unwrap();
            pipeline.add(&microphone).unwrap();
            microphone
                .link_pads(None, &lighthouse, Some("mic"))
                .unwrap();
        }
        pipeline.set_state(gst::State::Playing).unwrap();
        pipeline
    }

    fn tell(&self, name: &str) {
        let speakers: [Speaker; 3] = std::array::from_fn(|own| {
            Speaker::like(Model {
                ppm: PPMS[own],
                hidden_latency: self.latencies[own],
                tape: SECONDS as f64 + 10.0,
                ..Model::default()
            })
        });
        let align = ["speakers", "listener"][usize::from(self.is_for_listener)];
        let role = format!("role=coordinator port=0 group-size=3 align={align}");
        let first = self.start(0, &speakers, &role);
        let port = first.by_name("l").unwrap().property::<u32>("port") as u16;
        let relay = self.has_bad_network.then(|| bad_network(port));
        let last_port = relay.as_ref().map_or(port, |relay| relay.front.port());
        let second = self.start(1, &speakers, &format!("port={port}"));
        let third = self.start(2, &speakers, &format!("port={last_port}"));

        let start = system_time();
        while !next_message(&first, gst::MessageType::Element).has_name("lighthouse-result") {}
        let seconds = (system_time() - start) as f64 / 1e9;
        // The music comes up again.
        tapes::listen(3);
        let during = tapes::listen(SECONDS);
        tapes::listen(1);
        let heard = |(speaker, place): (&Speaker, f64)| {
            let flight = f64::from(self.is_for_listener) * place / SPEED_OF_SOUND * 1e9;
            Vec::from_iter(speaker.ticks().iter().map(|tick| tick + flight as i64))
        };
        let ticks = Vec::from_iter(speakers.iter().zip(PLACES).map(heard));
        let apart = tapes::describe(&tapes::spreads(&ticks, &during));
        println!("{name}: calibrated after {seconds:.0} s; {apart}");
        for pipeline in [third, second, first] {
            pipeline.set_state(gst::State::Null).unwrap();
        }
    }
}

pub fn run() {
    let usual = Story {
        latencies: [0.012, 0.135, 0.281],
        is_for_listener: false,
        has_bad_network: false,
    };
    #[rustfmt::skip]
    let stories = [
        ("a microphone each", usual),
        ("one device 1 s late", Story { latencies: [0.012, 1.035, 0.281], ..usual }),
        ("one microphone, align=listener", Story { is_for_listener: true, ..usual }),
        ("one device on a bad network", Story { has_bad_network: true, ..usual }),
    ];
    for (name, story) in stories {
        story.tell(name);
    }
}
