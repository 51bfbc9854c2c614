//! What several test files share.

#[cfg(feature = "cli")]
pub mod browser;
#[cfg(feature = "cli")]
pub mod home;
pub mod island;
pub mod log;
pub mod machines;
pub mod music;
#[cfg(feature = "cli")]
pub mod namespace;
pub mod parlour;
#[cfg(all(feature = "cli", feature = "pipewire"))]
pub mod pipewire_server;
#[cfg(feature = "cli")]
pub mod program;
pub mod programme;
pub mod pulse_server;
pub mod recording;
pub mod relay;
pub mod room;
pub mod speaker;
pub mod stage;
pub mod stroll;
pub mod trial;
pub mod wifi;

use std::path::PathBuf;
use std::sync::Once;

use gst::prelude::*;

pub const SECOND: i64 = 1_000_000_000;
pub const MS: i64 = 1_000_000;
/// Only so that a hang fails; no test asserts that anything is quick.
pub const PATIENCE: gst::ClockTime = gst::ClockTime::from_seconds(60);

pub fn init() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        gst::init().unwrap();
        gstaudiosync::plugin_register_static().unwrap();
        speaker::system_clock();
    });
}

pub fn time(nanoseconds: i64) -> gst::ClockTime {
    gst::ClockTime::from_nseconds(nanoseconds as u64)
}

pub fn launch(description: &str) -> gst::Pipeline {
    init();
    gst::parse::launch(description).unwrap().downcast().unwrap()
}

/// Waits for EOS, or returns the text of the error that came first.
pub fn finish(pipeline: &gst::Pipeline) -> Result<(), String> {
    let ends = [gst::MessageType::Eos, gst::MessageType::Error];
    let message = pipeline
        .bus()
        .unwrap()
        .timed_pop_filtered(PATIENCE, &ends)
        .expect("a hang");
    match message.view() {
        gst::MessageView::Error(error) => Err(error.error().to_string()),
        _ => Ok(()),
    }
}

pub fn run(pipeline: &gst::Pipeline) -> Result<(), String> {
    let _ = pipeline.set_state(gst::State::Playing);
    let outcome = finish(pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    outcome
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(
            start.elapsed().as_secs() < PATIENCE.seconds(),
            "never happened: {what}"
        );
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

/// `gst-launch-1.0` with the plugin that was built with these tests.
pub fn gst_launch(description: &str, scratch: &std::path::Path) -> std::process::Command {
    let built: PathBuf = std::env::current_exe()
        .unwrap()
        .with_file_name("libgstaudiosync.so");
    let plugins = scratch.join("plugins");
    if std::fs::create_dir(&plugins).is_ok() {
        std::os::unix::fs::symlink(built, plugins.join("libgstaudiosync.so")).unwrap();
    }
    let mut command = std::process::Command::new("gst-launch-1.0");
    command
        .env("GST_PLUGIN_PATH", plugins)
        .env("GST_REGISTRY", scratch.join("registry.bin"));
    command.arg("-q").args(description.split_whitespace());
    command
}

/// A process that ends with the test.
pub struct Child(pub std::process::Child);

impl Child {
    /// Presses Ctrl-C, and returns whether it ended cleanly.
    pub fn interrupt(&mut self) -> bool {
        // SAFETY: the process is ours, and has not been waited for.
        unsafe { libc::kill(self.0.id() as i32, libc::SIGINT) };
        self.ends_well()
    }

    pub fn ends_well(&mut self) -> bool {
        wait_until("the process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().success()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub type Rows = Vec<Vec<Option<i64>>>;

pub fn parse_rows(csv: &str) -> Rows {
    let cell = |cell: &str| (!cell.is_empty()).then(|| cell.parse().unwrap());
    csv.lines()
        .map(|line| line.split(',').map(cell).collect())
        .collect()
}

/// Asserts that there are `count` rows, each with these drifts.
#[track_caller]
pub fn assert_drifts(rows: &Rows, count: usize, drifts: &[Option<i64>], tolerance: i64) {
    assert_eq!(rows.len(), count, "{rows:?}");
    for row in rows {
        assert_eq!(row.len(), drifts.len() + 1, "{rows:?}");
        for (found, expected) in row[1..].iter().zip(drifts) {
            let right = match (found, expected) {
                (Some(found), Some(expected)) => (found - expected).abs() <= tolerance,
                _ => found == expected,
            };
            assert!(right, "{rows:?} is not {drifts:?}");
        }
    }
}

pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

/// The first timestamp and all samples that reach the `appsink` named `sink`.
pub fn samples(pipeline: &gst::Pipeline) -> (gst::ClockTime, Vec<f32>) {
    let sink: gst_app::AppSink = pipeline.by_name("sink").unwrap().downcast().unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    let buffers: Vec<_> = std::iter::from_fn(|| sink.pull_sample().ok()?.buffer_owned()).collect();
    pipeline.set_state(gst::State::Null).unwrap();
    let bytes: Vec<u8> = buffers
        .iter()
        .flat_map(|b| b.map_readable().unwrap().to_vec())
        .collect();
    (
        buffers[0].pts().unwrap(),
        bytes
            .as_chunks()
            .0
            .iter()
            .map(|b| f32::from_ne_bytes(*b))
            .collect(),
    )
}
