//! Decides when the group calibrates and for whom, and says what came of it.

use std::collections::{BTreeMap, BTreeSet};

use super::doubts::Doubts;
use super::event::{Event, listed};
use super::job::{Group, Job};
use super::member::Member;
use super::members::Members;
use super::merge::Purpose;
use super::record::Record;
use super::records::Records;
use super::settings::Settings;
use crate::calibration::outcome::Verdict;
use crate::timing::{GroupTime, Span};

/// A calibration waits this long after the last arrival, so that its clock and card have settled.
pub const SETTLING: Span = Span::from_millis(500);
/// For this long after it has joined, a newcomer is expected to get ready.
const STARTING: Span = Span::from_secs(8);

pub struct Calibrator {
    pub job: Option<Job>,
    pub is_requested: bool,
    /// No calibration starts before this.
    pub waits_until: GroupTime,
    /// How many have ended, and what went wrong in the last.
    pub count: u32,
    pub problem: Option<String>,
    last_round: u32,
    doubts: Doubts,
    /// The members that were here at the last attempt. They are no reason for another.
    attempted: BTreeSet<u64>,
    /// Whether the application has been told of the corrections.
    has_announced: bool,
    /// Whether the saved corrections were measured for another goal. They serve until there are new ones.
    has_new_goal: bool,
}

fn is_new_speaker(member: &Member, records: &Records) -> bool {
    member.status.profile.speaker && !records.get(member.name()).is_some_and(Record::is_known)
}

impl Calibrator {
    /// Watchers must not take a round of this run for one of the last, so `first_round` must be random.
    pub fn new(first_round: u32, has_new_goal: bool) -> Self {
        Self {
            job: None,
            is_requested: false,
            waits_until: GroupTime::default(),
            count: 0,
            problem: None,
            last_round: first_round,
            doubts: Doubts::default(),
            attempted: BTreeSet::new(),
            has_announced: false,
            has_new_goal,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.job.is_some() || self.is_requested
    }

    /// Whether one will start as soon as those who have joined are ready.
    pub fn is_near(
        &self,
        members: &Members,
        records: &Records,
        settings: &Settings,
        now: GroupTime,
    ) -> bool {
        let devices = members.all().filter(|own| own.is_device());
        let is_expected = |own: &Member| {
            (self.has_new_goal || is_new_speaker(own, records))
                && !self.attempted.contains(&own.id)
                && now - own.joined < STARTING
        };
        (1..=devices.clone().count()).contains(&settings.group_size)
            && members.speakers().count() >= 2
            && devices.clone().any(|own| own.status.profile.microphone)
            && devices.clone().any(is_expected)
    }

    /// Returns whether a calibration has ended.
    pub fn poll(&mut self, has_music: bool, group: &mut Group) -> bool {
        let Some(job) = &mut self.job else {
            self.doubts.review(group);
            if group.now - group.members.last_arrival >= SETTLING
                && group.now >= self.waits_until
                && let Some(purpose) = self.next_purpose(has_music, group)
            {
                self.start(purpose, group);
            }
            return false;
        };
        if !job.poll(group) {
            return false;
        }
        self.last_round = job.round().plan.round;
        let subjects = std::mem::take(&mut job.purpose.subjects);
        self.job = None;
        self.finish(&subjects, group);
        true
    }

    fn next_purpose(&mut self, has_music: bool, group: &mut Group) -> Option<Purpose> {
        let ready = Vec::from_iter(group.members.ready(group.now));
        let speakers = |is_wanted: &dyn Fn(&Member) -> bool| {
            let wanted = ready
                .iter()
                .filter(|own| own.status.profile.speaker && is_wanted(own));
            Vec::from_iter(wanted.map(|own| own.name().to_owned()))
        };
        let everyone = || Purpose {
            subjects: speakers(&|_| true),
            is_asked_for: true,
        };
        if std::mem::take(&mut self.is_requested) {
            return Some(everyone());
        }
        let is_complete = (1..=ready.len()).contains(&group.settings.group_size);
        if is_complete && std::mem::take(&mut self.has_new_goal) {
            return Some(everyone());
        }
        let mut subjects = Vec::new();
        if is_complete {
            let records = &*group.records;
            let unattempted = || ready.iter().filter(|own| !self.attempted.contains(&own.id));
            let has_listened =
                |own: &Member| records.get(own.name()).is_some_and(|own| own.has_listened);
            let has_new_ears =
                unattempted().any(|own| own.status.profile.microphone && !has_listened(own));
            let lacks_a_place = |own: &Member| {
                let place = records
                    .get(own.name())
                    .map(|own| own.place)
                    .unwrap_or_default();
                place.measure.is_none() && place.by_hand.is_none()
            };
            if has_new_ears {
                subjects = speakers(&lacks_a_place);
            } else if unattempted().any(|own| is_new_speaker(own, records)) {
                subjects = speakers(&|own| is_new_speaker(own, records));
            }
            if subjects.is_empty() && !std::mem::replace(&mut self.has_announced, true) {
                group
                    .events
                    .push(Event::Restored(records.outcome(|_| true)));
            }
        }
        let has_ears = ready.iter().any(|own| own.status.profile.microphone);
        if subjects.is_empty() && has_ears && group.settings.group_size > 0 {
            subjects = self.doubts.take_due(has_music, group);
        }
        let has_places = ready
            .iter()
            .any(|own| group.records.is_measured(own.name()));
        match subjects.is_empty() {
            true => None,
            false if group.records.goal != group.settings.goal || !has_places => Some(everyone()),
            false => Some(Purpose {
                subjects,
                is_asked_for: false,
            }),
        }
    }

    fn start(&mut self, purpose: Purpose, group: &mut Group) {
        self.has_announced = true;
        self.attempted = group.members.ready(group.now).map(|own| own.id).collect();
        let subjects = purpose.subjects.clone();
        match Job::start(purpose, group, self.last_round) {
            Ok(job) => self.job = Some(job),
            Err(why) => {
                group.events.push(self.give_up(&why.to_string()));
                for name in subjects {
                    let changed = group
                        .records
                        .devices
                        .get_mut(&name)
                        .filter(|own| own.has_new_output);
                    changed
                        .into_iter()
                        .for_each(|own| own.problem = Some(why.to_string()));
                }
            }
        }
    }

    /// Returns the warning for a calibration that cannot start.
    pub fn give_up(&mut self, why: &str) -> Event {
        self.count += 1;
        Event::Warning(
            self.problem
                .insert(format!("Cannot calibrate: {why}"))
                .clone(),
        )
    }

    /// Tells the application of the records, after a calibration or a recording for `subjects`.
    pub fn finish(&mut self, subjects: &[String], group: &mut Group) {
        let Group {
            members, records, ..
        } = group;
        records.goal = group.settings.goal.clone();
        records.keep_within_limit(|name| members.has(name));
        let least = records.least_delay(members.speakers().map(Member::name));
        // Less delay for all is worth a jump only if all were disturbed anyway.
        if (members.speakers()).all(|own| subjects.iter().any(|name| name == own.name())) {
            records.shift_all(-least);
        } else if least < Span::ZERO {
            records.shift_with_unmeasured(-least, members.speakers().map(Member::name));
        }
        let is_subject = |name: &str| subjects.iter().any(|own| own == name);
        let mut outcome = records
            .outcome(|name| is_subject(name) || (members.has(name) && records.is_measured(name)));
        let bystanders = outcome
            .speakers
            .iter_mut()
            .filter(|own| !is_subject(&own.name));
        bystanders.for_each(|verdict| verdict.problem = None);

        self.count += 1;
        self.has_announced = true;
        let mut problems = outcome.speakers.iter().filter_map(Verdict::complaint);
        self.problem = problems.next().map(|first| match problems.count() {
            0 => first,
            more => format!("{first} (and {more} more)"),
        });
        group
            .events
            .extend(untied_sets(&outcome.speakers, records).map(Event::Warning));
        group.events.push(Event::Calibrated(outcome));
    }
}

/// A warning, if nothing has measured some of these speakers against the others.
fn untied_sets(speakers: &[Verdict], records: &Records) -> Option<String> {
    let measure = |verdict: &Verdict| records.get(&verdict.name)?.place.measure;
    let recorded = Vec::from_iter(
        speakers
            .iter()
            .filter_map(measure)
            .filter(|own| own.from_recording.is_some())
            .map(|own| own.set),
    );
    let mut sets = BTreeMap::<Option<u32>, Vec<String>>::new();
    for verdict in speakers.iter().filter(|verdict| measure(verdict).is_some()) {
        // A recording ties together all the sets that it has a speaker of.
        let set = verdict.set.filter(|_| !recorded.contains(&verdict.set));
        sets.entry(set).or_default().push(verdict.name.clone());
    }
    let smallest = sets
        .values()
        .min_by_key(|names| names.len())
        .filter(|_| sets.len() > 1)?;
    Some(format!(
        "No microphone ties {} to the other speakers, so those are only roughly in step with them; \
         'audiosync calibrate --walk' aligns the whole house",
        listed(smallest, "and")
    ))
}
