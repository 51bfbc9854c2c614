//! Requests for lost packets, as RTCP (RFC 4585) and as the event of GStreamer's elements.
//!
//! `rtpsession` would translate between the two. But it sends a request at once only while it
//! also reports twenty times a second, which wakes both ends for nothing.

use crate::timing::{LocalTime, Span};

const EVENT: &str = "GstRTPRetransmissionRequest";
const RECEIVER_REPORT: u8 = 201;
const FEEDBACK: u8 = 205;
/// The version of RTP, with a count of none or with the format of a generic NACK.
const EMPTY: u8 = 0x80;
const NACK: u8 = 0x81;

/// The sequence number that a jitter buffer's `event` asks for, and its sender.
pub fn requested(event: &gst::Event) -> Option<(u16, u32)> {
    let fields = event.structure().filter(|fields| fields.name() == EVENT)?;
    Some((
        fields.get::<u32>("seqnum").ok()? as u16,
        fields.get("ssrc").ok()?,
    ))
}

pub fn event(number: u16, music: u32) -> gst::Event {
    let fields = gst::Structure::builder(EVENT)
        .field("seqnum", u32::from(number))
        .field("ssrc", music);
    gst::event::CustomUpstream::new(fields.build())
}

/// A compound packet from `own`, which must start with a report.
pub fn write(own: u32, music: u32, number: u16) -> Vec<u8> {
    let own = own.to_be_bytes();
    let lost = (u32::from(number) << 16).to_be_bytes();
    let report = [[EMPTY, RECEIVER_REPORT, 0, 1], own];
    let request = [[NACK, FEEDBACK, 0, 3], own, music.to_be_bytes(), lost];
    [report.concat(), request.concat()].concat()
}

/// The sequence numbers that a compound packet asks for.
pub fn read(packet: &[u8]) -> Vec<u16> {
    let mut numbers = Vec::new();
    let mut words: &[[u8; 4]] = packet.as_chunks().0;
    while let [[format, kind, high, low], rest @ ..] = words
        && let Some((body, later)) = rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())
    {
        for &[a, b, c, d] in body
            .iter()
            .skip(2)
            .filter(|_| (*format, *kind) == (NACK, FEEDBACK))
        {
            // Each bit stands for one of the sixteen packets after the first.
            let lost = u32::from(u16::from_be_bytes([c, d])) << 1 | 1;
            let steps = (0..=16).filter(|step| lost >> step & 1 == 1);
            numbers.extend(steps.map(|step| u16::from_be_bytes([a, b]).wrapping_add(step)));
        }
        words = later;
    }
    numbers
}

/// After an outage, asking for everything at once would only lose it again.
#[derive(Default)]
pub struct Restraint {
    since: LocalTime,
    asked: u32,
}

impl Restraint {
    const ROUND: Span = Span::from_millis(40);
    const MOST: u32 = 64;

    pub fn allows(&mut self, now: LocalTime) -> bool {
        if (now - self.since).abs() >= Self::ROUND {
            self.since = now;
            self.asked = 0;
        }
        self.asked += 1;
        self.asked <= Self::MOST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_read_with_the_packets_after_it_and_a_cut_one_is_not() {
        let mut packet = write(1, 2, 65_535);
        assert_eq!(read(&packet), [65_535]);
        packet[22..].copy_from_slice(&[0x80, 0x01]);
        assert_eq!(read(&packet), [65_535, 0, 15]);
        assert!((0..packet.len()).all(|length| read(&packet[..length]).is_empty()));
    }
}
