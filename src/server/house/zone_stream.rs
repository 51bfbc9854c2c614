//! What one zone is sent: its source, with its announcements on top. It has no thread or clock.

use super::announcements::Announcements;
use crate::elements::common::broadcast::{Broadcast, Pace};
use crate::group::budget::Budget;
use crate::group::music::{Codec, Flow, Offer};
use crate::playout::{Baked, Chunk, Stamp};
use crate::server::sources::deck::Piece;
use crate::server::sources::splice::Splice;
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

/// All zones have the same, so that their frames fall on each other.
#[derive(Clone, Copy)]
pub struct Format {
    pub codec: Codec,
    pub rate: u32,
    pub budget: Budget,
    /// When frame zero is sent, and a piece of time zero is due.
    pub zero: LocalTime,
}

impl Format {
    /// From when a piece is due until it is heard. The lead is whole frames, so that none is moved.
    pub fn delay(&self) -> Span {
        self.budget.0 + Span::of_frames(self.budget.lead().frames(self.rate), self.rate)
    }

    pub fn offer(&self, session: u64) -> Offer {
        Offer {
            session,
            codec: self.codec,
            rate: self.rate,
            zero: monotonic::group_time(self.zero),
            patience: self.budget.patience().to_duration().as_millis() as u32,
        }
    }
}

pub struct ZoneStream {
    pub offer: Offer,
    pub flow: Flow,
    /// None while no speaker would hear it.
    pub source: Option<String>,
    pub announcements: Announcements,
    pub broadcast: Broadcast,
    /// Whether its bursts are left out, since there is nothing to send.
    pub is_dozing: bool,
    /// It then stays until it is replaced, so that its speakers keep their seats.
    pub has_failed: bool,
    splice: Splice,
}

impl ZoneStream {
    pub fn new(format: &Format, session: u64) -> Self {
        let mut broadcast = Broadcast::new(format.rate, format.zero, format.budget);
        broadcast.play(monotonic::local_clock().at(format.zero + format.delay()));
        Self {
            offer: format.offer(session),
            flow: Flow::default(),
            source: None,
            announcements: Announcements::new(format.rate),
            broadcast,
            is_dozing: true,
            has_failed: false,
            splice: Splice::new(format.rate),
        }
    }

    /// Returns whether the piece is for this zone.
    pub fn hear(&mut self, source: &str, piece: &Piece, is_under_way: bool) -> bool {
        let has_turn = self.source.as_deref() == Some(source);
        let end = self.splice.end();
        let Some(passage) = self.splice.pass(source, piece, has_turn, is_under_way) else {
            return false;
        };
        let Piece {
            time,
            samples,
            is_coarse,
            ..
        } = passage.piece;
        let chunk = Chunk {
            samples,
            rate: self.offer.rate.into(),
            stamp: Some(Stamp {
                pts: time.nanos(),
                time: time.nanos(),
            }),
            discont: (time - end).abs() > Span::from_micros(1),
            baked: Baked::default(),
        };
        self.broadcast
            .accept(chunk, if is_coarse { 16 } else { 24 });
        true
    }

    /// The number of its first frame and its samples, if one is due. `is_wanted` says that some
    /// speaker needs silence too.
    pub fn next_burst(&mut self, is_wanted: bool, now: LocalTime) -> Option<(i64, Vec<f64>)> {
        let has_work = is_wanted
            || self.flow.is_sending
            || !self.broadcast.is_drained()
            || !self.announcements.is_at_rest();
        if std::mem::replace(&mut self.is_dozing, !has_work) && has_work {
            self.broadcast.skip_to(now);
        }
        if self.is_dozing || now < self.broadcast.next_burst_due() {
            return None;
        }
        let pace = Pace {
            clock: monotonic::local_clock(),
            is_local: true,
        };
        let (first, mut samples) = self.broadcast.next_burst(Some(pace), now);
        self.broadcast.advance(now);
        self.announcements.mix(first, &mut samples);
        Some((first, samples))
    }
}
