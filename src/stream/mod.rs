//! Music from a coordinator to its speakers, through GStreamer's RTP elements.
//!
//! The two ends describe themselves in the group's protocol, so all of that is authenticated. An
//! RTP timestamp is a frame's number, and the offer ties frame zero to the group's clock.
//!
//! The sockets are our own, and packets enter and leave the elements through bare pads. That needs
//! no source or sink, each with a thread or a queue.

mod anchor;
mod nack;
mod outlet;
mod packer;
mod pads;
mod receiver;
mod rtp;
mod sender;
mod served;
mod srtp;
mod stage;
mod tally;
mod thrift;
mod unpacker;

pub use self::receiver::{Listener, Receiver};
pub use self::rtp::{CHANNELS, Error, address_beside};
pub use self::sender::Sender;
