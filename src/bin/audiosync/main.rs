//! The `audiosync` command. It builds pipelines from the plugin's elements, which are linked in.

mod files;
mod measure;
mod pipeline;
mod signal;
mod units;

use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;

/// Make several devices play the same sound at the same instant, and measure how well they do.
#[derive(Parser)]
#[command(name = "audiosync", version)]
enum Command {
    Signal(signal::Args),
    Measure(measure::Args),
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    gst::init().context("cannot start GStreamer")?;
    gstaudiosync::plugin_register_static()?;
    match command {
        Command::Signal(args) => signal::run(&args)?,
        Command::Measure(args) => return measure::run(&args),
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(Command::parse()).unwrap_or_else(|error| {
        eprintln!("audiosync: {error:#}");
        ExitCode::FAILURE
    })
}
