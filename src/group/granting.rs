//! Does what a user asks of a coordinator.

use super::calibrator::Calibrator;
use super::doubts::doubt_of;
use super::job::Group;
use super::member::Member;
use super::merge;
use super::wish::{DelayByHand, Wish};
use crate::calibration::listening::Doubt;
use crate::calibration::plan::MAX_DELAY;
use crate::calibration::walk::Placing;
use crate::timing::{GroupTime, Span};

/// A walk ends if it is not asked for again within this time, so a lost terminal cannot leave it on.
const WALK_LEASE: Span = Span::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Refused {
    #[error("a calibration is running; try again when it has ended")]
    Busy,
    #[error("a walk takes two speakers or more, of this release or a later one")]
    TooFewSpeakers,
    #[error(
        "the recording is not of this group's speakers; record while 'audiosync calibrate --walk' runs"
    )]
    Strangers,
    #[error("no speaker is called '{0}'; 'audiosync status' lists them")]
    NoSuchSpeaker(String),
    #[error("some speaker would have to wait for more than {MAX_DELAY:.0}; give a smaller delay")]
    TooFarApart,
}

/// `walk_until` is when the speakers stop calling.
pub fn grant(
    wish: &Wish,
    calibrator: &mut Calibrator,
    walk_until: &mut Option<GroupTime>,
    group: &mut Group,
) -> Result<(), Refused> {
    if calibrator.job.is_some() && (wish.walk == Some(true) || wish.placing.is_some()) {
        return Err(Refused::Busy);
    }
    match wish.walk {
        Some(true) => {
            number_calls(group)?;
            *walk_until = Some(group.now + WALK_LEASE);
        }
        Some(false) => *walk_until = None,
        None => {}
    }
    if let Some(placing) = &wish.placing {
        let subjects = place(placing, group)?;
        calibrator.finish(&subjects, group);
    }
    if let Some(DelayByHand { name, delay }) = &wish.delay {
        let is_here = group.members.speakers().any(|own| own.name() == name);
        if !is_here
            && group.seats.get(name).is_none()
            && !group.records.get(name).is_some_and(|own| own.is_known())
        {
            return Err(Refused::NoSuchSpeaker(name.clone()));
        }
        set_by_hand(name, *delay, group)?;
    }
    Ok(())
}

fn set_by_hand(name: &str, delay: Span, group: &mut Group) -> Result<(), Refused> {
    let here = || group.members.speakers().map(Member::name);
    let mut records = group.records.clone();
    records.set_by_hand(name, delay);
    records.shift_with_unmeasured(-records.least_delay(here()), here());
    if here().any(|name| records.delay(name) > Some(MAX_DELAY)) {
        return Err(Refused::TooFarApart);
    }
    *group.records = records;
    Ok(())
}

fn number_calls(group: &mut Group) -> Result<(), Refused> {
    let Group {
        members, records, ..
    } = group;
    let callers = || {
        members
            .speakers()
            .filter(|own| own.status.profile.is_current())
    };
    if callers().count() < 2 {
        return Err(Refused::TooFewSpeakers);
    }
    for name in callers().map(Member::name) {
        records.number_call(name, |name| members.has(name));
        records.of(name).place.growth_since_walk = Span::ZERO;
    }
    Ok(())
}

/// Returns the speakers that the recording should have had.
fn place(placing: &Placing, group: &mut Group) -> Result<Vec<String>, Refused> {
    let Group {
        members,
        records,
        settings,
        ..
    } = group;
    let round_trip = |name: &str| {
        members
            .get(name)
            .map_or(Span::ZERO, |own| own.round_trip(settings.shared_clock))
    };
    let mut subjects = merge::recording(records, placing, round_trip);
    if subjects.is_empty() {
        return Err(Refused::Strangers);
    }
    for member in members.speakers() {
        let doubt = doubt_of(member, records);
        let record = records.of(member.name());
        if !subjects.iter().any(|name| name == member.name()) {
            record.problem = Some(why_not_recorded(member, placing).to_owned());
            subjects.push(member.name().to_owned());
        } else if let Some(Doubt::Own(by)) = doubt {
            // The recording has measured that change, so its listener starts anew from there.
            record.place.own_lag = record.place.own_lag.map(|lag| lag + by);
            record.place.measured = record.place.measured.wrapping_sub(1);
            record.place.followed = None;
        }
    }
    Ok(subjects)
}

fn why_not_recorded(member: &Member, placing: &Placing) -> &'static str {
    match placing.is_from_seat {
        _ if !member.status.profile.is_current() => {
            "its release has no blinks for a walk; upgrade it"
        }
        true => "the recording does not have it clearly; turn it up, or walk to it",
        false => "the recorder was not held close to it, and still, for ten seconds",
    }
}
