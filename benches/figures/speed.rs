//! What `driftmeasure` adds to reading a file, and how long a large graph takes.

use std::fmt::Write;
use std::time::Instant;

use gstaudiosync::dsp::random::Random;

use crate::support::program::Scratch;
use crate::support::recording::Recording;
use crate::support::{SECOND, launch, run};

/// The seconds of the quickest of several runs. Each pipeline here has one busy thread.
fn quickest(mut work: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..7).map(time).fold(f64::INFINITY, f64::min)
}

pub fn reading() {
    const SECONDS: usize = 60;
    let scratch = Scratch::new();
    let path = scratch.path("audio.raw");
    for (channels, rate) in [(2, 96_000), (8, 96_000), (32, 48_000)] {
        let delays = Vec::from_iter((1..channels).map(|channel| channel as f64 * 123e-6));
        let recording = Recording::pulses(rate, SECONDS, &delays).with_noise(1e-4);
        let samples = recording.interleaved(0..recording.frames());
        std::fs::write(&path, bytemuck::cast_slice(&samples)).unwrap();
        let block = rate as usize / 100 * channels * size_of::<f32>();
        let source = format!(
            "filesrc location={} blocksize={block} ! audio/x-raw,format=F32LE,layout=interleaved,\
             rate={rate},channels={channels},channel-mask=(bitmask)0",
            path.display()
        );
        let [alone, measured] = ["", "driftmeasure !"].map(|meter| {
            quickest(|| run(&launch(&format!("{source} ! {meter} fakesink"))).unwrap())
        });
        let ratio = measured / alone;
        println!("{channels} channels at {rate} Hz: {ratio:.2} times the time of reading alone");
    }
}

pub fn plot() {
    const WEEK: i64 = 7 * 24 * 3600;
    let scratch = Scratch::new();
    let mut random = Random::new(1);
    let mut csv = String::new();
    for second in 0..WEEK {
        let drifts = (1..8).map(|channel| 1e5 * f64::from(channel) + 1e4 * random.normal());
        let cells = Vec::from_iter(drifts.map(|drift| format!("{drift:.0}")));
        writeln!(csv, "{},{}", second * SECOND, cells.join(",")).unwrap();
    }
    std::fs::write(scratch.path("week.csv"), &csv).unwrap();
    let seconds =
        quickest(|| drop(scratch.succeed("plot -i week.csv -o week.png --with-filtered-plot")));
    let megabytes = csv.len() / 1_000_000;
    println!("a week of 8 channels ({megabytes} MB) is drawn in {seconds:.2} s");
}
