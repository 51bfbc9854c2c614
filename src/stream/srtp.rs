//! The way between the elements and the network: encrypted if the group has a key, and open to only
//! a few senders.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use once_cell::sync::Lazy;

use super::pads;
use super::rtp::{Error, HEADER_SIZE, Kind};
use super::stage::Stage;
use crate::group::music::Subscription;
use crate::group::wire::Key;
use crate::system::pipeline::{self, make};

/// A master key of 16 bytes, and a salt of up to 14.
const KEY_LENGTH: usize = 30;
/// A retransmission may be many packets old.
const REPLAY_WINDOW: u32 = 1024;
/// The elements keep state for each sender. A stream has two, with its retransmissions.
const MAX_SENDERS: usize = 8;

/// How AES-128 is used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cipher {
    /// With HMAC-SHA1. Every release and every build of libsrtp has it.
    Counter,
    /// GCM, which takes less than half the time.
    Galois,
}

impl Cipher {
    /// The cheapest that this machine's libsrtp has.
    pub fn best() -> Self {
        static HAS_GALOIS: Lazy<bool> = Lazy::new(|| {
            let key = gst::Buffer::from_slice([0; KEY_LENGTH]);
            let mut packet = [0; HEADER_SIZE];
            packet[0] = 0x80;
            Exit::with(Some(key), Kind::Rtp, Cipher::Galois)
                .is_ok_and(|exit| !exit.seal(vec![gst::Buffer::from_slice(packet)]).is_empty())
        });
        if *HAS_GALOIS {
            Self::Galois
        } else {
            Self::Counter
        }
    }

    /// What the elements call the cipher and the authentication.
    fn names(self) -> [&'static str; 2] {
        match self {
            Self::Counter => ["aes-128-icm", "hmac-sha1-80"],
            Self::Galois => ["aes-128-gcm", "null"],
        }
    }

    /// As much of `key` as it takes. The salt of GCM is two bytes shorter.
    fn trim(self, key: &gst::Buffer) -> gst::Buffer {
        let mut key = key.copy();
        (key.make_mut()).set_size(KEY_LENGTH - 2 * usize::from(self == Self::Galois));
        key
    }
}

/// Who encrypts with a key. No two may have the same.
#[derive(Clone, Copy)]
pub enum Author<'a> {
    /// The server, for all speakers of this session.
    Music(u64),
    /// The server, for one speaker.
    Server(&'a Subscription),
    Speaker(&'a Subscription),
}

impl Author<'_> {
    pub fn key(self, group_key: Option<&Key>) -> Option<gst::Buffer> {
        let purpose = match self {
            Self::Music(session) => format!("srtp:music:{session}"),
            Self::Server(own) => format!("srtp:server:{}:{}", own.session, own.nonce),
            Self::Speaker(own) => format!("srtp:speaker:{}:{}", own.session, own.nonce),
        };
        let derived = group_key?.derive(&purpose);
        Some(gst::Buffer::from_slice(derived[..KEY_LENGTH].to_vec()))
    }
}

/// `element` alone, between its pads of these names.
fn stage(
    element: &gst::Element,
    [input, output]: [String; 2],
    caps: gst::Caps,
) -> Result<Stage, Error> {
    let pipeline = gst::Pipeline::new();
    pipeline.add(element)?;
    let ends = [pads::of(element, &input)?, pads::of(element, &output)?];
    Stage::between(&pipeline, ends, caps)
}

/// Packets of one kind on their way out.
pub struct Exit(Option<Stage>);

impl Exit {
    pub fn new(key: Option<gst::Buffer>, kind: Kind) -> Result<Self, Error> {
        Self::with(key, kind, Cipher::Counter)
    }

    pub fn with(key: Option<gst::Buffer>, kind: Kind, cipher: Cipher) -> Result<Self, Error> {
        let encrypter = |key: gst::Buffer| {
            let element = make("srtpenc").map_err(|_| Error::NoSrtp)?;
            element.set_property("key", cipher.trim(&key));
            let [encryption, authentication] = cipher.names();
            for kind in ["rtp", "rtcp"] {
                element.set_property_from_str(&format!("{kind}-cipher"), encryption);
                element.set_property_from_str(&format!("{kind}-auth"), authentication);
            }
            let pads = ["sink", "src"].map(|end| format!("{}_{end}_0", kind.name()));
            let caps = gst::Caps::new_empty_simple(format!("application/x-{}", kind.name()));
            stage(&element, pads, caps)
        };
        key.map(encrypter).transpose().map(Self)
    }

    pub fn seal(&self, packets: Vec<gst::Buffer>) -> Vec<gst::Buffer> {
        match &self.0 {
            Some(encrypter) => encrypter.process(packets),
            None => packets,
        }
    }

    pub fn check(&self) -> Result<(), pipeline::Error> {
        self.0.iter().try_for_each(Stage::check)
    }
}

/// A sender's key, and how often its sequence numbers have wrapped round.
pub struct Secret {
    pub key: gst::Buffer,
    pub rollovers: u32,
}

impl Secret {
    fn caps(&self, cipher: Cipher) -> gst::Caps {
        let [encryption, authentication] = cipher.names();
        gst::Caps::builder("application/x-srtp")
            .field("srtp-key", cipher.trim(&self.key))
            .field("roc", self.rollovers)
            .field("srtp-cipher", encryption)
            .field("srtp-auth", authentication)
            .field("srtcp-cipher", encryption)
            .field("srtcp-auth", authentication)
            .build()
    }
}

/// The rollovers of the packet with this `number` that is nearest to the packet `about`.
pub fn rollovers(number: u16, about: u64) -> u32 {
    let step = i64::from(number.wrapping_sub(about as u16) as i16);
    (about.saturating_add_signed(step) >> u16::BITS) as u32
}

struct Decrypter {
    element: gst::Element,
    stage: Stage,
    /// What it is told when it meets a new sender.
    offered: Arc<Mutex<Option<gst::Caps>>>,
}

impl Decrypter {
    fn new(kind: Kind) -> Result<Self, Error> {
        let element = make("srtpdec").map_err(|_| Error::NoSrtp)?;
        let offered: Arc<Mutex<Option<gst::Caps>>> = Arc::default();
        let answer = offered.clone();
        element.connect("request-key", false, move |_| {
            Some(answer.lock().unwrap().to_value())
        });
        element.set_property("replay-window-size", REPLAY_WINDOW);
        let pads = ["sink", "src"].map(|end| format!("{}_{end}", kind.name()));
        let caps = gst::Caps::new_empty_simple(format!("application/x-s{}", kind.name()));
        Ok(Self {
            stage: stage(&element, pads, caps)?,
            element,
            offered,
        })
    }

    fn open(&self, packet: Vec<u8>, secret: Option<gst::Caps>) -> Option<gst::Buffer> {
        *self.offered.lock().unwrap() = secret;
        // srtpdec frees a buffer twice unless it is the only one who holds it.
        self.stage
            .process([gst::Buffer::from_mut_slice(packet)])
            .pop()
    }
}

/// Packets of one kind on their way in.
pub struct Entrance {
    kind: Kind,
    /// `srtpdec` keeps a stream for every sender that it was given a key for, genuine or not. So a new
    /// sender's packet first goes through the second one, which then forgets everything.
    decrypters: Option<[Decrypter; 2]>,
    senders: Vec<u32>,
}

impl Entrance {
    pub fn new(kind: Kind, is_encrypted: bool) -> Result<Self, Error> {
        let both = || Ok::<_, Error>([Decrypter::new(kind)?, Decrypter::new(kind)?]);
        Ok(Self {
            kind,
            decrypters: is_encrypted.then(both).transpose()?,
            senders: Vec::new(),
        })
    }

    /// The packet in the clear, if it is genuine. `secret_of` is asked about a new sender.
    pub fn admit(
        &mut self,
        packet: Vec<u8>,
        secret_of: impl FnOnce(u32, &[u8]) -> Option<Secret>,
    ) -> Option<gst::Buffer> {
        let ssrc = (self.kind.ssrc(&packet)).filter(|_| Kind::of(&packet) == self.kind)?;
        let mut secret = None;
        if !self.senders.contains(&ssrc) {
            (self.senders.len() < MAX_SENDERS).then_some(())?;
            if let Some([_, tester]) = &self.decrypters {
                let own = secret_of(ssrc, &packet)?;
                let fits = |caps: &gst::Caps| {
                    let opened = tester.open(packet.clone(), Some(caps.clone()));
                    tester.element.emit_by_name::<()>("clear-keys", &[]);
                    opened.is_some()
                };
                let ciphers = [Cipher::best(), Cipher::Counter].into_iter();
                secret = Some(ciphers.map(|cipher| own.caps(cipher)).find(fits)?);
            }
            self.senders.push(ssrc);
        }
        match &self.decrypters {
            Some([decrypter, _]) => decrypter.open(packet, secret),
            None => Some(gst::Buffer::from_mut_slice(packet)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(ssrc: u32, number: u16) -> Vec<u8> {
        let header = [0x8060_0000 | u32::from(number), 0, ssrc].map(u32::to_be_bytes);
        [header.as_flattened(), &[7; 40]].concat()
    }

    fn key() -> gst::Buffer {
        gst::init().unwrap();
        gst::Buffer::from_slice([1; KEY_LENGTH])
    }

    fn seal(exit: &Exit, packet: Vec<u8>) -> Vec<u8> {
        let sealed = exit.seal(vec![gst::Buffer::from_mut_slice(packet)]);
        sealed[0].map_readable().unwrap().to_vec()
    }

    fn admit(entrance: &mut Entrance, packet: Vec<u8>, rollovers: u32) -> Option<Vec<u8>> {
        let key = key();
        let opened = entrance.admit(packet, |_, _| Some(Secret { key, rollovers }))?;
        Some(opened.map_readable().unwrap().to_vec())
    }

    #[test]
    fn forged_senders_leave_nothing_behind_and_keep_no_genuine_one_out() {
        let exit = Exit::new(Some(key()), Kind::Rtp).unwrap();
        let mut entrance = Entrance::new(Kind::Rtp, true).unwrap();
        assert!((1000..2000).all(|ssrc| admit(&mut entrance, packet(ssrc, 1), 0).is_none()));
        let genuine = seal(&exit, packet(5, 1));
        assert_ne!(genuine[..52], packet(5, 1));
        assert_eq!(admit(&mut entrance, genuine, 0), Some(packet(5, 1)));
        let streams = entrance.decrypters.unwrap().map(|decrypter| {
            let statistics = decrypter.element.property::<gst::Structure>("stats");
            statistics.get::<gst::Array>("streams").unwrap().len()
        });
        assert_eq!(streams, [1, 0]);
    }

    #[test]
    fn a_late_joiner_decrypts_on_either_side_of_a_wrap() {
        [Cipher::Counter, Cipher::Galois]
            .into_iter()
            .for_each(join_late);
        assert_eq!(Cipher::best(), Cipher::Galois);
    }

    fn join_late(cipher: Cipher) {
        let exit = Exit::with(Some(key()), Kind::Rtp, cipher).unwrap();
        let indices = Vec::from_iter((0..200_000u64).step_by(10_000));
        let sealed = Vec::from_iter(indices.iter().map(|&n| seal(&exit, packet(5, n as u16))));
        for (first, &index) in indices.iter().enumerate() {
            let mut entrance = Entrance::new(Kind::Rtp, true).unwrap();
            let rollovers = rollovers(index as u16, index.saturating_sub(16_000));
            let mut altered = sealed[first].clone();
            altered[20] ^= 1;
            assert_eq!(admit(&mut entrance, altered, rollovers), None);
            let mut rest = sealed[first..].iter();
            assert!(
                rest.all(|own| admit(&mut entrance, own.clone(), rollovers).is_some()),
                "{index}"
            );
        }
    }
}
