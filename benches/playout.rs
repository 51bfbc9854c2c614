//! The resampler alone, and the whole sink in real time: its share of one core.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use gst::prelude::*;
use gstaudiosync::dsp::signal;
use gstaudiosync::dsp::sinc::Sinc;

fn resampler(criterion: &mut Criterion) {
    let input = signal::burst(48_000, 997.0, 0.01);
    let mut output = [0.0; 256];
    let mut group = criterion.benchmark_group("sinc");
    group.throughput(Throughput::Elements(output.len() as u64));
    group.bench_function("100 ppm", |bencher| {
        bencher.iter(|| Sinc::default().read(&input, 40.3, 1.0001, &mut output))
    });
}

fn processor_seconds() -> f64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call only writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Criterion cannot time what mostly sleeps. Every thread counts, the simulated card's work too.
fn whole_sink(_: &mut Criterion) {
    const SECONDS: u64 = 20;
    gst::init().expect("GStreamer starts");
    gstaudiosync::plugin_register_static().expect("the plugin registers");
    let source = format!(
        "drifttestsrc duration={}000000000 ! audio/x-raw,rate=48000,channels=2",
        2 * SECONDS
    );
    // The queue is filled before the measurement starts, so the source's work is not counted.
    let queue = "queue max-size-buffers=0 max-size-bytes=0 max-size-time=0";
    let description =
        format!("{source} ! {queue} ! syncaudiosink provide-clock=false device=sim:ppm=100");
    let pipeline = gst::parse::launch(&description).expect("the elements exist");
    pipeline.set_state(gst::State::Playing).expect("it plays");
    std::thread::sleep(std::time::Duration::from_secs(5));
    let before = processor_seconds();
    std::thread::sleep(std::time::Duration::from_secs(SECONDS));
    let share = (processor_seconds() - before) / SECONDS as f64;
    pipeline.set_state(gst::State::Null).expect("it stops");
    println!(
        "stereo at 48 kHz, resampled: {:.2}% of a core",
        100.0 * share
    );
}

criterion_group!(benches, resampler, whole_sink);
criterion_main!(benches);
