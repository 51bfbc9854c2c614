//! Keeps track of what a decoder is playing and where it is, and labels its blocks with that.

use gst::prelude::*;

use super::deck::{Block, Label, Supply};
use super::station::Signs;
use crate::elements::common::element::span;
use crate::server::control::{self, Jump};
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

/// How often the decoder is asked for the duration, and by how much that must change to be told again.
const DURATION_LOOK: Span = Span::from_secs(5);
const DURATION_SLACK: Span = Span::SECOND;
const MAX_TAG: usize = 300;

/// What is to be played.
#[derive(Clone)]
pub struct Order {
    /// What it is called until its tags say more.
    pub name: String,
    pub from: Jump,
    /// Not in an entry of a list on the web, which has no number of its own.
    pub may_seek: bool,
}

pub struct Progress {
    pub supply: Supply,
    pub order: Order,
    pub tags: gst::TagList,
    pub told: Option<control::Track>,
    /// Of the next block, and of that before which the duration is next asked for.
    pub position: Span,
    pub next_look: Span,
    pub last_audio: Option<LocalTime>,
    pub signs: Signs,
    /// Whether it is from a server that has sent no byte of it yet.
    pub is_empty: bool,
}

impl Progress {
    fn track(&self, input: &gst::Pad) -> control::Track {
        let text = |tag: &str| {
            let text = self.tags.generic(tag)?.get::<String>().ok()?;
            let text = String::from_iter(text.trim().chars().take(MAX_TAG));
            (!text.is_empty()).then(|| text.replace(char::is_control, " "))
        };
        let is_finite = !self.signs.is_station && self.supply != Supply::Writer;
        let duration = input.peer_query_duration().map(span).filter(|_| is_finite);
        let old = self.told.as_ref().and_then(|own| own.duration);
        let is_as_told =
            |old: &Span| duration.is_some_and(|new| (new - *old).abs() < DURATION_SLACK);
        let mut seeking = gst::query::Seeking::new(gst::Format::Time);
        let title = text("title");
        control::Track {
            number: self.order.from.track,
            place: self.order.name.replace(char::is_control, " "),
            artist: text("artist").filter(|_| title.is_some()),
            title: title.or(text("organization")),
            album: text("album"),
            duration: old.filter(is_as_told).or(duration),
            can_seek: is_finite
                && self.order.may_seek
                && (self.supply != Supply::Network || self.signs.takes_ranges)
                && input.peer_query(&mut seeking)
                && seeking.result().0,
        }
    }

    pub fn label(&mut self, block: &mut Block, has_news: bool, input: &gst::Pad) {
        self.signs.note_audio(block.seconds(), monotonic::now());
        block.supply = match self.signs.is_station {
            true => Supply::Station,
            false => self.supply,
        };
        if !block.samples.is_empty() && (has_news || self.position >= self.next_look) {
            self.next_look = self.position + DURATION_LOOK;
            let track = self.track(input);
            if self.told.replace(track.clone()).as_ref() != Some(&track) {
                let position = self.position;
                block.label = Some(Box::new(Label { track, position }));
            }
        }
        self.position += Span::from_seconds(block.seconds());
    }
}
