//! The coordinator's answer to `audiosync status`.

use super::doubts::{self, doubt_of};
use super::member::Member;
use super::members::Members;
use super::messages::Entry;
use super::records::Records;
use super::seats::Seats;

/// Entries in one datagram.
pub const PAGE: usize = 8;

/// One for each device.
pub fn entries(members: &Members, records: &Records, seats: &Seats) -> Vec<Entry> {
    let entry = |member: &Member| {
        let profile = &member.status.profile;
        let name = member.name();
        let record = records.get(name);
        Entry {
            name: name.to_owned(),
            speaker: profile.speaker,
            microphone: profile.microphone,
            correction: records.correction(name).filter(|_| profile.speaker),
            sink: profile.sink,
            nearest: records.nearest(name),
            reception: profile.reception,
            by_hand: record.and_then(|own| Some(own.place.by_hand?.delay)),
            is_following: member.is_following()
                && doubts::stands_out(name, members, records, seats),
            doubt: doubt_of(member, records),
            round_trip: member.status.round_trip,
            clock_uncertainty: member.status.clock_uncertainty,
            problem: record.and_then(|own| own.problem.clone()),
            output_trouble: profile.output_trouble,
            lacks_volume: profile.speaker && !profile.has_volume(),
        }
    };
    let devices = members.all().filter(|own| own.is_device());
    devices.map(entry).collect()
}
