//! `driftmeasure` as an element: properties, formats, time and messages.

use gst::prelude::*;
use gst_controller::prelude::*;
use proptest::prelude::*;

use crate::support::recording::{Meter, Recording};
use crate::support::{MS, Rows, SECOND, assert_drifts, launch, parse_rows, run, time};

/// From the start of the default pulse to its crest.
const CREST: i64 = 250_000;

fn timestamps(rows: &Rows) -> Vec<i64> {
    rows.iter().map(|row| row[0].unwrap()).collect()
}

#[test]
fn the_example_of_the_c_element() {
    let mut recording = Recording::silent(48_000, 3, 14.0);
    for (channel, crest) in [13.0, 12.94, 13.005].into_iter().enumerate() {
        recording.add(channel, crest - 0.000_25, 0.8);
    }
    for detection in ["peak", "peak peak-threshold=0.6", "correlation"] {
        let mut meter = Meter::new(
            &format!("window-size=1000000000 detection={detection}"),
            recording.caps(),
        );
        meter.play(&recording, 0.0..13.49);
        assert_eq!(meter.text(), "");
        meter.play(&recording, 13.49..13.502);
        assert_eq!(meter.text(), "13000000000,-60000000,5000000\n");
    }
}

#[test]
fn undetected_pulses_are_written_as_asked() {
    let mut recording = Recording::silent(48_000, 2, 3.6);
    recording.add_each_second(0, 0.0, 0.8);
    recording.add(1, 2.005, 0.8);
    for detection in ["peak", "correlation"] {
        let column = |properties: &str| -> Vec<_> {
            let all = format!("detection={detection} undetected-peak-fill-value=-7 {properties}");
            recording.measure(&all).iter().map(|row| row[1]).collect()
        };
        let (found, fill) = (Some(5 * MS), Some(-7));
        assert_eq!(column(""), [None, found, None]);
        assert_eq!(
            column("undetected-peak-handling=last-value"),
            [fill, found, found]
        );
        assert_eq!(column("undetected-peak-handling=2"), [fill, found, fill]);
        assert_eq!(
            column("undetected-peak-handling=2 omit-output-if-no-peaks=true"),
            [found]
        );
    }
}

#[test]
fn header_columns_timestamps_and_message() {
    let mut recording = Recording::silent(48_000, 3, 1.6);
    recording.add(1, 1.0, 0.8);
    recording.add(0, 1.002, -0.4);
    let mut meter = Meter::new("reference-channel=1 csv-header=true", recording.caps());
    meter.play(&recording, 0.0..2.0);
    let row = meter.harness.pull().unwrap();
    assert_eq!(row.pts(), Some(time(SECOND + CREST)));
    assert_eq!(
        *row.map_readable().unwrap(),
        *b"timestamp_ns,channel_0_ns,channel_2_ns\n1000250000,2000000,\n"
    );

    let message = meter
        .bus
        .pop_filtered(&[gst::MessageType::Element])
        .unwrap();
    let fields = message.structure().unwrap();
    assert_eq!(fields.get("timestamp"), Ok((SECOND + CREST) as u64));
    let channels = fields.get::<gst::Array>("channels").unwrap();
    let [first, second] = [0, 1].map(|n| channels[n].get::<gst::Structure>().unwrap());
    assert_eq!(
        (first.get("drift"), first.get("polarity")),
        (Ok(2 * MS), Ok(-1))
    );
    assert!((first.get::<f64>("level").unwrap() - 0.4).abs() < 1e-3);
    assert!(first.get::<f64>("confidence").unwrap() > 0.99);
    assert_eq!(
        (second.get("channel"), second.get("detected")),
        (Ok(2u32), Ok(false))
    );
}

#[test]
fn the_threshold_applies_to_every_channel() {
    let mut recording = Recording::pulses(48_000, 1, &[0.001, 0.002]);
    recording.tracks[2].iter_mut().for_each(|x| *x *= 0.5);
    for detection in ["peak", "correlation"] {
        let rows = recording.measure(&format!("detection={detection} peak-threshold=0.6"));
        assert_drifts(&rows, 1, &[Some(MS), None], 20);
        assert_drifts(
            &recording.measure(&format!("detection={detection} peak-threshold=0.9")),
            0,
            &[],
            0,
        );
    }
}

#[test]
fn a_controlled_threshold_applies_at_the_pulse() {
    let recording = Recording::pulses(48_000, 3, &[0.001]);
    let mut meter = Meter::new("", recording.caps());
    let source = gst_controller::InterpolationControlSource::new();
    for (at, value) in [(0, 0.1), (1900 * MS, 0.9), (2100 * MS, 0.1)] {
        source.set(time(at), value);
    }
    let binding = gst_controller::DirectControlBinding::new_absolute(
        &meter.element,
        "peak-threshold",
        &source,
    );
    meter.element.add_control_binding(&binding).unwrap();
    meter
        .harness
        .push(recording.buffer(0..recording.frames()))
        .unwrap();
    assert_eq!(
        timestamps(&meter.finish()),
        [SECOND + CREST, 3 * SECOND + CREST]
    );
}

fn rows_through(middle: &str) -> gst::Pipeline {
    launch(&format!(
        "drifttestsrc delays=<0,1234567,-20000> duration=2500000000 ! {middle} ! driftmeasure \
         ! appsink name=rows sync=false wait-on-eos=false"
    ))
}

fn collect(pipeline: &gst::Pipeline) -> Rows {
    let sink: gst_app::AppSink = pipeline.by_name("rows").unwrap().downcast().unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    let text = |sample: gst::Sample| {
        String::from_utf8(sample.buffer().unwrap().map_readable().unwrap().to_vec())
    };
    let csv: String = std::iter::from_fn(|| sink.pull_sample().ok())
        .map(|sample| text(sample).unwrap())
        .collect();
    pipeline.set_state(gst::State::Null).unwrap();
    parse_rows(&csv)
}

#[test]
fn every_format_and_layout_gives_the_same_rows() {
    crate::support::init();
    for format in gstaudiosync::dsp::pcm::FORMATS {
        for layout in ["interleaved", "non-interleaved"] {
            let convert = format!(
                "audioconvert dithering=none ! audio/x-raw,format={format},layout={layout}"
            );
            let tolerance = if format.to_str().ends_with('8') {
                1000
            } else {
                20
            };
            assert_drifts(
                &collect(&rows_through(&convert)),
                2,
                &[Some(1_234_567), Some(-20_000)],
                tolerance,
            );
        }
    }
}

#[test]
fn it_starts_afresh_after_null() {
    let pipeline = rows_through("identity");
    let first = collect(&pipeline);
    assert_eq!((first.len(), &first), (2, &collect(&pipeline)));
}

#[test]
fn a_tee_prerolls_before_the_first_row() {
    let pipeline = launch(
        "drifttestsrc delays=<0,0> duration=5000000000 ! tee name=t ! queue max-size-time=100000000 ! fakesink \
         t. ! queue ! driftmeasure ! fakesink",
    );
    assert_eq!(run(&pipeline), Ok(()));
}

proptest! {
    #![proptest_config(crate::support::seeded(40))]

    #[test]
    fn rows_do_not_depend_on_how_the_bytes_are_cut(
        sizes in prop::collection::vec(prop_oneof![1..40usize, 40..5000usize, 5000..900_000usize], 1..6),
        properties in prop::sample::select(vec!["", "detection=peak", "window-size=30000000", "pulse-length=50000000", "detection=music"]),
        sweep in any::<bool>(),
    ) {
        let mut recording = Recording::silent(16_000, 3, 3.6);
        if sweep && properties != "detection=peak" {
            recording.wave = gstaudiosync::dsp::signal::sweep(16_000, 500.0, 6400.0, 0.1);
        }
        for (channel, delay) in [0.0, 0.01, 0.2499].into_iter().enumerate() {
            recording.add_each_second(channel, delay, 0.8);
        }
        recording.knock(0, 1.8, 1);
        recording.knock(1, 2.9, 2);
        let recording = recording.with_noise(0.01);
        let samples = recording.interleaved(0..recording.frames());
        let mut bytes: &[u8] = bytemuck::cast_slice(&samples);
        let mut meter = Meter::new(properties, recording.caps());
        for size in sizes.iter().cycle() {
            let Some(part) = bytes.split_off(..bytes.len().min(*size)).filter(|part| !part.is_empty()) else {
                break;
            };
            meter.harness.push(gst::Buffer::from_slice(part.to_vec())).unwrap();
        }
        let rows = meter.finish();
        prop_assert!(rows.len() >= 3);
        prop_assert_eq!(rows, recording.measure(properties));
    }
}

#[test]
fn a_hole_gives_no_wrong_value_and_later_times_stay_right() {
    let recording = Recording::pulses(48_000, 3, &[0.1, 0.01]);
    for hole in [0.000_1, 0.01] {
        let mut meter = Meter::new("", recording.caps());
        meter.play(&recording, 0.0..2.05);
        meter.play(&recording, 2.05 + hole..4.0);
        let row = |second: i64, first| vec![Some(second * SECOND + CREST), first, Some(10 * MS)];
        let rows = meter.finish();
        assert_eq!(rows[..2], [row(1, Some(100 * MS)), row(2, None)]);
        assert!((rows[2][0].unwrap() - 3 * SECOND - CREST).abs() <= 1);
    }
}

#[test]
fn timestamps_rounded_by_a_container_are_no_holes() {
    for (rate, frames, tick) in [
        (48_000, 1024, 1e6),
        (44_100, 1024, 1e6),
        (44_100, 128, 1e6),
        (192_000, 1000, 1e9 / 9e4),
    ] {
        for round in [f64::floor, f64::round] {
            let recording = Recording::pulses(rate, 3, &[0.1]);
            let mut meter = Meter::new("", recording.caps());
            for start in (0..recording.frames() - frames).step_by(frames) {
                let mut buffer = recording.buffer(start..start + frames);
                let rounded = round(buffer.pts().unwrap().nseconds() as f64 / tick) * tick;
                buffer.make_mut().set_pts(time(rounded as i64));
                meter.harness.push(buffer).unwrap();
            }
            assert_drifts(&meter.finish(), 3, &[Some(100 * MS)], 20);
        }
    }
}

#[test]
fn the_end_of_a_segment_gives_its_last_row() {
    let recording = Recording::pulses(48_000, 2, &[0.01]);
    let mut meter = Meter::new("", recording.caps());
    meter.play(&recording, 0.0..2.1);
    meter
        .harness
        .push_event(gst::event::SegmentDone::new(time(2100 * MS)));
    assert_drifts(&parse_rows(&meter.text()), 2, &[Some(10 * MS)], 20);
}

#[test]
fn a_stream_that_ends_before_its_duration_says_so() {
    for (buffers, warnings) in [(-1, 0), (200, 1)] {
        let pipeline = launch(&format!(
            "drifttestsrc delays=<0,1000> duration=9000000000 num-buffers={buffers} ! driftmeasure ! fakesink"
        ));
        pipeline.set_state(gst::State::Playing).unwrap();
        let kinds = [gst::MessageType::Warning, gst::MessageType::Eos];
        let bus = pipeline.bus().unwrap();
        let texts: Vec<String> = (bus.iter_timed_filtered(crate::support::PATIENCE, &kinds))
            .map_while(|message| match message.view() {
                gst::MessageView::Warning(warning) => Some(warning.error().to_string()),
                _ => None,
            })
            .collect();
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(texts.len(), warnings);
        assert!(
            texts
                .iter()
                .all(|text| text.contains("after 4.3 s of the 9.0 s")),
            "{texts:?}"
        );
    }
}

#[test]
fn timestamps_are_running_time_after_a_seek_and_a_caps_change() {
    let (first, second) = (
        Recording::pulses(48_000, 3, &[0.01]),
        Recording::pulses(96_000, 4, &[0.02, 0.03]),
    );
    let mut meter = Meter::new("", first.caps());
    meter.play(&first, 0.0..1.1);
    meter.harness.push_event(gst::event::FlushStart::new());
    meter.harness.push_event(gst::event::FlushStop::new(true));
    let mut segment = gst::FormattedSegment::<gst::ClockTime>::new();
    segment.set_start(time(2500 * MS));
    meter.harness.push_event(gst::event::Segment::new(&segment));
    meter.play(&first, 2.5..3.1);
    meter
        .harness
        .push_event(gst::event::Caps::new(&second.caps()));
    meter.play(&second, 3.1..5.0);
    let expected = [
        vec![500 * MS + CREST, 10 * MS],
        vec![1500 * MS + CREST, 20 * MS, 30 * MS],
    ];
    assert_eq!(
        meter.finish(),
        expected.map(|row| row.into_iter().map(Some).collect::<Vec<_>>())
    );
}

#[test]
fn properties_change_while_playing_without_losing_a_pulse() {
    let recording = Recording::pulses(48_000, 3, &[0.01]);
    let mut meter = Meter::new("", recording.caps());
    meter.play(&recording, 0.0..1.1);
    meter.element.set_property("window-size", 400_000_000u64);
    meter.play(&recording, 1.1..1.9);
    meter.element.set_property("reference-channel", 1u32);
    meter.play(&recording, 1.9..2.4);
    meter.element.set_property("window-size", 900_000_000u64);
    meter.play(&recording, 2.4..4.0);
    let drifts: Vec<_> = meter.finish().iter().map(|row| row[1].unwrap()).collect();
    assert_eq!(drifts, [10 * MS, -10 * MS, -10 * MS]);
}

#[test]
fn samples_that_are_not_numbers_spoil_only_their_window() {
    for bad in [f32::NAN, f32::INFINITY, f32::MAX] {
        for channel in 0..2 {
            let mut recording = Recording::pulses(48_000, 3, &[0.01]);
            recording.tracks[channel][96_010] = bad;
            let mut rows = recording.measure("");
            rows.retain(|row| row[1].is_some());
            assert_eq!(timestamps(&rows), [SECOND + CREST, 3 * SECOND + CREST]);
            assert_drifts(&rows, 2, &[Some(10 * MS)], 20);
        }
    }
}

#[test]
fn a_window_cut_short_is_measured_where_it_can_be() {
    let recording = Recording::pulses(48_000, 1, &[0.01, 0.0195, 0.1]);
    let mut meter = Meter::new("", recording.caps());
    meter.play(&recording, 0.0..1.02);
    assert_drifts(&meter.finish(), 1, &[Some(10 * MS), None, None], 20);
}

#[test]
fn latency_includes_the_half_window() {
    let meter = Meter::new(
        "window-size=1000000000",
        Recording::silent(48_000, 2, 0.0).caps(),
    );
    assert!((500..530).contains(&meter.harness.query_latency().unwrap().mseconds()));
}

#[test]
fn warnings_name_the_cause() {
    let mut silent_reference = Recording::silent(8_000, 2, 3.0);
    silent_reference.add_each_second(1, 0.0, 0.8);
    let mut only_at_the_start = Recording::silent(8_000, 2, 0.9);
    only_at_the_start.add(0, 0.0, 0.8);
    let cases = [
        (
            Recording::silent(8_000, 2, 12.0),
            "",
            "No reference pulse for 11 s: every channel is silent",
        ),
        (silent_reference, "", "but channel 1 is not"),
        (
            Recording::pulses(8_000, 2, &[0.0]),
            "peak-threshold=0.9",
            "reach only 0.8",
        ),
        (
            Recording::silent(8_000, 2, 3.0).with_noise(0.1),
            "",
            "only steady sound or noise",
        ),
        (
            only_at_the_start,
            "",
            "less than half a window after the start",
        ),
    ];
    for (recording, properties, cause) in cases {
        let mut meter = Meter::new(properties, recording.caps());
        meter.play(&recording, 0.0..12.0);
        assert!(meter.finish().is_empty());
        let complaints = meter.complaints();
        assert!(complaints[0].contains(cause), "{complaints:?}");
        assert!(
            complaints
                .last()
                .unwrap()
                .starts_with("No test pulses found")
        );
    }
}

#[test]
fn impossible_settings_are_errors_that_say_so() {
    for (property, cause) in [
        ("reference-channel=2", "the audio has 2 channels"),
        ("window-size=18000000000000000000", "limit of 60 s"),
        ("window-size=500", "it is in nanoseconds"),
        ("pulse-length=6000000000", "limit of 5 s"),
    ] {
        let error = run(&launch(&format!(
            "drifttestsrc delays=<0,0> ! driftmeasure {property} ! fakesink"
        )));
        assert!(error.as_ref().unwrap_err().contains(cause), "{error:?}");
    }
}

#[test]
fn a_live_source_gets_each_buffer_back_at_once() {
    crate::support::init();
    let mut harness = gst_check::Harness::new_parse("driftmeasure");
    harness.set_live(true);
    harness.set_src_caps_str("audio/x-raw,format=F32LE,rate=48000,channels=2,layout=interleaved");
    let audio: std::sync::Arc<[u8]> = vec![0; 8 * 480].into();
    harness
        .push(gst::Buffer::from_slice(audio.clone()))
        .unwrap();
    assert_eq!(std::sync::Arc::strong_count(&audio), 1);
}
