//! What the subcommands that talk to a group have in common.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use gstaudiosync::group::messages::Roster;
use gstaudiosync::node::enquiry::Enquiry;
use gstaudiosync::node::key_file;
use gstaudiosync::report::units;
use gstaudiosync::server::joining::finder::Finder;
use gstaudiosync::server::web::line::Client;

#[derive(clap::Args)]
pub struct Access {
    /// The server's UDP port; it uses the next one too [default: 4953]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..65_535))]
    pub port: Option<u16>,
    /// The house's key, from keygen [default: the one that the server makes, and that `join` stores]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

/// The flags that say which server is meant.
#[derive(clap::Args)]
#[group(skip)]
pub struct Server {
    /// Where `audiosync serve` runs [default: found on the network after `join`, or else 127.0.0.1]
    #[arg(long, value_name = "HOST", value_parser = host)]
    server: Option<String>,
    #[command(flatten)]
    access: Access,
}

impl Server {
    pub fn finder(&self) -> Finder {
        Finder {
            host: self.server.clone(),
            port: self.access.port,
            key_file: self.access.key_file.clone(),
        }
    }

    /// A way to ask the coordinator about its group.
    pub fn enquiry(&self) -> Result<Enquiry> {
        let place = self.finder().find()?.place();
        if let Some(Err(exposed)) = place.key_file.as_deref().map(key_file::check_privacy) {
            eprintln!("audiosync: {exposed}");
        }
        place.enquiry()
    }

    /// A way to control the house.
    pub fn client(&self) -> Result<Client> {
        let mut enquiry = self.enquiry()?;
        let roster = enquiry.roster(None)?;
        client(&enquiry, &roster).with_context(|| {
            let server = enquiry.coordinator;
            format!("the server at {server} takes no commands; it must be 'audiosync serve' of this release or a later one")
        })
    }
}

/// `None` for a coordinator that takes no commands.
pub fn client(enquiry: &Enquiry, roster: &Roster) -> Option<Client> {
    let mut server = enquiry.coordinator;
    server.set_port(roster.command_port?);
    Some(Client {
        server,
        key: enquiry.key.clone(),
    })
}

/// Parses `--server`. A name that can never be found is not worth waiting for.
fn host(text: &str) -> Result<String, &'static str> {
    let is_more = text.matches(':').count() == 1 || text.contains("]:") || text.contains('/');
    match is_more {
        true => Err("give only a name or an address; the port goes in --port"),
        false => Ok(text.to_owned()),
    }
}

/// What the elements' messages call things, and what the command does.
const WORDS: [(&str, &str); 8] = [
    (
        "another port or address",
        "another --port or --address. The port after --port is used too",
    ),
    ("the coordinator's live-latency", "the server's --latency"),
    ("live-latency", "--latency"),
    ("node-name", "--name"),
    (" key-file", " --key-file"),
    ("the coordinator", "the server"),
    ("The coordinator", "The server"),
    (
        "the address, the port and the key",
        "--server, --port and --key-file",
    ),
];

fn translate(text: &str) -> String {
    (WORDS.iter()).fold(text.to_owned(), |text, (theirs, ours)| {
        text.replace(theirs, ours)
    })
}

pub fn in_flags(error: anyhow::Error) -> anyhow::Error {
    anyhow::anyhow!(translate(&format!("{error:#}")))
}

/// Unlike `eprintln!`, it does not end the music when the terminal or the log has gone.
pub fn say(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

pub fn complain(text: &str) {
    say(&format!("audiosync: {}", translate(text)));
}

pub fn report_warning(message: &gst::Message) {
    if let gst::MessageView::Warning(warning) = message.view() {
        complain(&warning.error().to_string());
    }
}

/// Of nanoseconds. A delay that was never measured has no uncertainty to state.
pub fn show_correction(delay: i64, uncertainty: i64) -> String {
    let delay = units::show(delay as f64);
    match uncertainty {
        0 => delay,
        _ => format!("{delay} ± {}", units::show(uncertainty as f64)),
    }
}

/// A line on one device's correction, of nanoseconds.
pub fn describe_correction(
    name: &str,
    delay: i64,
    uncertainty: i64,
    includes_flight: bool,
) -> String {
    let flight = if includes_flight {
        ", the way through the air included"
    } else {
        ""
    };
    format!(
        "{name} waits {}{flight}",
        show_correction(delay, uncertainty)
    )
}
