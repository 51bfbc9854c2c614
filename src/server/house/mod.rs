//! The server at work.
//!
//! ```text
//! front ends ── commands ──▶ House (Model) ──▶ Transmitter ──▶ the speakers
//!            ◀── notices ──    ▲                  ▲
//!                           Attendant ◀─ facts ─ Sources, and the group's node
//! ```

mod announcements;
mod attendant;
mod running;
pub mod store;
mod transmitter;
mod zone_stream;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};

pub use self::attendant::Report;
use self::attendant::{Attendant, Input};
pub use self::running::{Caller, House, Notice};
use self::store::Store;
use self::transmitter::Transmitter;
use self::zone_stream::Format;
use super::control::Model;
use super::sources::spec::Spec;
use super::sources::{self, Sources};
use crate::group::budget::Budget;
use crate::group::coordinator;
use crate::group::music::Codec;
use crate::node::socket::Socket;
use crate::node::{self, Node};
use crate::stream;
use crate::system::monotonic::{self, group_time};

pub struct Settings {
    pub node: node::Config,
    pub group: coordinator::Settings,
    pub codec: Codec,
    /// Without one, the first source sets the stream's.
    pub rate: Option<u32>,
    pub repeats: bool,
    /// Whether it goes on after the end of a playlist that is its only source.
    pub stays: bool,
    pub layout_file: Option<PathBuf>,
    pub control_address: IpAddr,
}

/// Answers the speakers from when it returns.
pub fn start(
    specs: Vec<Spec>,
    settings: Settings,
    command_port: u16,
    reports: &mpsc::Sender<Report>,
) -> Result<Arc<House>> {
    let (inputs, to_attend) = mpsc::channel();
    let budget = Budget(settings.group.live_latency);
    // Sending fails only while the server stops.
    let from_node = inputs.clone();
    let node = Arc::new(Node::open(settings.node, move |event| {
        drop(from_node.send(Input::Node(event)))
    })?);
    let socket = Socket::bind(stream::address_beside(node.address)?)?;
    let complaints = reports.clone();
    let options = sources::Options {
        budget,
        rate: settings.rate,
        repeats: settings.repeats,
        tell: Arc::new(move |news| match news {
            // It may be why the server does not start.
            sources::News::Trouble(text) => drop(complaints.send(Report::Trouble(text))),
            news => drop(inputs.send(Input::Source(news))),
        }),
    };
    let sources = Sources::open(specs, options)?;
    let complaints = reports.clone();
    let complain = Box::new(move |text| drop(complaints.send(Report::Trouble(text))));
    let opened = settings.layout_file.map(|path| Store::open(path, complain));
    let (store, saved) = opened.transpose()?.unzip();
    let model = Model::new(sources.descriptions(), saved.flatten());

    let format = Format {
        codec: settings.codec,
        rate: sources.rate,
        budget,
        zero: sources.zero,
    };
    let transmitter = Transmitter::start(node.clone(), socket, format)?;
    transmitter.arrange(&model.layout)?;
    let blink_level = settings.group.level;
    let clock = Box::new(|| Some(group_time(monotonic::now())));
    node.coordinate(settings.group, transmitter.first_offer(), clock)?;
    let house = Arc::new(House::new(
        transmitter.clone(),
        sources,
        model,
        store,
        blink_level,
        settings.control_address,
    ));
    house.coordinator().command_port = Some(command_port);
    house.arrange()?;
    // For keepers that have music of their own.
    let now = group_time(monotonic::now());
    house.coordinator().begin(now + budget.0, now);

    let hear =
        move |source: &str, piece: &_, is_under_way| transmitter.hear(source, piece, is_under_way);
    (house.sources).feed(Arc::new(hear), format.zero + format.delay())?;
    let attendant = Attendant::new(house.clone(), reports.clone(), settings.stays);
    let thread = std::thread::Builder::new().name("house-attend".to_owned());
    thread
        .spawn(move || attendant.run(&to_attend))
        .context("cannot start a thread")?;
    Ok(house)
}
