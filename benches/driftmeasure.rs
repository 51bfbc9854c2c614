//! The analyser on one second of audio with one pulse, in buffers of 10 ms.

use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use gstaudiosync::analysis::analyser::Analyser;
use gstaudiosync::analysis::config::{Config, Layout};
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
    let frames: Vec<f32> = (0..rate as usize)
        .flat_map(|n| tracks.iter().map(move |t| t[n]))
        .collect();
    frames.chunks(frames.len() / 100).map(Arc::from).collect()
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

criterion_group!(benches, analyse);
criterion_main!(benches);
