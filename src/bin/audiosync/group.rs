//! What the subcommands that talk to a group have in common.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use gst::prelude::*;
use gstaudiosync::node::enquiry::Enquiry;
use gstaudiosync::node::{DEFAULT_PORT, key_file, socket};
use gstaudiosync::report::{files, units};
use gstaudiosync::system::pipeline;

#[derive(clap::Args)]
pub struct Access {
    /// The server's UDP port; it uses the next one too
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..65_535))]
    port: u16,
    /// The group's shared key, from keygen; required off loopback
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Access {
    /// A way to ask the coordinator at `host` about its group.
    pub fn enquiry(&self, host: &str) -> Result<Enquiry> {
        let key_file = self.key_file.as_deref();
        let (address, key) = socket::resolve(host, self.port, key_file)?;
        if let Some(Err(exposed)) = key_file.map(key_file::check_privacy) {
            eprintln!("audiosync: {exposed}");
        }
        Ok(Enquiry::new(address, key.unwrap_or_default())?)
    }

    /// One of the group's elements, for the coordinator at `host`.
    pub fn element(&self, factory: &str, host: &str) -> Result<gst::Element> {
        let element = pipeline::make(factory)?;
        element.set_property("address", host);
        element.set_property("port", u32::from(self.port));
        element.set_property(
            "key-file",
            self.key_file.as_deref().map(files::location).transpose()?,
        );
        Ok(element)
    }

    /// As messages name the coordinator at `host`.
    pub fn address(&self, host: &str) -> String {
        match host.parse() {
            Ok(ip) => std::net::SocketAddr::new(ip, self.port).to_string(),
            Err(_) => format!("{host}:{}", self.port),
        }
    }
}

/// Parses `--server`. A name that can never be found is not worth waiting for.
pub fn host(text: &str) -> Result<String, &'static str> {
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

/// A line on one device's correction, from an element's message.
pub fn describe_correction(fields: &gst::StructureRef) -> Option<String> {
    let amount = show_correction(
        fields.get("correction").ok()?,
        fields.get("uncertainty").ok()?,
    );
    let flight = if fields.get("includes-flight") == Ok(true) {
        ", the way through the air included"
    } else {
        ""
    };
    Some(format!(
        "{} waits {amount}{flight}",
        fields.get::<&str>("name").ok()?
    ))
}
