//! Puts what a calibration or a recording has found into the records.
//!
//! Either gives the delays of some speakers against each other. They are moved as a whole to where
//! most of those speakers were already, so that all who took no part stay in step with them.

use std::collections::BTreeMap;

use super::record::{Measure, Record};
use super::records::Records;
use crate::calibration::capture::LAG_SLACK;
use crate::calibration::outcome::{Correction, Earshot, Outcome};
use crate::calibration::walk::{Placed, Placing};
use crate::dsp::stats;
use crate::timing::Span;

/// Why there was a calibration.
pub struct Purpose {
    /// Those whose records it is for. The others that took part only gave their places.
    pub subjects: Vec<String>,
    /// Whether the user has asked for it. Then it replaces what a recording gave.
    pub is_asked_for: bool,
}

impl Purpose {
    pub fn is_for(&self, name: &str) -> bool {
        self.subjects.iter().any(|own| own == name)
    }
}

type Found<'a> = (&'a str, Correction);

fn median(spans: impl Iterator<Item = Span>) -> Option<Span> {
    stats::median(&mut Vec::from_iter(spans.map(Span::seconds))).map(Span::from_seconds)
}

fn measure(records: &Records, name: &str) -> Option<Measure> {
    records.get(name)?.place.measure
}

fn measures_of(records: &mut Records, set: u32) -> impl Iterator<Item = &mut Measure> {
    let all = records
        .devices
        .values_mut()
        .flat_map(|own| &mut own.place.measure);
    all.filter(move |measure| measure.set == Some(set))
}

fn settle(record: &mut Record, measure: Measure) {
    record.place.measure = Some(measure);
    record.place.by_hand.take_if(|own| own.stands_in);
    record.problem = None;
    record.has_new_output = false;
}

/// `round` names the calibration.
pub fn calibration(records: &mut Records, outcome: &Outcome, purpose: &Purpose, round: u32) {
    let mut sets = BTreeMap::<u32, Vec<Found>>::new();
    for verdict in &outcome.speakers {
        match verdict.set.zip(verdict.correction) {
            Some((set, found)) => sets.entry(set).or_default().push((&verdict.name, found)),
            None if purpose.is_for(&verdict.name) => {
                records.of(&verdict.name).problem = verdict.problem.clone()
            }
            None => {}
        }
    }
    for (&number, found) in &sets {
        place_set(records, number, found, outcome, purpose);
    }
    for earshot in &outcome.microphones {
        note_earshot(records, earshot, outcome, purpose, round);
    }
    let is_same = |a: &[String; 2], b: &[String; 2]| a.contains(&b[0]) && a.contains(&b[1]);
    records.distances.retain(|old| {
        let is_measured_anew =
            |name: &String| purpose.is_for(name) && outcome.correction(name).is_some();
        !old.between.iter().any(is_measured_anew)
            && !outcome
                .distances
                .iter()
                .any(|new| is_same(&old.between, &new.between))
    });
    records.distances.extend_from_slice(&outcome.distances);
    (purpose.subjects.iter()).for_each(|name| records.note_change_of(name));
}

/// For each set that some of `found` were in, how many they are and what must be added to the new
/// delays to fit it. Only the speakers that are least likely to have changed have a say.
fn anchors(
    records: &Records,
    found: &[Found],
    outcome: &Outcome,
    purpose: &Purpose,
) -> Vec<(Option<u32>, usize, Span)> {
    let known = || {
        found
            .iter()
            .filter_map(|&(name, new)| Some((name, new, measure(records, name)?)))
    };
    let has_bystanders = known().any(|(name, ..)| !purpose.is_for(name));
    let mut sets = BTreeMap::<Option<u32>, Vec<(_, Span)>>::new();
    for (name, new, old) in known().filter(|(name, ..)| !(has_bystanders && purpose.is_for(name))) {
        let record = &records.devices[name];
        let lag =
            (outcome.microphones.iter()).find_map(|own| own.own_lag.filter(|_| own.name == name));
        let has_held = lag
            .zip(record.place.own_lag)
            .map(|(new, old)| (new - old).abs() < LAG_SLACK);
        let has_changed = record.has_new_output || has_held == Some(false);
        let distrust = (has_changed, new.includes_flight, has_held.is_none());
        let by_blinks = match purpose.is_asked_for {
            true => old.delay,
            false => old.by_blinks(),
        };
        sets.entry(old.set)
            .or_default()
            .push((distrust, by_blinks - new.delay));
    }
    let anchor = |(set, speakers): (Option<u32>, Vec<(_, Span)>)| {
        let least = speakers.iter().map(|(distrust, _)| *distrust).min()?;
        let best = speakers.iter().filter(|(distrust, _)| *distrust == least);
        Some((
            set,
            speakers.len(),
            median(best.map(|(_, offset)| *offset))?,
        ))
    };
    sets.into_iter().filter_map(anchor).collect()
}

fn place_set(
    records: &mut Records,
    number: u32,
    found: &[Found],
    outcome: &Outcome,
    purpose: &Purpose,
) {
    let anchors = anchors(records, found, outcome, purpose);
    let main = anchors
        .iter()
        .max_by_key(|(set, count, _)| (set.is_some(), *count));
    let set = main.and_then(|(set, ..)| *set).unwrap_or(number);
    let offset = main.map_or_else(|| guess_offset(records, found), |(.., offset)| *offset);
    for (other, own_offset) in anchors
        .iter()
        .filter_map(|&(other, _, own)| Some((other?, own)))
    {
        // A recording has tied it to the rest already, and better than flights that are not known.
        let stays = measures_of(records, other).any(|own| own.from_recording.is_some());
        for measure in measures_of(records, other).filter(|_| !stays) {
            measure.delay += offset - own_offset;
            measure.set = Some(set);
        }
    }
    for &(name, new) in found.iter().filter(|(name, _)| purpose.is_for(name)) {
        let record = records.of(name);
        let by_blinks = Measure {
            delay: new.delay + offset,
            ..Measure::of(new, set)
        };
        let old = record
            .place
            .measure
            .filter(|old| old.set.is_some() && !purpose.is_asked_for);
        let kept = old.and_then(|old| {
            Some(Measure {
                delay: by_blinks.delay + old.from_recording?,
                set: Some(set),
                ..old
            })
        });
        let measure = kept.unwrap_or(by_blinks);
        let is_alike = |old: &Measure| {
            (old.includes_flight, old.from_recording)
                == (measure.includes_flight, measure.from_recording)
        };
        if let Some(old) = record.place.measure.filter(is_alike) {
            record.place.growth_since_walk += old.delay - measure.delay;
        }
        settle(record, measure);
    }
}

/// Nothing ties `found` to the other speakers. The quickest of most rooms has next to no hidden
/// latency, so it is taken to be as quick as the quickest of the others.
fn guess_offset(records: &Records, found: &[Found]) -> Span {
    let others = records
        .devices
        .values()
        .filter_map(|own| Some(own.place.measure?.delay));
    let own = found
        .iter()
        .map(|(_, new)| new.delay)
        .max()
        .unwrap_or_default();
    (others.max().or(records.unmeasured_delay)).map_or(Span::ZERO, |longest| longest - own)
}

fn note_earshot(
    records: &mut Records,
    earshot: &Earshot,
    outcome: &Outcome,
    purpose: &Purpose,
    round: u32,
) {
    let record = records.of(&earshot.name);
    record.has_listened = true;
    let hears = record.hears.get_or_insert_default();
    hears.retain(|name| outcome.speakers.iter().all(|blinked| blinked.name != *name));
    // A speaker that did not blink may still be the loudest neighbour.
    let old_lead = record.own_lead.filter(|_| !hears.is_empty());
    record.own_lead = old_lead
        .into_iter()
        .chain(earshot.own_lead)
        .reduce(f32::min);
    hears.extend_from_slice(&earshot.hears);
    // The lag belongs to the delay. If that is as it was, a change must go on showing.
    let is_new =
        purpose.is_for(&earshot.name) && (purpose.is_asked_for || record.problem.is_none());
    if is_new || record.place.own_lag.is_none() {
        record.place.own_lag = earshot.own_lag;
        record.place.measured = round;
        record.place.followed = None;
    }
}

/// Returns the names of the speakers that it has placed. They are none, or at least two.
pub fn recording(
    records: &mut Records,
    placing: &Placing,
    round_trip: impl Fn(&str) -> Span,
) -> Vec<String> {
    let name_of = |call: u8| {
        records
            .devices
            .iter()
            .find(|(_, own)| own.place.call == Some(call))
    };
    let found = Vec::from_iter((placing.speakers.iter()).filter_map(|&placed| {
        let (name, record) = name_of(placed.speaker)?;
        let latency = placed.latency + record.place.growth_since_walk;
        Some((name.clone(), Placed { latency, ..placed }))
    }));
    if found.len() < 2 {
        return Vec::new();
    }
    let olds = Vec::from_iter(
        found
            .iter()
            .filter_map(|(name, placed)| Some((measure(records, name)?, placed.latency))),
    );
    let quickest = median(olds.iter().map(|(old, latency)| old.delay + *latency));
    let quickest = quickest.or(records.unmeasured_delay).unwrap_or_default();

    // Each set moves as a whole, so that those of it that were not recorded come along.
    let mut sets = Vec::from_iter(olds.iter().filter_map(|(old, _)| old.set));
    sets.sort_unstable();
    sets.dedup();
    for set in sets {
        let own = olds.iter().filter(|(old, _)| old.set == Some(set));
        let shift =
            median(own.map(|(old, latency)| quickest - *latency - old.delay)).unwrap_or_default();
        measures_of(records, set).for_each(|measure| measure.delay += shift);
    }
    for (name, placed) in &found {
        let delay = quickest - placed.latency;
        let old = measure(records, name).filter(|old| old.set.is_some());
        let by_blinks = old.map_or(delay, |old| old.by_blinks());
        let measure = Measure {
            delay,
            uncertainty: placed.uncertainty,
            includes_flight: placing.is_from_seat,
            round_trip: round_trip(name),
            set: old.and_then(|old| old.set),
            from_recording: Some(delay - by_blinks),
        };
        settle(records.of(name), measure);
        records.note_change_of(name);
    }
    found.into_iter().map(|(name, _)| name).collect()
}
