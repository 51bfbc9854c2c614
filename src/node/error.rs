//! Why a node cannot start, or cannot be reached.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot find the address '{host}': {cause}")]
    UnknownHost { host: String, cause: io::Error },
    #[error(
        "{0} is not loopback, so a shared key is required: run 'audiosync join' with the server's code, \
         or make one with 'audiosync keygen', copy it to every device and set key-file"
    )]
    KeyRequired(String),
    #[error("cannot read the key file {}: {cause}", path.display())]
    UnreadableKey { path: PathBuf, cause: io::Error },
    #[error(
        "the key in {} is shorter than {least} characters; make one with 'audiosync keygen'",
        path.display()
    )]
    ShortKey { path: PathBuf, least: usize },
    #[error("the system gives no random numbers: {0}")]
    NoRandomness(getrandom::Error),
    #[error("cannot listen on {address}: {cause}; choose another port or address")]
    CannotListen {
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("cannot start a thread: {0}")]
    NoThread(io::Error),
    #[error("no answer from {0}; check that it runs, and the address, the port and the key")]
    NoAnswer(SocketAddr),
    #[error("the server at {0} is of an older release, which cannot do that; upgrade it")]
    TooOld(SocketAddr),
    #[error("{0}")]
    Refused(String),
}
