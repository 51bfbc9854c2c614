//! A speaker's end: takes the RTP stream, asks for what is lost, and stamps each frame with its time.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Error, Result, ensure};
use gst::prelude::*;
use gstaudiosync::group::wire::Key;
use gstaudiosync::node::{key_file, socket};

use super::{Codec, End, Offer, Subscription};
use gstaudiosync::system::pipeline::{self, Running, make};

/// Without audio for this long, the server has dropped the subscription or cannot be heard.
const SILENCE: Duration = Duration::from_millis(1500);
/// Bits a second for RTCP, which lets a request for a lost packet go out about every 50 ms.
const RTCP_BANDWIDTH: f64 = 20_000.0;
const RECEIVE_BUFFER: i32 = 1 << 20;

/// Turns RTP timestamps into running time.
#[derive(Clone, Copy)]
pub struct Stamper {
    pub rate: u32,
    /// The running time of frame zero, in nanoseconds.
    pub zero: i64,
}

impl Stamper {
    /// RTP timestamps wrap round, so the frame is taken to be the one nearest to `now`.
    fn time(self, timestamp: u32, now: i64) -> Option<gst::ClockTime> {
        const SECOND: i128 = 1_000_000_000;
        let about = (i128::from(now) - i128::from(self.zero)) * i128::from(self.rate) / SECOND;
        let frame = about + i128::from(timestamp.wrapping_sub(about as u32) as i32);
        let time = i128::from(self.zero) + frame * SECOND / i128::from(self.rate);
        Some(gst::ClockTime::from_nseconds(
            i64::try_from(time).ok()?.try_into().ok()?,
        ))
    }
}

pub struct Receiver {
    pub subscription: Subscription,
    running: Running,
    started: Instant,
    last_audio: Arc<Mutex<Option<Instant>>>,
}

impl Receiver {
    /// Feeds `music`, whose pipeline must be playing. `server` is where RTCP goes.
    pub fn start(
        offer: &Offer,
        server: SocketAddr,
        key: Option<&Key>,
        stamper: Stamper,
        music: &gst_app::AppSrc,
    ) -> Result<Self> {
        ensure!(
            (8_000..=192_000).contains(&offer.rate),
            "the server offers a rate of {} Hz",
            offer.rate
        );
        let ((rtp_socket, rtp_port), (rtcp_socket, rtcp_port)) = (
            super::bind(socket::local_for(server))?,
            super::bind(socket::local_for(server))?,
        );
        let subscription = Subscription {
            session: offer.session,
            nonce: key_file::random_id().map_err(Error::msg)?,
            rtp_port,
            rtcp_port,
        };

        let rtp_source = super::udp_source(
            &rtp_socket,
            &super::on_the_wire(offer.rtp_caps(), key.is_some()),
        )?;
        rtp_source.set_property("buffer-size", RECEIVE_BUFFER);
        let (rtcp_source, rtcp_sink) = (
            super::udp_source(&rtcp_socket, &super::rtcp_caps(key.is_some()))?,
            super::udp_sink(&rtcp_socket, server)?,
        );
        let [encrypter, decrypter] = subscription.srtp(key, End::Speaker)?;
        let (session, restorer, reorderer) = (
            make("rtpsession")?,
            super::retransmitter("rtprtxreceive")?,
            make("rtpjitterbuffer")?,
        );
        session.set_property_from_str("rtp-profile", "avpf");
        // While regular reports are held back, rtpsession sends no early ones either.
        session.set_property("rtcp-min-interval", 0u64);
        session.set_properties(&[("rtcp-fraction", &RTCP_BANDWIDTH), ("probation", &0u32)]);
        // It names the stream in each request for a lost packet.
        let (sorter, input) = (
            make("rtpssrcdemux")?,
            reorderer.static_pad("sink").expect("it has one"),
        );
        sorter.connect("new-ssrc-pad", false, move |values| {
            let _ = values[2].get::<gst::Pad>().map(|pad| pad.link(&input));
            None
        });
        reorderer.set_properties(&[
            ("latency", &offer.patience),
            ("do-retransmission", &true),
            ("rtx-next-seqnum", &false),
        ]);
        reorderer.set_properties(&[
            ("rtx-retry-timeout", &40i32),
            ("faststart-min-packets", &2u32),
        ]);
        stamp(&reorderer, stamper, music);

        let mut decoders = match offer.codec {
            Codec::Lossless => vec![make("rtpL24depay")?],
            Codec::Opus => vec![make("rtpopusdepay")?, make("opusdec")?],
        };
        let floats = gst_audio::AudioCapsBuilder::new_interleaved()
            .format(gst_audio::AUDIO_FORMAT_F32)
            .rate(offer.rate as i32);
        let last_audio = Arc::new(Mutex::new(None));
        let (music, noted) = (music.clone(), last_audio.clone());
        let deliver = super::callback_sink(move |sample| {
            *noted.lock().unwrap() = Some(Instant::now());
            // It fails only while the speaker stops.
            let _ = music.push_sample(&sample);
        });
        decoders.extend([
            make("audioconvert")?,
            pipeline::caps_filter(&floats.build())?,
            deliver,
        ]);

        let pipeline = gst::Pipeline::new();
        pipeline::chain(
            &pipeline,
            &std::iter::once(&reorderer)
                .chain(&decoders)
                .collect::<Vec<_>>(),
        )?;
        pipeline.add_many([&restorer, &sorter])?;
        restorer.link_pads(None, &sorter, Some("sink"))?;
        pipeline.add_many(
            [&rtp_source, &rtcp_source, &rtcp_sink, &session]
                .into_iter()
                .chain(&encrypter)
                .chain(&decrypter),
        )?;
        super::link(
            (&rtp_source, "src"),
            decrypter.as_ref(),
            "rtp",
            (&session, "recv_rtp_sink"),
        )?;
        super::link_reports(
            &session,
            (&rtcp_source, decrypter.as_ref()),
            (&rtcp_sink, encrypter.as_ref()),
        )?;
        session.link_pads(Some("recv_rtp_src"), &restorer, None)?;
        Ok(Self {
            subscription,
            running: Running::start(&pipeline),
            started: Instant::now(),
            last_audio,
        })
    }

    /// Whether audio still comes.
    pub fn is_alive(&self) -> Result<bool> {
        self.running.check()?;
        Ok(self
            .last_audio
            .lock()
            .unwrap()
            .unwrap_or(self.started)
            .elapsed()
            < SILENCE)
    }

    pub fn has_had_audio(&self) -> bool {
        self.last_audio.lock().unwrap().is_some()
    }
}

/// Replaces the times that the jitter buffer guesses from arrival with the exact ones.
fn stamp(reorderer: &gst::Element, stamper: Stamper, music: &gst_app::AppSrc) {
    let (pad, music) = (
        reorderer.static_pad("src").expect("it has one"),
        music.clone(),
    );
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, probed| {
        let mut stamped = || {
            let (packet, mut timestamp) = (probed.buffer_mut()?, [0; 4]);
            packet.copy_to_slice(4, &mut timestamp).ok()?;
            let time = stamper.time(
                u32::from_be_bytes(timestamp),
                music.current_running_time()?.nseconds() as i64,
            )?;
            packet.make_mut().set_pts(time);
            packet.make_mut().set_dts(None);
            Some(gst::PadProbeReturn::Ok)
        };
        stamped().unwrap_or(gst::PadProbeReturn::Drop)
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_keep_counting_past_their_wrap() {
        const DAY: i64 = 86_400_000_000_000;
        let stamper = Stamper {
            rate: 48_000,
            zero: -3 * DAY,
        };
        let frame = 3 * 86_400 * 48_000u64 + 48_003;
        assert_eq!(
            stamper.time(frame as u32, 0),
            Some(gst::ClockTime::from_nseconds(1_000_062_500))
        );
        assert_eq!(stamper.time((frame - 96_000) as u32, 0), None);
    }
}
