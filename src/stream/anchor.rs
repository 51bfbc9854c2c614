//! Shows the jitter buffer where a sound began, if its first packets were lost.
//!
//! It asks for a packet only between two others, and supposes that those between were evenly
//! spaced. After a silence it would give most of them up as too old. So it is given an empty packet
//! in place of the first, which holds only the silence that leads a sound in.

use super::rtp::{self, CHANNELS, Encoding, HEADER_SIZE, Kind, PACKET_SIZE};
use crate::group::music::{Flow, Offer};
use crate::timing::Span;

/// A sound that began this soon after subscribing may have done so before the server knew of it.
const SUBSCRIBING: Span = Span::from_millis(500);
const LONGEST_OPUS_PACKET: Span = Span::from_millis(20);

pub struct Anchor {
    pub packet: Vec<u8>,
    /// About when it would have come.
    pub arrived: Span,
}

pub struct Anchors {
    offer: Offer,
    next_number: Option<u16>,
    last_timestamp: Option<u32>,
}

impl Anchors {
    /// `flow` is as it was on subscribing.
    pub fn new(offer: Offer, flow: Option<Flow>) -> Self {
        let silent = flow.filter(|flow| !flow.is_sending);
        Self {
            offer,
            next_number: silent.map(|flow| flow.packets as u16),
            last_timestamp: None,
        }
    }

    fn frames_in_packet(&self, encoding: Encoding) -> u32 {
        let fitting = |bytes: usize| ((PACKET_SIZE - HEADER_SIZE) / bytes / CHANNELS) as u32;
        match encoding {
            Encoding::L16 => fitting(2),
            Encoding::L24 => fitting(3),
            Encoding::Opus => LONGEST_OPUS_PACKET.frames(self.offer.rate) as u32,
        }
    }

    /// What has to go before `packet`, which has `arrived` so long after subscribing.
    pub fn before(&mut self, packet: &[u8], arrived: Span) -> Option<Anchor> {
        (Kind::Rtp.ssrc(packet)? == rtp::music_ssrc(&self.offer)).then_some(())?;
        let number = rtp::sequence_number(packet)?;
        let timestamp = rtp::timestamp(packet)?;
        let expected = self.next_number.unwrap_or(number);
        let missing = number.wrapping_sub(expected) as i16;
        if missing < 0 && self.last_timestamp.is_some() {
            return None;
        }
        self.next_number = Some(number.wrapping_add(1));
        let last = self.last_timestamp.replace(timestamp);

        let missing = u32::try_from(missing).ok().filter(|&own| own > 0)?;
        let each = self.frames_in_packet(Encoding::of(packet, self.offer.codec)?);
        // Twice, since the missing ones may have had fewer bits and so more frames.
        let has_paused =
            last.is_none_or(|own| timestamp.wrapping_sub(own) > 2 * each * (missing + 1));
        let arrived = arrived - Span::of_frames((each * missing).into(), self.offer.rate);
        (has_paused && arrived > SUBSCRIBING).then(|| Anchor {
            packet: rtp::empty_like(packet, expected, timestamp.wrapping_sub(each * missing)),
            arrived,
        })
    }
}
