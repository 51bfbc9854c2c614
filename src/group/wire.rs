//! Messages as authenticated datagrams, and the defence against replays.
//!
//! ```text
//! "ALH" | version | postcard(Envelope) | first 16 bytes of HMAC-SHA-256 over all before
//! ```

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::messages::{Message, is_time};

const MAGIC: &[u8; 3] = b"ALH";
pub const VERSION: u8 = 1;
const TAG: usize = 16;
/// Holds the largest message of the largest group.
pub const MAX_DATAGRAM: usize = 1800;

/// The group's shared secret. The default, empty one is for loopback.
#[derive(Clone, Default)]
pub struct Key(pub Vec<u8>);

impl Key {
    fn mac(&self, bytes: &[u8]) -> Hmac<Sha256> {
        Hmac::<Sha256>::new_from_slice(&self.0)
            .expect("HMAC takes any length")
            .chain_update(bytes)
    }

    /// A key for another `purpose`, from which this one cannot be told.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        self.mac(format!("derived:{purpose}").as_bytes())
            .finalize()
            .into_bytes()
            .into()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    /// Random, and new each time a node starts. A `Hello` has no receiver, and says zero.
    pub sender: u64,
    pub receiver: u64,
    /// Counts the messages of a client. An answer has the counter of its request.
    pub counter: u64,
    /// The coordinator's time: as it sends, or as the keeper last saw it.
    pub ticket: i64,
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
        let head = [MAGIC.as_slice(), &[VERSION]].concat();
        let mut bytes = postcard::to_extend(self, head).expect("a vector takes any message");
        let tag = key.mac(&bytes).finalize().into_bytes();
        bytes.extend(&tag[..TAG]);
        bytes
    }

    pub fn open(datagram: &[u8], key: &Key) -> Result<Self, Rejection> {
        let fitting = Some(datagram).filter(|datagram| datagram.len() <= MAX_DATAGRAM);
        let (signed, tag) = fitting
            .and_then(<[u8]>::split_last_chunk::<TAG>)
            .ok_or(Rejection::Malformed)?;
        match signed.strip_prefix(MAGIC) {
            Some([VERSION, body @ ..]) => {
                key.mac(signed)
                    .verify_truncated_left(tag)
                    .map_err(|_| Rejection::OtherKey)?;
                Self::decode(body).ok_or(Rejection::Malformed)
            }
            Some([version, ..]) => Err(Rejection::OtherVersion(*version)),
            _ => Err(Rejection::Malformed),
        }
    }

    /// Reads what lies between the version and the tag.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let (envelope, rest): (Self, _) = postcard::take_from_bytes(body).ok()?;
        (rest.is_empty() && is_time(envelope.ticket) && envelope.message.is_sane())
            .then_some(envelope)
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
