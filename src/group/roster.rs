//! The coordinator's answer to `audiosync status`.

use super::doubts::doubt_of;
use super::member::Member;
use super::members::Members;
use super::messages::Entry;
use super::records::Records;

const PAGE: usize = 8;

/// How many devices there are, and a page of them from `first` on.
pub fn page(first: u8, members: &Members, records: &Records) -> (u8, Vec<Entry>) {
    let entry = |member: &Member| {
        let profile = &member.status.profile;
        let name = member.name();
        Entry {
            name: name.to_owned(),
            speaker: profile.speaker,
            microphone: profile.microphone,
            correction: records.correction(name).filter(|_| profile.speaker),
            sink: profile.sink,
            nearest: records.nearest(name),
            reception: profile.reception,
            by_hand: records
                .get(name)
                .and_then(|own| Some(own.place.by_hand?.delay)),
            is_following: member.is_following(),
            doubt: doubt_of(member, records),
        }
    };
    let devices = members.all().filter(|own| own.is_device());
    let total = devices.clone().count() as u8;
    (
        total,
        devices.skip(first.into()).take(PAGE).map(entry).collect(),
    )
}
