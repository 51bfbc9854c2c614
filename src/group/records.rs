//! The lasting records of a group's devices, and the corrections that follow from them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::record::{ByHand, Followed, Record, Standing};
use crate::calibration::limits::{MAX_DEVICES, is_offset, is_valid_name};
use crate::calibration::listening::Findings;
use crate::calibration::outcome::{Correction, Distance, Goal, Neighbour, Outcome, Verdict};
use crate::calibration::plan::MAX_DELAY;
use crate::calibration::walk::call;
use crate::timing::Span;

/// Beyond this many, the records of devices that are away are dropped.
const MAX_RECORDS: usize = 4 * MAX_DEVICES;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Records {
    /// Random. Delays that were found in different groups do not fit together.
    pub group: u32,
    pub goal: Goal,
    /// The delay of speakers that were never measured, once one of them has a delay set by hand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unmeasured_delay: Option<Span>,
    pub devices: BTreeMap<String, Record>,
    /// As measured.
    pub distances: Vec<Distance>,
}

fn fingerprint(goal: &Goal) -> u32 {
    let digest = Sha256::digest(serde_json::to_vec(goal).unwrap_or_default());
    u32::from_le_bytes([digest[0], digest[1], digest[2], digest[3]])
}

impl Records {
    pub fn is_sane(&self) -> bool {
        let ends = self.distances.iter().flat_map(|distance| &distance.between);
        self.devices
            .keys()
            .chain(ends)
            .all(|name| is_valid_name(name))
            && self.devices.values().all(Record::is_sane)
            && self.unmeasured_delay.is_none_or(is_offset)
    }

    pub fn get(&self, name: &str) -> Option<&Record> {
        self.devices.get(name)
    }

    /// Makes it if there is none.
    pub fn of(&mut self, name: &str) -> &mut Record {
        self.devices.entry(name.to_owned()).or_default()
    }

    pub fn is_measured(&self, name: &str) -> bool {
        self.get(name)
            .is_some_and(|own| own.place.measure.is_some())
    }

    /// It can be negative.
    pub fn delay(&self, name: &str) -> Option<Span> {
        let place = self.get(name).map(|own| own.place).unwrap_or_default();
        let base = place.measure.map(|own| own.delay).or(self.unmeasured_delay);
        let by_hand = place.by_hand.map(|own| own.delay);
        base.into_iter().chain(by_hand).reduce(|a, b| a + b)
    }

    pub fn correction(&self, name: &str) -> Option<Correction> {
        let measure = self.get(name).and_then(|own| own.place.measure);
        Some(Correction {
            delay: self.delay(name)?.clamp(Span::ZERO, MAX_DELAY),
            uncertainty: measure.map_or(Span::ZERO, |own| own.uncertainty),
            includes_flight: measure.is_some_and(|own| own.includes_flight),
            round_trip: measure.map_or(Span::ZERO, |own| own.round_trip),
        })
    }

    /// The least delay of these speakers.
    pub fn least_delay<'a>(&self, names: impl Iterator<Item = &'a str>) -> Span {
        names
            .filter_map(|name| self.delay(name))
            .min()
            .unwrap_or_default()
    }

    /// Makes every speaker wait longer, which leaves them in step.
    pub fn shift_all(&mut self, by: Span) {
        let measures = self
            .devices
            .values_mut()
            .flat_map(|own| &mut own.place.measure);
        (measures
            .map(|measure| &mut measure.delay)
            .chain(&mut self.unmeasured_delay))
        .for_each(|delay| *delay += by);
    }

    /// The same, and those of the speakers that are `here` come along that have no delay so far.
    pub fn shift_with_unmeasured<'a>(&mut self, by: Span, mut here: impl Iterator<Item = &'a str>) {
        if by != Span::ZERO && here.any(|name| !self.is_measured(name)) {
            self.unmeasured_delay.get_or_insert(Span::ZERO);
        }
        self.shift_all(by);
    }

    /// Has the microphones that hear `name` learn anew how their room should sound.
    pub fn note_change_of(&mut self, name: &str) {
        for (own, record) in &mut self.devices {
            if own == name || record.may_hear(name) {
                record.place.scene = record.place.scene.wrapping_add(1);
            }
        }
    }

    pub fn set_by_hand(&mut self, name: &str, delay: Span) {
        let place = &mut self.of(name).place;
        let stands_in = place.measure.is_none();
        let new = (delay != Span::ZERO).then_some(ByHand { delay, stands_in });
        if std::mem::replace(&mut place.by_hand, new) == new {
            return;
        }
        self.note_change_of(name);
        if stands_in {
            self.unmeasured_delay.get_or_insert(Span::ZERO);
        }
    }

    /// Cancels what a speaker's own listener has found. Returns by how much its latency has newly grown.
    pub fn follow(&mut self, name: &str, findings: &Findings) -> Option<Span> {
        let place = &mut self.devices.get_mut(name)?.place;
        let known = place.followed.filter(|own| own.run == findings.run);
        let growth = findings.moved - known.map_or(Span::ZERO, |own| own.moved);
        let own_lag = place.own_lag? + growth;
        if findings.measured != place.measured || growth == Span::ZERO || own_lag.abs() > MAX_DELAY
        {
            return None;
        }
        place.followed = Some(Followed {
            run: findings.run,
            moved: findings.moved,
        });
        place.own_lag = Some(own_lag);
        place.growth_since_walk += growth;
        let measured = place.measure.as_mut().map(|own| &mut own.delay);
        *measured.or(place.by_hand.as_mut().map(|own| &mut own.delay))? -= growth;
        Some(growth)
    }

    pub fn standing(&self, name: &str) -> Option<Standing> {
        Some(Standing {
            place: self.get(name).filter(|own| own.is_worth_a_copy())?.place,
            is_known: self.get(name).is_some_and(Record::is_known),
            group: self.group,
            goal: fingerprint(&self.goal),
            unmeasured_delay: self.unmeasured_delay,
        })
    }

    /// Takes back a device's copy of its record, unless there is a record or the copy is a stranger's.
    pub fn adopt(&mut self, name: &str, standing: &Standing) -> bool {
        let is_blank = !self.devices.values().any(Record::is_worth_a_copy);
        let fits =
            standing.goal == fingerprint(&self.goal) && (is_blank || standing.group == self.group);
        if !fits || self.get(name).is_some_and(Record::is_worth_a_copy) {
            return false;
        }
        if is_blank {
            self.group = standing.group;
            self.unmeasured_delay = standing.unmeasured_delay;
        }
        let record = self.of(name);
        record.place = standing.place;
        record.has_listened = standing.is_known;
        record.problem = (standing.is_known && !record.is_known())
            .then(|| "no calibration has placed it yet".to_owned());
        true
    }

    /// Gives a speaker a number for its call, unless it has one. One that is away may lose its own.
    pub fn number_call(&mut self, name: &str, is_here: impl Fn(&str) -> bool) {
        if self.of(name).place.call.is_some() {
            return;
        }
        let is_free = |call: &u8| {
            self.devices
                .values()
                .all(|own| own.place.call != Some(*call))
        };
        let call = (0..MAX_DEVICES as u8).find(is_free).or_else(|| {
            let mut away = self.devices.iter_mut().filter(|(name, _)| !is_here(name));
            away.find_map(|(_, record)| record.place.call.take())
        });
        self.of(name).place.call = call;
    }

    pub fn marks(&self) -> Vec<(u8, Span)> {
        let mark =
            |(name, record): (&String, &Record)| Some((record.place.call?, call::mark(name)));
        self.devices.iter().filter_map(mark).collect()
    }

    pub fn keep_within_limit(&mut self, is_here: impl Fn(&str) -> bool) {
        if self.devices.len() > MAX_RECORDS {
            self.devices.retain(|name, _| is_here(name));
            self.distances
                .retain(|own| own.between.iter().all(|name| is_here(name)));
            let hearers = self.devices.values_mut().flat_map(|own| &mut own.hears);
            hearers.for_each(|hears| hears.retain(|name| is_here(name)));
        }
    }

    pub fn nearest(&self, name: &str) -> Option<Neighbour> {
        let from_here = self.distances.iter().filter_map(|distance| {
            let own = distance.between.iter().position(|end| end == name)?;
            Some(Neighbour {
                name: distance.between[1 - own].clone(),
                metres: distance.metres as f32,
            })
        });
        from_here.min_by(|a, b| a.metres.total_cmp(&b.metres))
    }

    /// As applications are told it, for the known speakers that `is_wanted`.
    pub fn outcome(&self, is_wanted: impl Fn(&str) -> bool) -> Outcome {
        let verdict = |(name, record): (&String, &Record)| Verdict {
            name: name.clone(),
            set: record.place.measure.and_then(|own| own.set),
            correction: self.correction(name),
            problem: record.problem.clone(),
        };
        let wanted = (self.devices.iter()).filter(|(name, own)| own.is_known() && is_wanted(name));
        Outcome {
            goal: self.goal.clone(),
            speakers: wanted.map(verdict).collect(),
            distances: self.distances.clone(),
            microphones: Vec::new(),
        }
    }
}
