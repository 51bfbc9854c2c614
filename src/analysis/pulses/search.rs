//! Search mode: finds where the reference channel rises above its background.

use std::ops::Range;

use crate::analysis::history::{self, History};
use crate::analysis::layout::Layout;
use crate::analysis::window::Audio;
use crate::dsp;

/// For how many times its own span an estimate of the background may show that nothing happened.
const TRUSTED_SPANS: u64 = 4;

/// Shares of a sound's power that a block of it has at least, and that its last edge has.
const PART_OF_CLICK: f64 = 0.003;
const LAST_EDGE: f64 = 0.04;
/// The share of that edge that may follow it.
const AFTER_EDGE: f64 = 0.02;

/// Blocks of the reference channel that may hold a pulse.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub blocks: Range<u64>,
    /// The sum over a pulse's length.
    pub power: f64,
    /// Whether it is quiet before and fades after, as a pulse is and music is not.
    pub isolated: bool,
    /// Whether it is over by then, as on a cable.
    pub dry: bool,
}

/// How many times the background's power `frames` frames must have to count as a sound.
pub fn rise(frames: u64) -> f64 {
    // Hum swings a block's power up to twice its median.
    (1.0 + 7.0 * (2.0 / frames as f64).sqrt()).max(2.5)
}

#[derive(Default)]
pub struct Search {
    /// The first block of the next span to look at.
    pub cursor: u64,
    /// The block at which the background is due to be estimated again, and its power.
    background: Option<(u64, f64)>,
}

impl Search {
    pub fn starting_at(cursor: u64) -> Self {
        Self {
            cursor,
            background: None,
        }
    }

    /// The next span of a pulse's length that is louder than the background and its neighbours.
    ///
    /// Unless the stream has `ended`, a span waits until its trailing flank is there.
    pub fn next(&mut self, audio: &Audio) -> Option<Candidate> {
        let Audio {
            history,
            layout,
            ended,
            ..
        } = *audio;
        let length = layout.pulse_blocks();
        let flank = layout.flank_blocks();
        let ahead = if ended {
            length
        } else {
            layout.search_blocks()
        };
        self.cursor = self.cursor.max(history.first_block());
        let last = history
            .blocks()
            .checked_sub(ahead)
            .filter(|&last| last >= self.cursor)?;

        let first = self
            .cursor
            .saturating_sub(length.max(2 * flank))
            .max(history.first_block());
        let powers = history.powers(layout.reference, first..history.blocks());
        let part = |blocks: Range<u64>| {
            let index = |block: u64| (block.clamp(first, history.blocks()) - first) as usize;
            &powers[index(blocks.start)..index(blocks.end)]
        };
        let sum = |blocks: Range<u64>| part(blocks).iter().map(|&p| f64::from(p)).sum::<f64>();
        let span = |start: u64| sum(start..start + length);
        let trigger = rise(length * layout.block) * length as f64;

        let highest = f64::from(dsp::highest(part(self.cursor..last + length)));
        if self.is_as_quiet_as_before(layout, highest / rise(length * layout.block)) {
            self.cursor = last + 1;
        }
        while self.cursor <= last {
            let start = self.cursor;
            self.cursor += 1;
            let background = self.background(history, layout, start);
            let power = span(start);
            let is_top = || {
                // Nearest first, which settles most spans at once.
                (1..=length).all(|away| {
                    span(start + away) <= power
                        && (start < first + away || span(start - away) < power)
                })
            };
            if !(power > trigger * background && power.is_finite() && is_top()) {
                continue;
            }
            let excess = |blocks: Range<u64>| {
                let count = part(blocks.clone()).len() as f64;
                (sum(blocks) - 1.5 * background * count).max(0.0)
            };
            let end = start + length;
            let own = power - background * length as f64;
            let before = excess(start.saturating_sub(flank)..start.saturating_sub(1));
            let after = excess(end..end + length.min(flank));
            // The flanks of a long pulse are shorter than the pulse.
            let own = own * (flank as f64 / length as f64).min(1.0);
            let isolated = before < 0.1 * own && after < 0.7 * own;
            let dry = before + after < 0.02 * own;
            if !dry && length <= flank {
                // It may be a click that is a little longer than it is said to be.
                let least = (rise(layout.block) * background).max(PART_OF_CLICK * power);
                let is_loud = |block: &u64| sum(*block..block + 1) > least;
                let near = || (start.saturating_sub(flank)..end + flank).filter(is_loud);
                let whole = near().next().unwrap_or(start)..near().next_back().unwrap_or(end) + 1;
                let before = excess(whole.start.saturating_sub(flank)..whole.start);
                if before < 0.01 * own && whole.end + 2 <= end + flank {
                    self.cursor = self.cursor.max(whole.end);
                    // A knock dies away, and a click ends in an edge.
                    let edge = sum(whole.end.saturating_sub(2)..whole.end);
                    let rest = excess(whole.end..whole.end + 2);
                    let ends_at_once = edge > LAST_EDGE * power && rest < AFTER_EDGE * edge;
                    return Some(Candidate {
                        blocks: whole,
                        power,
                        isolated: true,
                        dry: ends_at_once,
                    });
                }
            }
            return Some(Candidate {
                blocks: start..end,
                power,
                isolated,
                dry,
            });
        }
        None
    }

    /// The next block with a sample that reaches the threshold, whatever surrounds it, and the
    /// highest sample that was passed over.
    pub fn next_above(&mut self, audio: &Audio) -> (Option<Candidate>, f32) {
        let Audio {
            history,
            layout,
            ended,
            threshold,
        } = *audio;
        let length = layout.pulse_blocks();
        let mut passed = 0.0f32;
        self.cursor = self.cursor.max(history.first_block());
        while self.cursor + if ended { 1 } else { length } <= history.blocks() {
            let start = self.cursor;
            let frame = self.cursor * layout.block;
            self.cursor += 1;
            let highest = history
                .read(layout.reference, frame..frame + layout.block)
                .into_iter()
                .fold(0.0, f32::max);
            if highest > 0.0 && highest >= threshold(frame) {
                let blocks = start..(start + length).min(history.blocks());
                return (
                    Some(Candidate {
                        blocks,
                        power: f64::from(highest).powi(2),
                        isolated: true,
                        dry: true,
                    }),
                    passed,
                );
            }
            passed = passed.max(highest);
        }
        (None, passed)
    }

    /// Whether the background was above `power` a moment ago, so that it need not be measured again.
    fn is_as_quiet_as_before(&self, layout: &Layout, power: f64) -> bool {
        self.background.is_some_and(|(valid_until, background)| {
            power < background
                && self.cursor < valid_until + TRUSTED_SPANS * layout.background_blocks()
        })
    }

    /// The background before `block`, which depends on no later audio and so on no buffer size.
    fn background(&mut self, history: &History, layout: &Layout, block: u64) -> f64 {
        match self.background {
            Some((valid_until, power)) if block < valid_until => power,
            _ => {
                let interval = layout.background_blocks() / 2;
                // Early on, each block adds much to what is known.
                let step = if block < interval { 1 } else { interval };
                let at = block - block % step;
                let from = at
                    .saturating_sub(layout.background_blocks())
                    .max(history.first_block());
                // At the very start there is only what follows, of which a span always has this much.
                let to = at.max(from + 2 * layout.pulse_blocks() + layout.flank_blocks());
                let power = history::background(
                    &history.powers(layout.reference, from..to.min(history.blocks())),
                );
                self.background.insert((at + step, power)).1
            }
        }
    }
}
