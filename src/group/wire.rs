//! Messages as authenticated datagrams, and the defence against replays.
//!
//! ```text
//! "ALH" | version | postcard(header) | message | first 16 bytes of HMAC-SHA-256 over all before
//! ```

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::messages::Message;
use super::version_one;
use crate::calibration::limits::is_time;
use crate::timing::GroupTime;

const MAGIC: &[u8; 3] = b"ALH";
const TAG: usize = 16;
/// Holds the largest message of the largest group, with room for fields to come.
pub const MAX_DATAGRAM: usize = 8192;
/// How deeply a message may nest, so that decoding cannot run out of stack.
const MAX_DEPTH: usize = 16;
/// A greeting's nonce has its sender's newest version above this many bits.
const NONCE_BITS: u32 = 56;

/// How a message is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// In postcard, with fixed fields.
    One = 1,
    /// In CBOR, with named fields.
    Two = 2,
}

impl Version {
    pub const NEWEST: Self = Self::Two;

    /// A greeting is in version 1, which every coordinator reads. Its nonce, which one of that
    /// version merely sends back, says what else the sender speaks.
    pub fn first_nonce(self) -> u64 {
        match self {
            Self::One => 0,
            _ => (self as u64) << NONCE_BITS,
        }
    }

    /// The newest that both this node and the sender of a greeting speak.
    pub fn agreed(nonce: u64) -> Self {
        match nonce >> NONCE_BITS {
            ..2 => Self::One,
            _ => Self::Two,
        }
    }
}

/// The group's shared secret. The default, empty one is for loopback.
#[derive(Clone, Default)]
pub struct Key(pub Vec<u8>);

impl Key {
    fn mac(&self, bytes: &[u8]) -> Hmac<Sha256> {
        Hmac::<Sha256>::new_from_slice(&self.0)
            .expect("HMAC takes any length")
            .chain_update(bytes)
    }

    /// Appends the tag.
    pub fn sign(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        let tag = self.mac(&bytes).finalize().into_bytes();
        bytes.extend(&tag[..TAG]);
        bytes
    }

    /// A key for another `purpose`, from which this one cannot be told.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        self.mac(format!("derived:{purpose}").as_bytes())
            .finalize()
            .into_bytes()
            .into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// Random, and new each time a node starts. A `Hello` has no receiver, and says zero.
    pub sender: u64,
    pub receiver: u64,
    /// Counts the messages of a client. An answer has the counter of its request.
    pub counter: u64,
    /// The coordinator's time: as it sends, or as the keeper last saw it.
    pub ticket: GroupTime,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    pub version: Version,
    pub header: Header,
    pub message: Message,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Malformed,
    OtherVersion(u8),
    OtherKey,
}

impl Envelope {
    pub fn seal(&self, key: &Key) -> Vec<u8> {
        const ROOM: &str = "a vector takes any message";
        let start = [MAGIC.as_slice(), &[self.version as u8]].concat();
        let mut bytes = postcard::to_extend(&self.header, start).expect(ROOM);
        match self.version {
            Version::One => {
                let message = version_one::Message::from(self.message.clone());
                bytes = postcard::to_extend(&message, bytes).expect(ROOM);
            }
            Version::Two => ciborium::into_writer(&self.message, &mut bytes).expect(ROOM),
        }
        key.sign(bytes)
    }

    pub fn open(datagram: &[u8], key: &Key) -> Result<Self, Rejection> {
        let fitting = Some(datagram).filter(|datagram| datagram.len() <= MAX_DATAGRAM);
        let (signed, tag) = fitting
            .and_then(<[u8]>::split_last_chunk::<TAG>)
            .ok_or(Rejection::Malformed)?;
        let (version, body) = match signed.strip_prefix(MAGIC) {
            Some([1, body @ ..]) => (Version::One, body),
            Some([2, body @ ..]) => (Version::Two, body),
            Some([version, ..]) => return Err(Rejection::OtherVersion(*version)),
            _ => return Err(Rejection::Malformed),
        };
        key.mac(signed)
            .verify_truncated_left(tag)
            .map_err(|_| Rejection::OtherKey)?;
        Self::decode(version, body).ok_or(Rejection::Malformed)
    }

    /// Reads what lies between the version and the tag.
    pub fn decode(version: Version, body: &[u8]) -> Option<Self> {
        let (header, mut rest): (Header, _) = postcard::take_from_bytes(body).ok()?;
        let message: Message = match version {
            Version::One => {
                let (message, after) =
                    postcard::take_from_bytes::<version_one::Message>(rest).ok()?;
                rest = after;
                message.into()
            }
            Version::Two => {
                ciborium::de::from_reader_with_recursion_limit(&mut rest, MAX_DEPTH).ok()?
            }
        };
        let is_sane = rest.is_empty() && is_time(header.ticket) && message.is_sane();
        is_sane.then_some(Self {
            version,
            header,
            message,
        })
    }
}

/// The counters that a sender has used, as far back as messages can overtake each other.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplayWindow {
    highest: u64,
    /// Bit `n` stands for `highest − n`.
    seen: u128,
}

impl ReplayWindow {
    /// Whether `counter` is new. From then on it is not.
    pub fn admit(&mut self, counter: u64) -> bool {
        let shift = |count: u64| u32::try_from(count).unwrap_or(u32::MAX);
        if counter > self.highest {
            self.seen = self
                .seen
                .checked_shl(shift(counter - self.highest))
                .unwrap_or(0);
            self.highest = counter;
        }
        let bit = 1u128
            .checked_shl(shift(self.highest - counter))
            .unwrap_or(0);
        let new = bit & !self.seen != 0;
        self.seen |= bit;
        new
    }
}
