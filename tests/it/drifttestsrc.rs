use gst::prelude::*;
use gst_controller::prelude::*;

use crate::support::{MS, launch, run, samples, time};

fn source(properties: &str) -> gst::Pipeline {
    launch(&format!(
        "drifttestsrc name=source {properties} ! appsink name=sink sync=false"
    ))
}

#[test]
fn the_default_is_one_period_of_a_kilohertz_at_each_whole_second() {
    let (_, samples) = samples(&source("duration=2500000000"));
    assert_eq!(samples.len(), 120_000);
    for (n, sample) in samples.into_iter().enumerate() {
        let expected = if n % 48_000 < 48 {
            0.8 * (std::f64::consts::TAU * n as f64 / 48.0).sin()
        } else {
            0.0
        };
        assert!((sample as f64 - expected).abs() < 1e-6, "sample {n}");
    }
}

#[test]
fn a_seek_gives_the_same_samples_as_playing_through() {
    let properties = "wave=sweep delays=<12345.6> ppm=<300> duration=2000000000";
    let (_, whole) = samples(&source(properties));
    let pipeline = source(properties);
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.state(gst::ClockTime::NONE).0.unwrap();
    pipeline
        .seek_simple(gst::SeekFlags::FLUSH, time(1050 * MS))
        .unwrap();
    let (start, rest) = samples(&pipeline);
    assert_eq!((start, rest.len()), (time(1050 * MS), 45_600));
    assert!(rest[..100].iter().any(|x| x.abs() > 0.5));
    assert!(
        rest.iter()
            .zip(&whole[50_400..])
            .all(|(a, b)| (a - b).abs() < 1e-6)
    );
}

#[test]
fn a_controlled_level_steps_on_its_sample() {
    let properties = "length=1000000000 frequency=997 duration=1000000000 level=1";
    let (_, full) = samples(&source(properties));
    let pipeline = source(properties);
    let element = pipeline.by_name("source").unwrap();
    let control = gst_controller::InterpolationControlSource::new();
    control.set(time(0), 1.0);
    control.set(time(300 * MS), 0.25);
    element
        .add_control_binding(&gst_controller::DirectControlBinding::new(
            &element, "level", &control,
        ))
        .unwrap();
    let expected: Vec<f32> = full
        .iter()
        .enumerate()
        .map(|(n, x)| if n < 14_400 { *x } else { x * 0.25 })
        .collect();
    assert!(samples(&pipeline).1 == expected);
}

#[test]
fn live_it_does_not_preroll_and_reports_its_buffer_as_latency() {
    let pipeline = source("is-live=true samples-per-buffer=480");
    assert_eq!(
        pipeline.set_state(gst::State::Paused),
        Ok(gst::StateChangeSuccess::NoPreroll)
    );
    let mut query = gst::query::Latency::new();
    assert!(pipeline.by_name("source").unwrap().query(&mut query));
    assert_eq!(query.result(), (true, time(10 * MS), None));
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn impossible_settings_are_errors_that_say_so() {
    for (settings, cause) in [
        ("frequency=30000", "stay below 24000"),
        ("length=2000000000", "longer than the interval"),
        (
            "delays=<0,1,2> ! audio/x-raw,channels=2",
            "describe 3 channels",
        ),
        ("ppm=<99999>", "from -10000 to 10000"),
    ] {
        let error = run(&launch(&format!("drifttestsrc {settings} ! fakesink"))).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
