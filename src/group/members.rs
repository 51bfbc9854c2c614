//! Who is in the group just now.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::event::Event;
use super::member::Member;
use super::messages::{Orders, Refusal, Status};
use super::settings::Settings;
use crate::calibration::limits::MAX_DEVICES;
use crate::timing::{GroupTime, Span};

/// Once a member has been silent this long, another run may have its name.
const NAME_HELD: Span = Span::from_millis(800);

/// A status as it came.
pub struct Heard {
    pub id: u64,
    pub counter: u64,
    pub address: SocketAddr,
    pub status: Status,
}

#[derive(Default)]
pub struct Members {
    by_name: BTreeMap<String, Member>,
    /// When one last was not ready.
    pub last_arrival: GroupTime,
}

impl Members {
    pub fn get(&self, name: &str) -> Option<&Member> {
        self.by_name.get(name)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Member> {
        self.by_name.get_mut(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// In the order of their names.
    pub fn all(&self) -> impl ExactSizeIterator<Item = &Member> + Clone {
        self.by_name.values()
    }

    pub fn speakers(&self) -> impl Iterator<Item = &Member> {
        self.all().filter(|member| member.status.profile.speaker)
    }

    /// Those that can take part in a round.
    pub fn ready(&self, now: GroupTime) -> impl Iterator<Item = &Member> + Clone {
        self.all()
            .filter(move |member| member.takes_part(now))
            .take(MAX_DEVICES)
    }

    pub fn dismiss(&mut self, leaves: impl Fn(&Member) -> bool, events: &mut Vec<Event>) {
        let left = self.by_name.extract_if(.., |_, member| leaves(member));
        events.extend(left.map(|(name, _)| Event::Left { name }));
    }

    /// Makes room for the sender of `heard`, or says why there is none.
    pub fn admit(
        &mut self,
        heard: &Heard,
        settings: &Settings,
        now: GroupTime,
        events: &mut Vec<Event>,
    ) -> Result<(), Refusal> {
        let name = &heard.status.name;
        if heard.status.shared_clock != settings.shared_clock {
            return Err(Refusal::OtherClock);
        }
        let is_former = |member: &Member| {
            member.name() == name && member.id != heard.id && now - member.last_heard > NAME_HELD
        };
        self.dismiss(is_former, events);
        // A coordinator without speaker or microphone has a place of its own.
        let guests = self.all().filter(|member| member.name() != settings.host);
        match self.get(name) {
            Some(member) if member.id != heard.id => Err(Refusal::NameTaken),
            None if guests.count() >= MAX_DEVICES => Err(Refusal::GroupFull),
            _ => Ok(()),
        }
    }

    /// Returns the member's status before this one.
    pub fn update(
        &mut self,
        heard: Heard,
        now: GroupTime,
        events: &mut Vec<Event>,
    ) -> Option<Status> {
        let Heard {
            id,
            counter,
            address,
            status,
        } = heard;
        let name = status.name.clone();
        let known = self.by_name.remove(&name);
        let unmoved = known.as_ref().filter(|member| member.address == address);
        let profile = unmoved.map(|member| &member.status.profile);
        if profile.is_none_or(|profile| profile.info != status.profile.info) {
            events.push(Event::Joined {
                name: name.clone(),
                address,
                info: status.profile.info.clone(),
            });
        }
        if let Some(subscription) = status.profile.subscription
            && profile.is_none_or(|profile| profile.subscription != Some(subscription))
        {
            events.push(Event::Subscribed {
                name: name.clone(),
                address,
                subscription,
            });
        }
        if known
            .as_ref()
            .is_none_or(|member| !member.status.profile.ready)
        {
            self.last_arrival = now;
        }
        let member = Member {
            id,
            address,
            status,
            counter,
            joined: known.as_ref().map_or(now, |member| member.joined),
            last_heard: now,
            told: Orders::default(),
            last_nudge: GroupTime::default(),
        };
        self.by_name.insert(name, member);
        known.map(|member| member.status)
    }
}
