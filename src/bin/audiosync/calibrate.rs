//! `audiosync calibrate`

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use gstaudiosync::calibration::walk;
use gstaudiosync::group::messages::Roster;
use gstaudiosync::group::wish::Wish;
use gstaudiosync::node::enquiry::Enquiry;
use gstaudiosync::report::{files, memo};
use gstaudiosync::system::interrupts;

use crate::{group, status, units};

const POLL: Duration = Duration::from_millis(200);

const HOW_TO_WALK: &str = "\
The speakers are blinking. Start a voice memo on your phone.
Hold the phone still for ten seconds, a hand's width in front of each speaker in turn.
Finish with ten more seconds at the first one.
To align for one seat instead, lay the phone there for half a minute.
Then stop the memo, and press Ctrl-C here.";

/// Have the group measure its latencies again, and show the result
///
/// The speakers' own microphones do the measuring. Where there are none, use --walk and a phone.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    server: group::Server,
    /// Have every speaker blink until Ctrl-C, while you carry a recorder from one to the next
    #[arg(long, conflicts_with = "recording")]
    walk: bool,
    /// End the walk after this long in any case
    #[arg(long, value_name = "TIME", default_value = "30min", value_parser = units::run_time, requires = "walk")]
    duration: u64,
    /// Align the speakers by the recording of a walk: M4A, Opus, WAV and others
    #[arg(long, value_name = "FILE")]
    recording: Option<PathBuf>,
}

fn by_microphones(enquiry: &mut Enquiry) -> Result<Roster> {
    let mut roster = enquiry.roster(None)?;
    let before = roster.calibrations;
    eprintln!("Calibrating; keep the room quiet.");
    while roster.calibrations == before {
        std::thread::sleep(POLL);
        roster = enquiry.roster(Some(before))?;
    }
    Ok(roster)
}

fn walk(enquiry: &mut Enquiry, duration: Duration) -> Result<()> {
    let wish = |is_on: bool| Wish {
        walk: Some(is_on),
        ..Wish::default()
    };
    interrupts::catch()?;
    enquiry.ask(&wish(true))?;
    eprintln!("{HOW_TO_WALK}");
    let start = Instant::now();
    while !interrupts::came() && start.elapsed() < duration {
        std::thread::sleep(POLL);
        enquiry.ask(&wish(true))?;
    }
    enquiry.ask(&wish(false))?;
    let after_echo = if std::io::stderr().is_terminal() {
        "\n"
    } else {
        ""
    };
    eprintln!("{after_echo}Copy the memo here, and run: audiosync calibrate --recording FILE");
    Ok(())
}

fn by_recording(enquiry: &mut Enquiry, path: &Path) -> Result<Roster> {
    // A server that is not there should show before a long file has been read.
    let answer = enquiry.ask(&Wish::default())?.answer;
    let marks = answer.map_or_else(Vec::new, |answer| answer.marks);
    let name = files::input_name(path);
    let placing =
        walk::place(&memo::calls(path)?, &marks).with_context(|| format!("cannot use {name}"))?;
    let news = memo::verdict(&placing);
    let wish = Wish {
        placing: Some(placing),
        ..Wish::default()
    };
    let roster = enquiry
        .ask(&wish)
        .with_context(|| format!("cannot use {name}"))?;
    eprintln!("{news}");
    Ok(roster)
}

pub fn run(args: &Args) -> Result<()> {
    let mut enquiry = args.server.enquiry()?;
    let roster = match &args.recording {
        _ if args.walk => return walk(&mut enquiry, Duration::from_nanos(args.duration)),
        Some(path) => by_recording(&mut enquiry, path)?,
        None => by_microphones(&mut enquiry)?,
    };
    crate::print(status::table(&roster)?)?;
    match roster.problem {
        Some(problem) => bail!(problem),
        None => Ok(()),
    }
}
