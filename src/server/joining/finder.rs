//! Works out where the server is and which key it takes, from the flags and from what is stored.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use serde::{Deserialize, Serialize};

use super::{discovery, folders};
use crate::node::enquiry::Enquiry;
use crate::node::{DEFAULT_PORT, key_file, socket};
use crate::system::replace::replace_privately;
use crate::timing::Span;

const SEARCH: Duration = Duration::from_millis(2500);
const NEAR: Span = Span::from_millis(250);
const FAR: Span = Span::from_millis(600);
const NOTE: &str = "running.json";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    /// An address, which needs no name service.
    pub host: String,
    pub port: u16,
    pub key_file: Option<PathBuf>,
}

impl std::fmt::Display for Place {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.host.contains(':') {
            true => write!(out, "[{}]:{}", self.host, self.port),
            false => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

impl Place {
    pub fn at(address: SocketAddr, key_file: Option<&Path>) -> Self {
        Self {
            host: socket::host_of(address),
            port: address.port(),
            key_file: key_file.map(Path::to_owned),
        }
    }

    pub fn enquiry(&self) -> Result<Enquiry> {
        let (address, key) = socket::resolve(&self.host, self.port, self.key_file.as_deref())?;
        Ok(Enquiry::new(address, key.unwrap_or_default())?)
    }

    fn answers(&self, patience: Span) -> bool {
        self.enquiry()
            .is_ok_and(|mut own| own.is_answered(patience))
    }
}

/// Lets the commands of the same user find a server that has a key, while it runs.
pub struct Note(PathBuf);

impl Note {
    pub fn leave(state: &Path, place: &Place) -> Result<Self> {
        let path = state.join(NOTE);
        replace_privately(&path, &serde_json::to_vec(place)?)?;
        Ok(Self(path))
    }

    fn read(port: u16) -> Option<Place> {
        serde_json::from_slice(&std::fs::read(folders::state(port)?.join(NOTE)).ok()?).ok()
    }
}

impl Drop for Note {
    fn drop(&mut self) {
        // One that is left behind is found to be wrong.
        let _ = std::fs::remove_file(&self.0);
    }
}

pub enum Found {
    /// The flags name it, or it has answered.
    Certain(Place),
    /// Nothing speaks for another than loopback without a key.
    Usual(Place),
}

impl Found {
    pub fn place(self) -> Place {
        let (Self::Certain(place) | Self::Usual(place)) = self;
        place
    }
}

/// The flags, as far as they were given.
#[derive(Clone, Debug, Default)]
pub struct Finder {
    pub host: Option<String>,
    pub port: Option<u16>,
    pub key_file: Option<PathBuf>,
}

impl Finder {
    /// An error may pass: a name may come to be known, and a server may start.
    pub fn find(&self) -> Result<Found> {
        let port = self.port.unwrap_or(DEFAULT_PORT);
        let address = match &self.host {
            Some(host) => {
                socket::find(host, port).map_err(|why| anyhow!("{why}; check --server"))?
            }
            None => (Ipv4Addr::LOCALHOST, port).into(),
        };
        let joined = folders::joined_key();
        if self.key_file.is_some() || !address.ip().is_loopback() {
            let key_file = self.key_file.as_deref().or(joined.as_deref());
            return Ok(Found::Certain(Place::at(address, key_file)));
        }
        let joined = joined.filter(|_| self.host.is_none());
        let searched = joined.as_deref().map(|key_file| self.search(key_file));
        if let Some(Ok(Some(place))) = searched {
            return Ok(Found::Certain(place));
        }
        if let Some(place) = Note::read(port).filter(|own| own.answers(NEAR)) {
            return Ok(Found::Certain(place));
        }
        let usual = Place::at(address, None);
        match searched {
            None => Ok(Found::Usual(usual)),
            Some(_) if usual.answers(NEAR) => Ok(Found::Certain(usual)),
            Some(Err(why)) => Err(why),
            Some(Ok(_)) => bail!(
                "the server of the house that was joined is not found; check that it runs with --address 0.0.0.0, \
                 and if this network does not pass mDNS, name it with --server"
            ),
        }
    }

    /// Looks on the network for the server that has this key.
    pub fn search(&self, key_file: &Path) -> Result<Option<Place>> {
        let place = |address| Place::at(address, Some(key_file));
        let answers = |address: SocketAddr| {
            self.port.is_none_or(|port| port == address.port()) && place(address).answers(FAR)
        };
        Ok(discovery::find(&key_file::read(key_file)?, SEARCH, answers)?.map(place))
    }
}
