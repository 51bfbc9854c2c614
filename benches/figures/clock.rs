//! A speaker's clock and GStreamer's network clock both follow the system's, over loopback.

use gst::prelude::*;

use crate::support::launch;
use crate::support::speaker::system_time;
use crate::tapes;

const SETTLING: u64 = 10;
const SECONDS: usize = 60;

/// Nanoseconds by which `clock` is ahead of the system's, by the quickest of a few readings.
fn lead(clock: &gst::Clock) -> i64 {
    let read = |_| {
        let before = system_time();
        let time = clock.time().nseconds() as i64;
        let after = system_time();
        (after - before, time - before.midpoint(after))
    };
    let (_, lead) = (0..10).map(read).min().unwrap();
    lead
}

pub fn run() {
    let server = launch("audiotestsrc wave=silence ! lighthousesink name=l port=0");
    server.set_state(gst::State::Playing).unwrap();
    let port: u32 = server.by_name("l").unwrap().property("port");
    let speaker = launch(&format!(
        "lighthousesrc name=l node-name=hall port={port} ! syncaudiosink device=sim:"
    ));
    speaker.set_state(gst::State::Playing).unwrap();
    let source = speaker.by_name("l").unwrap();
    let ours = source.provide_clock().unwrap();

    let system = gst::SystemClock::obtain();
    let provider = gst_net::NetTimeProvider::new(&system, Some("127.0.0.1"), 0).unwrap();
    let stock = gst_net::NetClientClock::new(None, "127.0.0.1", provider.port(), system.time());

    tapes::listen(SETTLING);
    let read = |_| {
        tapes::listen(1);
        let offset: i64 = source.property("clock-offset");
        [lead(&ours) + offset, lead(stock.upcast_ref())]
    };
    let errors = Vec::from_iter((0..SECONDS).map(read));
    for (column, name) in ["the group's clock", "GstNetClientClock"]
        .iter()
        .enumerate()
    {
        let errors = || errors.iter().map(|row| row[column]);
        let [least, most] =
            [errors().min(), errors().max()].map(|error| error.unwrap() as f64 / 1e3);
        println!("{name}: off by {least:+.1} to {most:+.1} µs");
    }
    for pipeline in [speaker, server] {
        pipeline.set_state(gst::State::Null).unwrap();
    }
}
