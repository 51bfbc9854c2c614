//! The `audiosync` command. It builds pipelines from the plugin's elements, which are linked in.

mod analysis;
mod announce;
mod calibrate;
mod check;
mod config;
mod control;
mod delay;
mod devices;
mod group;
mod house;
mod invite;
mod join;
mod keygen;
mod measure;
mod play;
mod plot;
mod reports;
mod serve;
mod signal;
mod status;
mod transport;
mod units;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, FromArgMatches, Parser};

/// Make several devices play the same sound at the same instant, and measure how well they do.
#[derive(Parser)]
#[command(name = "audiosync", version)]
enum Command {
    Signal(signal::Args),
    Measure(measure::Args),
    Plot(plot::Args),
    /// List the inputs and outputs of this machine
    Devices,
    Check(check::Args),
    Serve(serve::Args),
    Play(play::Args),
    Join(join::Args),
    /// Show the join code, and the link and the QR code of the page
    Invite(group::Server),
    Status(status::Args),
    #[command(flatten)]
    Control(control::Command),
    #[command(flatten)]
    Transport(transport::Command),
    Announce(announce::Args),
    Calibrate(calibrate::Args),
    Delay(delay::Args),
    Keygen(keygen::Args),
    /// Print a completion script for a shell
    Completions {
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual {
        folder: std::path::PathBuf,
    },
}

/// Writes to standard output. Unlike `print!`, it does not panic when the reader has gone.
fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    match write!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot write to standard output")
        }
        _ => Ok(()),
    }
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    if matches!(command, Command::Play(_) | Command::Serve(_)) {
        gstaudiosync::system::heap::share_between_threads();
    }
    if matches!(command, Command::Play(_)) {
        // SAFETY: no thread has been started.
        unsafe { gstaudiosync::system::plugins::skip_registry() };
    }
    // A doorbell should not wait for GStreamer to look through its plugins.
    if !matches!(
        command,
        Command::Control(_) | Command::Transport(_) | Command::Announce(_)
    ) {
        gst::init().context("cannot start GStreamer")?;
        gstaudiosync::plugin_register_static()?;
    }
    match command {
        Command::Signal(args) => signal::run(&args)?,
        Command::Measure(args) => return measure::run(&args),
        Command::Plot(args) => plot::run(&args)?,
        Command::Devices => devices::run()?,
        Command::Check(args) => check::run(&args)?,
        Command::Serve(args) => serve::run(&args)?,
        Command::Play(args) => play::run(&args)?,
        Command::Join(args) => join::run(&args)?,
        Command::Invite(server) => invite::run(&server)?,
        Command::Control(command) => command.run()?,
        Command::Transport(command) => command.run()?,
        Command::Announce(args) => announce::run(&args)?,
        Command::Status(args) => status::show(&args)?,
        Command::Calibrate(args) => calibrate::run(&args)?,
        Command::Delay(args) => delay::run(&args)?,
        Command::Keygen(args) => keygen::run(&args)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "audiosync", &mut script);
            print(String::from_utf8_lossy(&script))?;
        }
        Command::Manual { folder } => clap_mangen::generate_to(Command::command(), folder)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn check(matches: &clap::ArgMatches) -> anyhow::Result<()> {
    match Command::from_arg_matches(matches)? {
        Command::Serve(args) => args.check(),
        _ => Ok(()),
    }
}

fn main() -> ExitCode {
    let words = config::complete(Command::command(), std::env::args_os().collect(), check);
    words
        .and_then(|words| run(Command::parse_from(words)))
        .unwrap_or_else(|error| {
            eprintln!("audiosync: {error:#}");
            ExitCode::FAILURE
        })
}
