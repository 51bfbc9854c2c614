//! Reasons to think that a known speaker is out of step, and when blinks may check them.
//!
//! A speaker whose own latency has changed is heard as an echo, so it is checked at once, but only
//! under music: a silent house stays silent. A slip that a neighbour hears waits for a quiet moment,
//! unless a speaker has just come back or the music goes on and on.

use std::collections::BTreeMap;

use super::event::{Event, listed};
use super::job::Group;
use super::member::Member;
use super::members::Members;
use super::records::Records;
use super::seats::Seats;
use crate::calibration::limits::MAX_DEVICES;
use crate::calibration::listening::{Brief, Company, Doubt};
use crate::calibration::watcher::LOUDEST;
use crate::timing::{GroupTime, Span};

/// How long a slip waits for a quiet moment.
const PATIENCE: Span = Span::from_secs(600);
/// A slip that is heard this soon after a speaker has joined is most likely that speaker's.
const JUST_JOINED: Span = Span::from_secs(60);

/// A member's doubt, from when it was first reported.
struct Raised {
    is_own: bool,
    is_checked: bool,
    /// When music was first played with it. After a restart it may be from long ago.
    heard_since: Option<GroupTime>,
}

#[derive(Default)]
pub struct Doubts {
    by_member: BTreeMap<u64, Raised>,
    /// When members last had a doubt of themselves checked. One that keeps doubting must not keep the house blinking.
    last_checks: BTreeMap<u64, GroupTime>,
}

/// The speakers that are here, and that the microphone of `name` hears.
fn neighbours<'a>(
    name: &'a str,
    members: &'a Members,
    records: &'a Records,
) -> impl Iterator<Item = &'a str> {
    let record = records.get(name);
    (members.speakers().map(Member::name))
        .filter(move |other| *other != name && record.is_some_and(|own| own.may_hear(other)))
}

/// Whether the volumes leave the speaker `name` by far the loudest at its own microphone.
pub fn stands_out(name: &str, members: &Members, records: &Records, seats: &Seats) -> bool {
    let least = LOUDEST as f32;
    let lead = records.get(name).and_then(|own| own.own_lead);
    let level = seats.gain(name) * lead.unwrap_or(least);
    level > 0.0
        && neighbours(name, members, records).all(|other| level >= least * seats.gain(other))
}

/// For the listener of `name`, if that can tell its own speaker from the others.
pub fn brief(name: &str, members: &Members, records: &Records) -> Option<Brief> {
    let place = records.get(name)?.place;
    let own_lag = place.own_lag?;
    let arrives_with_it = |other: &str| {
        records
            .correction(other)
            .is_some_and(|own| own.includes_flight)
    };
    let mut others = neighbours(name, members, records).peekable();
    Some(Brief {
        measured: place.measured,
        scene: place.scene,
        own_lag,
        company: match others.peek() {
            None => Company::Alone,
            Some(_) => {
                if others.any(arrives_with_it) {
                    Company::Merged
                } else {
                    Company::Apart
                }
            }
        },
    })
}

/// Unless it answers a brief that no longer holds.
pub fn doubt_of(member: &Member, records: &Records) -> Option<Doubt> {
    let findings = member.status.findings?;
    let place = records.get(member.name())?.place;
    findings.doubt.filter(|doubt| {
        findings.measured == place.measured
            && (matches!(doubt, Doubt::Own(_)) || findings.scene == place.scene)
    })
}

fn warning(name: &str, doubt: Doubt, group: &Group) -> String {
    const BY_HAND: &str = "run 'audiosync calibrate'";
    let is_automatic = group.settings.group_size > 0;
    let neighbours =
        Vec::from_iter(neighbours(name, group.members, group.records).map(str::to_owned));
    match doubt {
        Doubt::Own(by) => {
            let remedy = match is_automatic {
                _ if neighbours.is_empty() => {
                    "no other speaker is near enough to check that; run 'audiosync calibrate --walk'"
                }
                true => "it is checked with blinks",
                false => BY_HAND,
            };
            format!("The latency of '{name}' seems to have changed by {by:.0}; {remedy}")
        }
        Doubt::Other(by) => {
            let follows =
                |other: &String| (group.members.get(other)).is_some_and(Member::is_following);
            let unwatched =
                Vec::from_iter(neighbours.iter().filter(|other| !follows(other)).cloned());
            let who = listed(
                if unwatched.is_empty() {
                    &neighbours
                } else {
                    &unwatched
                },
                "or",
            );
            let when = if is_automatic {
                "blinks will check that at the next quiet moment or within ten minutes, or "
            } else {
                ""
            };
            format!(
                "'{name}' hears that {who} has slipped by {:.1}; {when}{BY_HAND}",
                by.abs()
            )
        }
    }
}

impl Doubts {
    /// Tells the user of each new one.
    pub fn review(&mut self, group: &mut Group) {
        let mut before = std::mem::take(&mut self.by_member);
        let mut has_told_of_slip = before.values().any(|own| !own.is_own && !own.is_checked);
        for member in group.members.all() {
            let Some(doubt) = doubt_of(member, group.records) else {
                continue;
            };
            let is_own = matches!(doubt, Doubt::Own(_));
            let known = before
                .remove(&member.id)
                .filter(|known| known.is_own == is_own);
            if known.is_none() && (is_own || !std::mem::replace(&mut has_told_of_slip, true)) {
                let text = warning(member.name(), doubt, group);
                group.events.push(Event::Warning(text));
            }
            let new = Raised {
                is_own,
                is_checked: false,
                heard_since: None,
            };
            self.by_member.insert(member.id, known.unwrap_or(new));
        }
        // One that has dropped out may come back with a doubt that was checked already.
        before
            .retain(|id, own| own.is_checked && group.members.all().all(|member| member.id != *id));
        self.by_member.extend(before.into_iter().take(MAX_DEVICES));
    }

    /// The speakers to check now. Each doubt is checked once.
    pub fn take_due(&mut self, has_music: bool, group: &mut Group) -> Vec<String> {
        let mut due = Vec::new();
        self.last_checks.retain(|_, at| group.now - *at < PATIENCE);
        for member in group.members.ready(group.now) {
            let name = member.name();
            let has_music = group.seats.has_music(name).unwrap_or(has_music);
            let neighbours = Vec::from_iter(
                neighbours(name, group.members, group.records)
                    .filter(|other| !group.seats.is_muted(other) && !group.seats.is_muted(name))
                    .map(str::to_owned),
            );
            let has_just_joined = |name: &String| {
                group
                    .members
                    .get(name)
                    .is_some_and(|own| group.now - own.joined < JUST_JOINED)
            };
            let mut raised = self.by_member.get_mut(&member.id);
            if let Some(raised) = raised.as_mut().filter(|_| has_music) {
                raised.heard_since.get_or_insert(group.now);
            }
            let is_due = |raised: &&mut Raised| match raised
                .heard_since
                .filter(|_| !raised.is_checked)
            {
                Some(_) if raised.is_own => has_music && !self.last_checks.contains_key(&member.id),
                Some(since) if has_music => {
                    group.now - since > PATIENCE || neighbours.iter().any(has_just_joined)
                }
                Some(_) => true,
                None => false,
            };
            if let Some(raised) = raised.filter(is_due)
                && !neighbours.is_empty()
            {
                raised.is_checked = true;
                self.last_checks
                    .extend(raised.is_own.then_some((member.id, group.now)));
                due.push(name.to_owned());
                due.extend(neighbours.into_iter().filter(|_| !raised.is_own));
            }
            let record = group.records.devices.get_mut(name).filter(|_| has_music);
            if record.is_some_and(|own| own.has_new_output && own.problem.is_none()) {
                due.push(name.to_owned());
            }
        }
        due.sort_unstable();
        due.dedup();
        due
    }
}
