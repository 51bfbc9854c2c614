//! `syncaudiosink` under steps, gaps, trick modes and clocks that it cannot hold or follow.

use gst::prelude::*;

use crate::support::speaker::*;
use crate::support::{MS, SECOND, launch, run, time, wait_until};

#[test]
fn steps_skip_their_buffers_however_many_there_are() {
    let speaker = Speaker::new(0.0);
    let source = "audiotestsrc wave=square num-buffers=60 samplesperbuffer=1000";
    let pipeline = launch(&format!("{source} ! {}", speaker.sink()));
    settle(&pipeline, gst::State::Paused);
    for _ in 0..50 {
        let step = gst::event::Step::new(gst::format::Buffers::ONE, 1.0, true, false);
        assert!(pipeline.send_event(step));
        next_message(&pipeline, gst::MessageType::StepDone);
        settle(&pipeline, gst::State::Paused);
    }
    run(&pipeline).unwrap();
    assert_eq!(speaker.sound(0).len(), 10_000);
}

#[test]
fn gap_buffers_and_a_trick_mode_without_audio_are_silent() {
    for is_trick in [false, true] {
        let speaker = Speaker::new(0.0);
        let pipeline = launch(&format!(
            "audiotestsrc name=source num-buffers=5 ! {}",
            speaker.sink()
        ));
        let pad = pipeline
            .by_name("source")
            .unwrap()
            .static_pad("src")
            .unwrap();
        pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |_, probed| {
            if is_trick
                && probed
                    .event()
                    .is_some_and(|own| own.type_() == gst::EventType::Segment)
            {
                let mut segment = gst::FormattedSegment::<gst::ClockTime>::new();
                segment.set_flags(gst::SegmentFlags::TRICKMODE_NO_AUDIO);
                *probed.event_mut().unwrap() = gst::event::Segment::new(&segment);
            } else if !is_trick && let Some(buffer) = probed.buffer_mut() {
                buffer.make_mut().set_flags(gst::BufferFlags::GAP);
            }
            gst::PadProbeReturn::Ok
        });
        run(&pipeline).unwrap();
        assert!(speaker.tape(0).len() > 5000 && speaker.sound(0).is_empty());
    }
}

#[test]
fn the_position_of_each_sink_moves_through_gap_events() {
    let speaker = Speaker::new(0.0);
    for sink in [speaker.sink(), "lighthousesink port=0".to_owned()] {
        let pipeline = launch(&format!("audiotestsrc name=source ! {sink}"));
        let pad = pipeline
            .by_name("source")
            .unwrap()
            .static_pad("src")
            .unwrap();
        pad.add_probe(gst::PadProbeType::BUFFER, |pad, probed| {
            let buffer = probed.buffer().unwrap();
            if buffer.pts() < Some(time(100 * MS)) {
                return gst::PadProbeReturn::Ok;
            }
            pad.push_event(gst::event::Gap::new(
                buffer.pts().unwrap(),
                buffer.duration(),
            ));
            gst::PadProbeReturn::Drop
        });
        let base = start(&pipeline);
        wait_until("the position is in the gap", || {
            pipeline.query_position() > Some(time(600 * MS))
        });
        assert!(system_time() >= base + 600 * MS);
        settle(&pipeline, gst::State::Paused);
        assert!(pipeline.query_position() > Some(time(590 * MS)));
        settle(&pipeline, gst::State::Null);
    }
}

#[test]
fn under_another_clock_the_pipeline_starts_far_enough_ahead_to_lose_nothing() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "{TICKS} duration=500000000 ! {} provide-clock=false",
        speaker.sink()
    ));
    settle(&pipeline, gst::State::Playing);
    let base = base_time(&pipeline);
    // Otherwise each resume would set the position back.
    assert_eq!(pipeline.delay(), gst::ClockTime::ZERO);
    stop_at_end(&pipeline);
    assert_ticks_within(&speaker.ticks(), base, 5, 50_000);
}

#[test]
fn a_sink_with_a_deeper_device_than_the_clocks_loses_nothing_either() {
    let speakers = [Speaker::new(0.0), Speaker::new(0.0)];
    let [a, b] = speakers.each_ref().map(Speaker::sink);
    run(&launch(&format!(
        "{TICKS} duration=500000000 ! tee name=t ! queue ! {a} t. ! queue ! {b} provide-clock=false render-delay=400000000"
    )))
    .unwrap();
    assert_eq!(
        speakers.each_ref().map(|speaker| speaker.ticks().len()),
        [5, 5]
    );
}

#[test]
fn a_step_within_the_head_start_counts_from_zero() {
    let speaker = Speaker::new(0.0);
    let pipeline = launch(&format!(
        "{TICKS} duration=1000000000 ! {} provide-clock=false ts-offset=-1000000000",
        speaker.sink()
    ));
    settle(&pipeline, gst::State::Playing);
    settle(&pipeline, gst::State::Paused);
    assert!(pipeline.send_event(gst::event::Step::new(time(50 * MS), 1.0, true, false)));
    let done = next_message(&pipeline, gst::MessageType::StepDone);
    assert_eq!(done.structure().unwrap().get("eos"), Ok(false));
    settle(&pipeline, gst::State::Null);
}

#[test]
fn a_clock_that_cannot_be_followed_is_named() {
    let speaker = Speaker::new(0.0);
    let pipeline = launch(&format!("{TICKS} ! {}", speaker.sink()));
    pipeline.use_clock(Some(&gst_check::TestClock::with_start_time(time(SECOND))));
    settle(&pipeline, gst::State::Playing);
    assert!(next_warning(&pipeline).contains("stands still"));
    settle(&pipeline, gst::State::Null);
}
