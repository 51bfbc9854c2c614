//! Raises and lowers a live pipeline's latency while it plays, and shows the sink keeping time.
//!
//!     cargo run --example change_latency -- [DEVICE]

mod common;

use anyhow::{Context, Result};
use gst::prelude::*;

fn main() -> Result<()> {
    let pipeline = common::launch(
        "drifttestsrc is-live=true interval=250000000 duration=7000000000 ! queue \
         ! syncaudiosink name=sink statistics-interval=1000000000",
    )?;
    pipeline
        .by_name("sink")
        .context("no sink")?
        .set_property("device", std::env::args().nth(1));

    let mut latencies = [400, 400, 700, 700, 350, 350]
        .into_iter()
        .map(gst::ClockTime::from_mseconds);
    common::run(&pipeline, |statistics| {
        let (error, jumps): (i64, u64) =
            (statistics.get("timing-error")?, statistics.get("jumps")?);
        println!("timing error {error} ns, {jumps} jumps so far");
        if let Some(latency) = latencies
            .next()
            .filter(|&latency| pipeline.latency() != Some(latency))
        {
            println!("latency is now {} ms", latency.mseconds());
            pipeline.set_latency(latency);
        }
        Ok(())
    })
}
