//! `audiosync delay`

use anyhow::{Result, ensure};
use gstaudiosync::calibration::limits::is_valid_name;
use gstaudiosync::group::wish::{DelayByHand, MAX_BY_HAND, Wish};
use gstaudiosync::timing::Span;

use crate::{group, house, status, units};

/// Set by hand how much later a speaker plays
///
/// This is for a speaker that no microphone hears, or on top of a measured correction. If the
/// speaker lags behind the others, give a negative time: the others then wait for it.
#[derive(clap::Args)]
pub struct Args {
    /// The speaker, as `status` names it
    name: String,
    /// With a unit, as in 12ms or -180ms, and up to 2s; 0 takes it back
    #[arg(allow_hyphen_values = true, value_parser = units::signed_time)]
    time: i64,
    #[command(flatten)]
    server: group::Server,
}

pub fn run(args: &Args) -> Result<()> {
    let delay = Span::from_nanos(args.time);
    ensure!(
        delay.abs() <= MAX_BY_HAND,
        "the delay must be within {MAX_BY_HAND:.0} either way"
    );
    let mut enquiry = args.server.enquiry()?;
    let roster = enquiry.roster(None)?;
    // A firewall may let only UDP through, and then the id must do.
    let view = group::client(&enquiry, &roster).and_then(|client| house::view(&client).ok());
    let known = view
        .as_ref()
        .map(|view| house::find_speaker(view, &args.name));
    let name = known
        .transpose()?
        .flatten()
        .map_or(&args.name, |own| &own.id)
        .clone();
    ensure!(
        is_valid_name(&name),
        "no speaker can be called {name:?}; 'audiosync status' lists them"
    );
    let wish = Wish {
        delay: Some(DelayByHand { name, delay }),
        ..Wish::default()
    };
    crate::print(status::table(&enquiry.ask(&wish)?)?)
}
