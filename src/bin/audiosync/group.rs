//! What the subcommands that talk to a group have in common.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Error, Result};
use gst::prelude::*;
use gstaudiosync::elements::lighthousesync::DEFAULT_PORT;
use gstaudiosync::group::wire::Key;
use gstaudiosync::node::socket;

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
    /// The server's address, and the key if there is one.
    pub fn resolve(&self, host: &str) -> Result<(SocketAddr, Option<Key>)> {
        let (address, key) =
            socket::resolve(host, self.port, self.key_file.as_deref()).map_err(Error::msg)?;
        Ok((address, self.key_file.as_ref().map(|_| key)))
    }

    pub fn lighthouse(&self, role: &str, address: SocketAddr) -> Result<gst::Element> {
        let element = pipeline::make("lighthousesync")?;
        element.set_property_from_str("role", role);
        element.set_property("address", address.ip().to_string());
        element.set_property("port", u32::from(address.port()));
        element.set_property(
            "key-file",
            self.key_file.as_deref().map(files::location).transpose()?,
        );
        Ok(element)
    }
}

/// A line on one device's correction, from a message of `lighthousesync`.
pub fn describe_correction(fields: &gst::StructureRef) -> Option<String> {
    let [delay, uncertainty] = ["correction", "uncertainty"].map(|name| {
        fields
            .get::<i64>(name)
            .ok()
            .map(|ns| units::show(ns as f64))
    });
    let flight = if fields.get("includes-flight") == Ok(true) {
        ", the way through the air included"
    } else {
        ""
    };
    Some(format!(
        "{} waits {} ± {}{flight}",
        fields.get::<&str>("name").ok()?,
        delay?,
        uncertainty?
    ))
}
