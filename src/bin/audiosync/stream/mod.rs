//! Music from `serve` to `play`, over GStreamer's RTP elements.
//!
//! The two ends describe themselves in the `info` texts that `lighthousesync` carries, so all of it
//! is authenticated. An RTP timestamp is a frame number, and [`Offer::zero`] ties it to the group's
//! clock.

pub mod receiver;
pub mod sender;

use anyhow::{Context, Result};
use gst::prelude::*;
use gstaudiosync::group::wire::Key;
use serde::{Deserialize, Serialize};

use gstaudiosync::system::pipeline;

pub const CHANNELS: i32 = 2;
const PAYLOAD: i32 = 96;
const RETRANSMISSION_PAYLOAD: u32 = 97;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Codec {
    /// 24-bit PCM, about 2.4 Mbit/s for each speaker
    Lossless,
    /// About 0.2 Mbit/s for each speaker
    Opus,
}

/// The server's `info`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    /// Random, and new each time the server starts.
    pub session: u64,
    pub codec: Codec,
    pub rate: u32,
    /// The group's time of frame zero, in nanoseconds.
    pub zero: i64,
    /// Milliseconds for which a lost packet is asked for.
    pub patience: u32,
}

/// A speaker's `info`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    pub session: u64,
    /// Random, and served only once, so that no two streams have the same SRTP keys.
    pub nonce: u64,
    pub rtp_port: u16,
    pub rtcp_port: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Server,
    Speaker,
}

impl Subscription {
    /// The encrypter and the decrypter for the end `own`, if the group has a key.
    fn srtp(&self, key: Option<&Key>, own: End) -> Result<[Option<gst::Element>; 2]> {
        let Some(key) = key else {
            return Ok([None, None]);
        };
        let of = |sender: End| {
            let derived = key.derive(&format!(
                "srtp:{}:{}:{}",
                ["server", "speaker"][sender as usize],
                self.session,
                self.nonce
            ));
            // A master key of 16 bytes, and a salt of 14.
            gst::Buffer::from_slice(derived[..30].to_vec())
        };
        let other = if own == End::Server {
            End::Speaker
        } else {
            End::Server
        };
        Ok([Some(encrypter(of(own))?), Some(decrypter(of(other))?)])
    }
}

impl Offer {
    fn rtp_caps(&self) -> gst::Caps {
        let caps = gst::Caps::builder("application/x-rtp")
            .field("media", "audio")
            .field("payload", PAYLOAD)
            .field("clock-rate", self.rate as i32);
        match self.codec {
            Codec::Lossless => caps
                .field("encoding-name", "L24")
                .field("channels", CHANNELS),
            Codec::Opus => caps.field("encoding-name", "OPUS"),
        }
        .build()
    }
}

/// Where the server sends music from and takes reports, given its coordinator's address.
pub fn address_beside(coordinator: std::net::SocketAddr) -> std::net::SocketAddr {
    std::net::SocketAddr::new(coordinator.ip(), coordinator.port() + 1)
}

fn srtp_element(name: &str) -> Result<gst::Element> {
    pipeline::make(name).context("with a key, music is encrypted: install GStreamer's bad plugins")
}

/// Takes `rtp_sink_0` to `rtp_src_0` and `rtcp_sink_0` to `rtcp_src_0`.
fn encrypter(key: gst::Buffer) -> Result<gst::Element> {
    let encrypter = srtp_element("srtpenc")?;
    encrypter.set_property("key", key);
    Ok(encrypter)
}

/// Takes `rtp_sink` to `rtp_src` and `rtcp_sink` to `rtcp_src`.
fn decrypter(key: gst::Buffer) -> Result<gst::Element> {
    let decrypter = srtp_element("srtpdec")?;
    let caps = gst::Caps::builder("application/x-srtp")
        .field("srtp-key", key)
        .field("srtp-cipher", "aes-128-icm")
        .field("srtp-auth", "hmac-sha1-80")
        .field("srtcp-cipher", "aes-128-icm")
        .field("srtcp-auth", "hmac-sha1-80");
    let caps = caps.build();
    decrypter.connect("request-key", false, move |_| Some(caps.to_value()));
    // A retransmission may be many packets old.
    decrypter.set_property("replay-window-size", 1024u32);
    Ok(decrypter)
}

/// Links two pads, through the `kind` (`rtp` or `rtcp`) pads of an SRTP element if there is one.
fn link(
    from: (&gst::Element, &str),
    through: Option<&gst::Element>,
    kind: &str,
    to: (&gst::Element, &str),
) -> Result<()> {
    let Some(srtp) = through else {
        return Ok(from.0.link_pads(Some(from.1), to.0, Some(to.1))?);
    };
    let suffix = if srtp.static_pad("rtp_sink").is_some() {
        ""
    } else {
        "_0"
    };
    from.0
        .link_pads(Some(from.1), srtp, Some(&format!("{kind}_sink{suffix}")))?;
    Ok(srtp.link_pads(Some(&format!("{kind}_src{suffix}")), to.0, Some(to.1))?)
}

/// Links a session's RTCP in both directions, which is the same at either end.
fn link_reports(
    session: &gst::Element,
    (source, decrypter): (&gst::Element, Option<&gst::Element>),
    (sink, encrypter): (&gst::Element, Option<&gst::Element>),
) -> Result<()> {
    link(
        (source, "src"),
        decrypter,
        "rtcp",
        (session, "recv_rtcp_sink"),
    )?;
    link(
        (session, "send_rtcp_src"),
        encrypter,
        "rtcp",
        (sink, "sink"),
    )
}

/// `caps` as they are on the network.
fn on_the_wire(mut caps: gst::Caps, encrypted: bool) -> gst::Caps {
    if let Some(fields) = caps.make_mut().structure_mut(0).filter(|_| encrypted) {
        fields.set_name(fields.name().replace("x-rt", "x-srt"));
    }
    caps
}

fn rtcp_caps(encrypted: bool) -> gst::Caps {
    on_the_wire(gst::Caps::new_empty_simple("application/x-rtcp"), encrypted)
}

fn retransmitter(factory: &str) -> Result<gst::Element> {
    let element = pipeline::make(factory)?;
    let map = gst::Structure::builder("application/x-rtp-pt-map")
        .field(PAYLOAD.to_string(), RETRANSMISSION_PAYLOAD);
    element.set_property("payload-type-map", map.build());
    Ok(element)
}

/// A bound UDP socket that several elements can use.
fn bind(address: std::net::SocketAddr) -> Result<(gio::Socket, u16)> {
    let socket = std::net::UdpSocket::bind(address)
        .with_context(|| format!("cannot listen on {address}; choose another port or address"))?;
    let port = socket.local_addr()?.port();
    Ok((gio::Socket::from_fd(socket.into())?, port))
}

fn udp_source(socket: &gio::Socket, caps: &gst::Caps) -> Result<gst::Element> {
    let source = pipeline::make("udpsrc")?;
    source.set_properties(&[("socket", socket), ("close-socket", &false), ("caps", caps)]);
    Ok(source)
}

fn udp_sink(socket: &gio::Socket, to: std::net::SocketAddr) -> Result<gst::Element> {
    use gio::prelude::SocketExt;

    let sink = pipeline::make("udpsink")?;
    sink.set_property(
        if socket.family() == gio::SocketFamily::Ipv6 {
            "socket-v6"
        } else {
            "socket"
        },
        socket,
    );
    sink.set_properties(&[
        ("close-socket", &false),
        ("sync", &false),
        ("async", &false),
    ]);
    sink.set_properties(&[
        ("host", &to.ip().to_string()),
        ("port", &i32::from(to.port())),
    ]);
    Ok(sink)
}

/// A sink that hands each sample to `consume` as it comes.
fn callback_sink(mut consume: impl FnMut(gst::Sample) + Send + 'static) -> gst::Element {
    let on_sample = move |sink: &gst_app::AppSink| {
        consume(sink.pull_sample().map_err(|_| gst::FlowError::Flushing)?);
        Ok(gst::FlowSuccess::Ok)
    };
    let callbacks = gst_app::AppSinkCallbacks::builder()
        .new_sample(on_sample)
        .build();
    gst_app::AppSink::builder()
        .sync(false)
        .async_(false)
        .enable_last_sample(false)
        .callbacks(callbacks)
        .build()
        .upcast()
}

/// A live source that never blocks its feeder: past a few seconds of audio, the oldest goes.
pub fn live_source(caps: Option<&gst::Caps>) -> gst_app::AppSrc {
    let source = gst_app::AppSrc::builder()
        .is_live(true)
        .format(gst::Format::Time)
        .max_bytes(1 << 21)
        .leaky_type(gst_app::AppLeakyType::Downstream)
        .build();
    source.set_caps(caps);
    source
}
