//! The way between a session and the network: encrypted if the group has a key, and open to only a
//! few senders.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::pads::{self, Inlet};
use super::rtp::{Error, Kind};
use crate::group::music::Subscription;
use crate::group::wire::Key;
use crate::node::socket::Socket;
use crate::system::pipeline::make;

/// A master key of 16 bytes, and a salt of 14.
const KEY_LENGTH: usize = 30;
/// A retransmission may be many packets old.
const REPLAY_WINDOW: u32 = 1024;
/// The elements keep state for each sender. A stream has two, with its retransmissions.
const MAX_SENDERS: usize = 8;

#[derive(Clone, Copy)]
pub enum End {
    Server,
    Speaker,
}

/// The key for what `sender` sends.
pub fn key_of(
    sender: End,
    group_key: Option<&Key>,
    subscription: &Subscription,
) -> Option<gst::Buffer> {
    let sender = match sender {
        End::Server => "server",
        End::Speaker => "speaker",
    };
    let Subscription { session, nonce, .. } = subscription;
    let derived = group_key?.derive(&format!("srtp:{sender}:{session}:{nonce}"));
    Some(gst::Buffer::from_slice(derived[..KEY_LENGTH].to_vec()))
}

fn add_element(bin: &gst::Pipeline, factory: &str) -> Result<gst::Element, Error> {
    let element = make(factory).map_err(|_| Error::NoSrtp)?;
    bin.add(&element)?;
    Ok(element)
}

/// Packets on their way out.
pub struct Exit {
    encrypter: Option<gst::Element>,
    socket: Arc<Socket>,
    drains: Vec<gst::Pad>,
}

impl Exit {
    pub fn new(
        bin: &gst::Pipeline,
        key: Option<gst::Buffer>,
        socket: Arc<Socket>,
    ) -> Result<Self, Error> {
        let mut encrypter = None;
        if let Some(key) = key {
            encrypter
                .insert(add_element(bin, "srtpenc")?)
                .set_property("key", key);
        }
        Ok(Self {
            encrypter,
            socket,
            drains: Vec::new(),
        })
    }

    pub fn send(&mut self, mut source: gst::Pad, kind: Kind, to: SocketAddr) -> Result<(), Error> {
        if let Some(encrypter) = &self.encrypter {
            pads::link(
                &source,
                &pads::of(encrypter, &format!("{}_sink_0", kind.name()))?,
            )?;
            source = pads::of(encrypter, &format!("{}_src_0", kind.name()))?;
        }
        let socket = self.socket.clone();
        self.drains.push(pads::drain(&source, move |_, packet| {
            if let Ok(bytes) = packet.map_readable() {
                socket.send_patiently(&bytes, to);
            }
        })?);
        Ok(())
    }
}

/// A decrypter that has `key` for the senders that `knows`.
fn decrypter(
    bin: &gst::Pipeline,
    key: &gst::Buffer,
    knows: impl Fn(u32) -> bool + Send + Sync + 'static,
) -> Result<gst::Element, Error> {
    let decrypter = add_element(bin, "srtpdec")?;
    let caps = gst::Caps::builder("application/x-srtp")
        .field("srtp-key", key)
        .field("srtp-cipher", "aes-128-icm")
        .field("srtp-auth", "hmac-sha1-80")
        .field("srtcp-cipher", "aes-128-icm")
        .field("srtcp-auth", "hmac-sha1-80")
        .build();
    decrypter.connect("request-key", false, move |values| {
        Some(
            values[1]
                .get()
                .is_ok_and(&knows)
                .then_some(&caps)
                .to_value(),
        )
    });
    decrypter.set_property("replay-window-size", REPLAY_WINDOW);
    Ok(decrypter)
}

/// `srtpdec` keeps a stream for every sender that it was given a key for, genuine or not. So a new
/// sender's packet first goes through a second one, which then forgets everything.
struct Keys {
    decrypter: gst::Element,
    tester: gst::Element,
    has_passed: Arc<AtomicBool>,
    drains: Vec<gst::Pad>,
}

/// The way in for one kind of packet.
struct Door {
    kind: Kind,
    caps: gst::Caps,
    inlet: Inlet,
    test: Option<Inlet>,
}

/// Packets on their way in.
pub struct Entrance {
    keys: Option<Keys>,
    doors: Vec<Door>,
    senders: Arc<Mutex<Vec<u32>>>,
}

impl Entrance {
    pub fn new(bin: &gst::Pipeline, key: Option<gst::Buffer>) -> Result<Self, Error> {
        let senders: Arc<Mutex<Vec<u32>>> = Arc::default();
        let known = senders.clone();
        let keys = |key: gst::Buffer| -> Result<Keys, Error> {
            Ok(Keys {
                decrypter: decrypter(bin, &key, move |ssrc| known.lock().unwrap().contains(&ssrc))?,
                tester: decrypter(bin, &key, |_| true)?,
                has_passed: Arc::default(),
                drains: Vec::new(),
            })
        };
        Ok(Self {
            keys: key.map(keys).transpose()?,
            doors: Vec::new(),
            senders,
        })
    }

    /// Lets packets of this kind in to `target`. `caps` are theirs once decrypted.
    pub fn lead_to(
        &mut self,
        mut target: gst::Pad,
        kind: Kind,
        mut caps: gst::Caps,
    ) -> Result<(), Error> {
        let mut test = None;
        if let Some(keys) = &mut self.keys {
            let [sink, source] = ["sink", "src"].map(|end| format!("{}_{end}", kind.name()));
            pads::link(&pads::of(&keys.decrypter, &source)?, &target)?;
            target = pads::of(&keys.decrypter, &sink)?;
            test = Some(Inlet::new(&pads::of(&keys.tester, &sink)?)?);
            let has_passed = keys.has_passed.clone();
            let note = move |_: &gst::Pad, _| has_passed.store(true, Ordering::Relaxed);
            keys.drains
                .push(pads::drain(&pads::of(&keys.tester, &source)?, note)?);
            let name = format!("application/x-s{}", kind.name());
            caps.make_mut()
                .iter_mut()
                .for_each(|fields| fields.set_name(&name));
        }
        let inlet = Inlet::new(&target)?;
        self.doors.push(Door {
            kind,
            caps,
            inlet,
            test,
        });
        Ok(())
    }

    /// `arrived` is the running time of the elements' pipeline.
    pub fn admit(&self, packet: Vec<u8>, arrived: Option<gst::ClockTime>) {
        let kind = Kind::of(&packet);
        let door = self.doors.iter().find(|door| door.kind == kind);
        let Some((door, ssrc)) = door.zip(kind.ssrc(&packet)) else {
            return;
        };
        let senders = self.senders.lock().unwrap().clone();
        if !senders.contains(&ssrc) {
            if senders.len() == MAX_SENDERS || !self.is_genuine(door, &packet) {
                return;
            }
            self.senders.lock().unwrap().push(ssrc);
        }
        // srtpdec frees a buffer twice unless it is the only one who holds it.
        let mut buffer = gst::Buffer::from_mut_slice(packet);
        buffer.make_mut().set_pts(arrived);
        buffer.make_mut().set_dts(arrived);
        door.inlet.push(buffer, &door.caps);
    }

    fn is_genuine(&self, door: &Door, packet: &[u8]) -> bool {
        let Some((keys, test)) = self.keys.as_ref().zip(door.test.as_ref()) else {
            return true;
        };
        test.push(gst::Buffer::from_mut_slice(packet.to_vec()), &door.caps);
        keys.tester.emit_by_name::<()>("clear-keys", &[]);
        keys.has_passed.swap(false, Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::pipeline::Running;
    use crate::timing::Span;

    #[test]
    fn forged_senders_leave_nothing_behind_and_keep_no_genuine_one_out() {
        gst::init().unwrap();
        let packet = |ssrc: u32| {
            [
                &[0x80, 96, 0, 1, 0, 0, 0, 0],
                &ssrc.to_be_bytes()[..],
                &[7; 40],
            ]
            .concat()
        };
        let caps = gst::Caps::new_empty_simple("application/x-rtp");
        let key = Some(gst::Buffer::from_slice([1; KEY_LENGTH]));
        let pipeline = gst::Pipeline::new();
        let [before, after] = ["identity"; 2].map(|name| add_element(&pipeline, name).unwrap());
        let socket = Arc::new(Socket::bind(([127, 0, 0, 1], 0).into()).unwrap());
        let mut exit = Exit::new(&pipeline, key.clone(), socket.clone()).unwrap();
        exit.send(pads::of(&before, "src").unwrap(), Kind::Rtp, socket.address)
            .unwrap();
        let mut entrance = Entrance::new(&pipeline, key).unwrap();
        entrance
            .lead_to(pads::of(&after, "sink").unwrap(), Kind::Rtp, caps.clone())
            .unwrap();
        let (sender, decrypted) = std::sync::mpsc::channel();
        let _drain = pads::drain(&pads::of(&after, "src").unwrap(), move |_, buffer| {
            sender
                .send(buffer.map_readable().unwrap().to_vec())
                .unwrap();
        });
        let inlet = Inlet::new(&pads::of(&before, "sink").unwrap()).unwrap();
        let _running = Running::start(&pipeline);

        (1000..2000).for_each(|ssrc| entrance.admit(packet(ssrc), None));
        inlet.push(gst::Buffer::from_mut_slice(packet(5)), &caps);
        entrance.admit(socket.receive(Span::from_secs(60)).unwrap().bytes, None);

        assert_eq!(Vec::from_iter(decrypted.try_iter()), [packet(5)]);
        let Keys {
            decrypter, tester, ..
        } = entrance.keys.as_ref().unwrap();
        let streams = [decrypter, tester].map(|element| {
            let statistics = element.property::<gst::Structure>("stats");
            statistics.get::<gst::Array>("streams").unwrap().len()
        });
        assert_eq!(streams, [1, 0]);
    }
}
