//! `audiosync check` on simulated devices.

use serde_json::Value;

use crate::support::program::Scratch;

#[test]
fn it_finds_the_latency_and_the_crystals_of_a_card_that_wakes_slowly_with_a_new_latency() {
    let devices = "--device sim:ppm=-85,latency-ms=637,wake-ms=2000,wake-latency-ms=30,tape=out \
                   --mic sim:hears=out@0,ppm=30,latency-ms=12";
    let (out, _) = Scratch::new().succeed(&format!("check --json {devices}"));
    let report: Value = serde_json::from_str(&out).unwrap();
    let number = |value: &Value| value.as_f64().unwrap_or_else(|| panic!("{out}"));
    assert!(
        (number(&report["output"]["ppm"]) + 85.0).abs() < 2.0,
        "{out}"
    );
    assert_eq!(report["input"]["ppm"], 30.0);
    let openings = report["openings"].as_array().unwrap();
    let mut latencies = Vec::from_iter(
        openings
            .iter()
            .map(|own| number(&own["hidden_round_trip_ms"])),
    );
    latencies.sort_by(f64::total_cmp);
    assert!(latencies[0] > 648.99 && latencies[2] < 679.01, "{out}");
    assert_eq!(report["hidden_round_trip_ms"], latencies[1]);
    assert!(latencies[2] - latencies[0] > 0.02, "{out}");
    assert!(
        openings.iter().any(|own| number(&own["mute_for_ms"]) > 0.0),
        "{out}"
    );
}

#[test]
fn a_card_with_large_steps_is_measured_and_they_are_named() {
    let (out, _) = Scratch::new()
        .succeed("check --json --device sim:granule=4096,tape=out --mic sim:hears=out@0");
    let report: Value = serde_json::from_str(&out).unwrap();
    assert!(
        report["output_period_ms"].as_f64().unwrap() >= 75.0,
        "{out}"
    );
    assert!(
        report["hidden_round_trip_ms"].as_f64().unwrap().abs() < 0.5,
        "{out}"
    );
}

#[test]
fn a_latency_past_the_limit_is_not_taken_for_a_smaller_one() {
    Scratch::new().fail(
        "check --device sim:latency-ms=2300,tape=out --mic sim:hears=out@0",
        "after about 2.3 s",
    );
}

#[test]
fn a_missing_device_and_a_microphone_that_hears_nothing_are_named() {
    let scratch = Scratch::new();
    scratch.fail(
        "check --device nowhere --mic sim:",
        "Cannot open audio device 'nowhere'",
    );
    scratch.fail(
        "check --device sim: --mic nothing",
        "cannot open the microphone 'nothing'",
    );
    scratch.fail(
        "check --device sim: --mic sim:",
        "the microphone 'sim:' heard none of the sweeps",
    );
    scratch.fail("check --level 2", "above 0 and up to 1");
}
