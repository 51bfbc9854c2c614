//! Starts a pipeline at a given moment, so that separate processes on one machine play together.
//!
//!     cargo run --example play_at -- $(($(date +%s) + 3)) 'drifttestsrc num-buffers=200 ! syncaudiosink'

mod common;

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use gst::prelude::*;

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let (start, description) = arguments
        .next()
        .zip(arguments.next())
        .context("usage: play_at UNIX_TIME PIPELINE")?;
    let pipeline = common::launch(&description)?;

    // The two clocks tick together, so every process finds the same distance between them.
    let clock = gst::SystemClock::obtain();
    let start = SystemTime::UNIX_EPOCH + Duration::from_secs(start.parse()?);
    let estimate = |_| -> Result<(gst::ClockTime, gst::ClockTime)> {
        let before = clock.time();
        let date = SystemTime::now();
        let after = clock.time();
        let wait = start
            .duration_since(date)
            .context("that moment has passed")?;
        Ok((
            after - before,
            (before + after) / 2 + gst::ClockTime::try_from(wait)?,
        ))
    };
    let estimates = (0..10).map(estimate).collect::<Result<Vec<_>>>()?;
    let (_, base_time) = estimates.into_iter().min().context("there are ten")?;

    pipeline.use_clock(Some(&clock));
    pipeline.set_start_time(gst::ClockTime::NONE);
    pipeline.set_base_time(base_time);
    common::run(&pipeline, |_| Ok(()))
}
