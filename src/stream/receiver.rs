//! A speaker's end: takes the RTP stream, asks for what is lost, and stamps each frame with its time.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::pads;
use super::rtp::{self, CHANNELS, Error, Kind};
use super::srtp::{End, Entrance, Exit, key_of};
use crate::group::music::{Codec, Offer, RATES, Subscription};
use crate::group::wire::Key;
use crate::node::socket::{self, Socket};
use crate::node::{self, key_file};
use crate::system::monotonic;
use crate::system::pipeline::{self, Running, make};
use crate::system::worker::Worker;
use crate::timing::{LocalTime, Span};

/// Bits a second for RTCP, which lets a request for a lost packet go out about every 50 ms.
const RTCP_BANDWIDTH: f64 = 20_000.0;
/// Milliseconds from one request for a packet to the next.
const RETRY: i32 = 40;
const RECEIVE_BUFFER: usize = 1 << 20;
/// How long its thread waits for a packet before it looks whether it should end.
const IDLE: Span = Span::from_millis(100);

/// RTP timestamps wrap round, so the frame is taken to be the one nearest to `now`. Both times
/// count from frame zero.
fn time_of(timestamp: u32, now: Span, rate: u32) -> Option<gst::ClockTime> {
    let about = now.frames(rate);
    let frame = about + i64::from(timestamp.wrapping_sub(about as u32) as i32);
    let nanos = Span::of_frames(frame, rate).nanos().try_into().ok()?;
    Some(gst::ClockTime::from_nseconds(nanos))
}

pub struct Receiver {
    running: Running,
    pub subscription: Subscription,
    started: LocalTime,
    last_audio: Arc<Mutex<Option<LocalTime>>>,
    thread: Worker,
    _exit: Exit,
    _audio: gst::Pad,
}

impl Receiver {
    /// What it delivers of `offer`.
    pub fn format(offer: &Offer) -> Result<gst_audio::AudioInfo, Error> {
        if offer.codec == Codec::Unknown || !RATES.contains(&offer.rate) {
            return Err(Error::UnknownFormat);
        }
        let format = gst_audio::AUDIO_FORMAT_F32;
        Ok(gst_audio::AudioInfo::builder(format, offer.rate, CHANNELS as u32).build()?)
    }

    /// `server` is where reports go. `now` gives the time since frame zero was sent, roughly.
    /// Timestamps of what is delivered count from that frame.
    pub fn start(
        offer: &Offer,
        server: SocketAddr,
        key: Option<&Key>,
        now: impl Fn() -> Option<Span> + Send + Sync + 'static,
        deliver: impl Fn(gst::Buffer) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let socket = Arc::new(Socket::bind(socket::local_for(server))?);
        socket.reserve(RECEIVE_BUFFER);
        let subscription = Subscription {
            session: offer.session,
            nonce: key_file::random_id()?,
            rtp_port: socket.address.port(),
            rtcp_port: socket.address.port(),
        };
        let pipeline = gst::Pipeline::new();
        let (session, reorderer) = add_session(&pipeline, offer)?;
        stamp(&reorderer, offer.rate, now)?;
        let decoded = add_decoder(&pipeline, offer, &reorderer)?;

        let mut exit = Exit::new(
            &pipeline,
            key_of(End::Speaker, key, &subscription),
            socket.clone(),
        )?;
        exit.send(pads::of(&session, "send_rtcp_src")?, Kind::Rtcp, server)?;
        let mut entrance = Entrance::new(&pipeline, key_of(End::Server, key, &subscription))?;
        entrance.lead_to(
            pads::of(&session, "recv_rtp_sink")?,
            Kind::Rtp,
            rtp::music_caps(offer),
        )?;
        entrance.lead_to(
            pads::of(&session, "recv_rtcp_sink")?,
            Kind::Rtcp,
            rtp::report_caps(),
        )?;

        let last_audio = Arc::new(Mutex::new(None));
        let noted = last_audio.clone();
        let receiver = Self {
            _audio: pads::drain(&decoded, move |_, buffer| {
                *noted.lock().unwrap() = Some(monotonic::now());
                deliver(buffer);
            })?,
            running: Running::start(&pipeline),
            subscription,
            started: monotonic::now(),
            last_audio,
            thread: Worker::default(),
            _exit: exit,
        };
        let take_packet = move || {
            if let Some(packet) = socket.receive(IDLE) {
                entrance.admit(packet.bytes, session.current_running_time());
            }
            Some(Span::ZERO)
        };
        (receiver.thread.start("lighthouse-rtp", take_packet))
            .map_err(node::error::Error::NoThread)?;
        Ok(receiver)
    }

    pub fn check(&self) -> Result<(), Error> {
        Ok(self.running.check()?)
    }

    /// How long no audio has come.
    pub fn silence(&self) -> Span {
        monotonic::now() - self.last_audio.lock().unwrap().unwrap_or(self.started)
    }

    pub fn has_had_audio(&self) -> bool {
        self.last_audio.lock().unwrap().is_some()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.thread.stop();
    }
}

/// Returns the session, and the jitter buffer from which its packets come in order.
fn add_session(
    pipeline: &gst::Pipeline,
    offer: &Offer,
) -> Result<(gst::Element, gst::Element), Error> {
    let session = make("rtpsession")?;
    session.set_property_from_str("rtp-profile", "avpf");
    // While regular reports are held back, rtpsession sends no early ones either.
    session.set_property("rtcp-min-interval", 0u64);
    session.set_property("rtcp-fraction", RTCP_BANDWIDTH);
    session.set_property("probation", 0u32);
    let restorer = rtp::retransmitter("rtprtxreceive")?;
    let reorderer = make("rtpjitterbuffer")?;
    reorderer.set_property("latency", offer.patience);
    reorderer.set_property("do-retransmission", true);
    reorderer.set_property("rtx-next-seqnum", false);
    reorderer.set_property("rtx-retry-timeout", RETRY);
    reorderer.set_property("faststart-min-packets", 2u32);
    // It names the stream in each request for a lost packet.
    let sorter = make("rtpssrcdemux")?;
    let input = pads::of(&reorderer, "sink")?;
    sorter.connect("new-ssrc-pad", false, move |values| {
        let _ = values[2].get::<gst::Pad>().map(|pad| pad.link(&input));
        None
    });
    pipeline.add_many([&session, &restorer, &sorter, &reorderer])?;
    pads::of(&session, "recv_rtp_sink")?;
    session.link_pads(Some("recv_rtp_src"), &restorer, None)?;
    restorer.link_pads(None, &sorter, Some("sink"))?;
    Ok((session, reorderer))
}

/// Returns the pad from which the audio of `packets` comes.
fn add_decoder(
    pipeline: &gst::Pipeline,
    offer: &Offer,
    packets: &gst::Element,
) -> Result<gst::Pad, Error> {
    let mut elements = match offer.codec {
        Codec::Opus => vec![packets.clone(), make("rtpopusdepay")?, make("opusdec")?],
        _ => vec![packets.clone(), make("rtpL24depay")?],
    };
    let floats = pipeline::caps_filter(&Receiver::format(offer)?.to_caps()?)?;
    elements.extend([make("audioconvert")?, floats.clone()]);
    pipeline::chain(pipeline, &Vec::from_iter(&elements))?;
    Ok(pads::of(&floats, "src")?)
}

/// Replaces the times that the jitter buffer guesses from arrival with the exact ones.
fn stamp(
    reorderer: &gst::Element,
    rate: u32,
    now: impl Fn() -> Option<Span> + Send + Sync + 'static,
) -> Result<(), Error> {
    pads::of(reorderer, "src")?.add_probe(gst::PadProbeType::BUFFER, move |_, probed| {
        let mut stamped = || {
            let packet = probed.buffer_mut()?;
            let timestamp = rtp::timestamp(&packet.map_readable().ok()?)?;
            packet.make_mut().set_pts(time_of(timestamp, now()?, rate)?);
            packet.make_mut().set_dts(None);
            Some(gst::PadProbeReturn::Ok)
        };
        stamped().unwrap_or(gst::PadProbeReturn::Drop)
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_keep_counting_past_their_wrap() {
        let now = Span::from_secs(3 * 86_400);
        let frame = now.frames(48_000) + 48_003;
        let time = gst::ClockTime::from_nseconds(now.nanos() as u64 + 1_000_062_500);
        assert_eq!(time_of(frame as u32, now, 48_000), Some(time));
        assert_eq!(time_of(-1i32 as u32, Span::ZERO, 48_000), None);
    }
}
