//! The analyser on one second of audio with one pulse, and on a minute of music, in buffers of 10 ms.

use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use gstaudiosync::analysis::Detection;
use gstaudiosync::analysis::analyser::Analyser;
use gstaudiosync::analysis::config::Config;
use gstaudiosync::analysis::layout::Layout;
use gstaudiosync::analysis::measurement::Finding;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

fn one_second(rate: u32, channels: usize, wave: &[f32]) -> Vec<Arc<[f32]>> {
    let mut random = Random::new(1);
    let tracks: Vec<Vec<f32>> = (0..channels)
        .map(|_| {
            let mut track: Vec<f32> = (0..rate).map(|_| 1e-3 * random.normal() as f32).collect();
            signal::place(
                &mut track,
                wave,
                random.between(0.4, 0.5) * f64::from(rate),
                1.0,
            );
            track
        })
        .collect();
    in_buffers(&tracks, rate)
}

fn in_buffers(tracks: &[Vec<f32>], rate: u32) -> Vec<Arc<[f32]>> {
    let frames: Vec<f32> = (0..tracks[0].len())
        .flat_map(|n| tracks.iter().map(move |t| t[n]))
        .collect();
    frames
        .chunks(tracks.len() * rate as usize / 100)
        .map(Arc::from)
        .collect()
}

fn analyse(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("driftmeasure");
    for (rate, channels, sweep) in [
        (96_000, 2, false),
        (96_000, 8, false),
        (48_000, 32, false),
        (48_000, 2, true),
    ] {
        let (name, wave, pulse_length) = match sweep {
            true => (
                "sweep",
                signal::sweep(rate, 500.0, 12_000.0, 0.1),
                100_000_000,
            ),
            false => ("pulse", signal::burst(rate, 1000.0, 0.001), 2_000_000),
        };
        let buffers = one_second(rate, channels, &wave);
        let layout = Layout::new(
            &Config {
                pulse_length,
                ..Config::default()
            },
            rate,
            channels,
        );
        let mut analyser = Analyser::new(layout.expect("within the limits"), channels);
        group.throughput(Throughput::Elements(u64::from(rate) * channels as u64));
        group.bench_function(
            format!("{name}, {channels} channels, {rate} Hz"),
            |bencher| {
                bencher.iter(|| {
                    let rows = buffers
                        .iter()
                        .flat_map(|part| analyser.push(Box::new(part.clone()), &|_| 0.0));
                    assert_eq!(rows.count(), 1);
                });
            },
        );
    }
}

/// Noise stands in for music. Every channel has echoes and a drifting clock, which costs the most.
fn follow_music(criterion: &mut Criterion) {
    const RATE: u32 = 48_000;
    const CHANNELS: usize = 8;
    const SECONDS: usize = 60;
    let frames = SECONDS * RATE as usize;
    let mut random = Random::new(1);
    let music: Vec<f32> = (0..frames).map(|_| 0.1 * random.normal() as f32).collect();
    let echo: Vec<f32> = music.iter().map(|sample| 0.5 * sample).collect();
    let mut tracks = vec![music.clone()];
    for _ in 1..CHANNELS {
        let mut track = vec![0.0; frames];
        let delay = random.between(0.0, 4800.0);
        let stretch = 1.0 + random.between(-200e-6, 200e-6);
        signal::place(&mut track, &music, delay, stretch);
        for later in [190.0, 455.0, 870.0] {
            signal::place(&mut track, &echo, delay + later, stretch);
        }
        tracks.push(track);
    }
    let buffers = in_buffers(&tracks, RATE);
    let mut group = criterion.benchmark_group("driftmeasure");
    group.sample_size(10);
    for window in [500_000_000, 4_000_000_000] {
        let config = Config {
            detection: Detection::Music,
            window,
            ..Config::default()
        };
        let layout = Layout::new(&config, RATE, CHANNELS).expect("within the limits");
        let name = format!(
            "{SECONDS} s of music, {CHANNELS} channels, window {} ms",
            window / 1_000_000
        );
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let mut analyser = Analyser::new(layout, CHANNELS);
                let mut findings = Vec::new();
                for part in &buffers {
                    findings.extend(analyser.push(Box::new(part.clone()), &|_| 0.0));
                }
                findings.extend(analyser.finish(&|_| 0.0));
                assert!(matches!(&findings[1], Finding::Measurement(row) if row.readings.iter().all(Result::is_ok)));
            });
        });
    }
}

criterion_group!(benches, analyse, follow_music);
criterion_main!(benches);
