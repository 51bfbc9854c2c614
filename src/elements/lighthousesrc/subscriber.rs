//! Keeps the speaker subscribed to the coordinator's stream, and puts that into the output's ring.

use std::sync::{Arc, Mutex, OnceLock};

use gst::prelude::*;

use crate::calibration::plan::MAX_DELAY;
use crate::dsp::smooth_step;
use crate::elements::common::announce;
use crate::elements::common::speaker::{Conductor, Member, Output, Sizes, Speaker};
use crate::group::budget::Budget;
use crate::group::keeper::Keeper;
use crate::group::messages::Orders;
use crate::group::music::{Flow, Offer};
use crate::playout::Chunk;
use crate::stream::{self, Listener, Receiver};
use crate::system::monotonic;
use crate::timing::{GroupTime, LocalTime, Span, seconds};

/// If no music comes for this long although the coordinator answers and says that it sends, it has
/// dropped the subscription or the music cannot get through.
const SILENCE: Span = Span::from_millis(1500);
/// Silent subscriptions in a row before the user is told.
const ATTEMPTS: u32 = 3;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Stream(#[from] stream::Error),
    #[error("nothing downstream takes stereo; link a sink, through audioconvert if need be")]
    NotNegotiated,
}

#[derive(Default)]
struct State {
    /// The one whose music is in the ring.
    offer: Option<Offer>,
    receiver: Option<Receiver>,
    /// The keeper's count, when that receiver was started.
    absences: u32,
    /// Since when music has been due without a break.
    expected_since: Option<LocalTime>,
    silent_attempts: u32,
    /// Whether it does nothing more, after an error or a state change.
    has_stopped: bool,
}

pub struct Subscriber {
    speaker: Arc<Speaker>,
    state: Mutex<State>,
    /// When frame zero of the music in the ring was sent.
    zero: Arc<Mutex<GroupTime>>,
    log: gst::DebugCategory,
}

impl Subscriber {
    pub fn new(speaker: Arc<Speaker>, log: gst::DebugCategory) -> Self {
        Self {
            speaker,
            state: Mutex::default(),
            zero: Arc::default(),
            log,
        }
    }

    pub fn stop(&self) {
        let mut state = self.state.lock().unwrap();
        state.has_stopped = true;
        state.receiver = None;
    }

    /// Asks for the music anew whenever there is another offer, or none comes.
    pub fn tend(&self, element: &gst::Element) {
        let mut warnings = Vec::new();
        let tended = self.try_to_tend(element, &mut warnings);
        // A handler may stop the element, so nothing is posted under the lock.
        warnings
            .iter()
            .for_each(|text| announce::warn(element, text));
        if let Err(why) = tended {
            self.stop();
            gst::element_error!(
                element,
                gst::StreamError::Failed,
                ("Cannot play the group's music: {why}")
            );
        }
    }

    fn try_to_tend(&self, element: &gst::Element, warnings: &mut Vec<String>) -> Result<(), Error> {
        let member = &self.speaker.member;
        let while_answered = |keeper: &mut Keeper| {
            keeper.coordinator_time(monotonic::now())?;
            Some((keeper.orders()?.clone(), keeper.absences))
        };
        let answer = member.with_keeper(while_answered).flatten();
        let mut state = self.state.lock().unwrap();
        self.allow_rest(answer.as_ref().is_none_or(|(orders, _)| orders.is_idle()));
        let Some((
            node,
            (
                orders @ Orders {
                    offer: Some(offer), ..
                },
                absences,
            ),
        )) = member.node().zip(answer)
        else {
            state.expected_since = None;
            return Ok(());
        };
        if state.has_stopped || !self.speaker.output.pad.is_active() {
            return Ok(());
        }
        if state.offer != Some(offer) {
            gst::info!(self.log, obj = element, "The coordinator offers {offer:?}");
            state.receiver = None;
            self.prepare_output(
                element,
                &offer,
                Budget(orders.live_latency),
                state.offer.as_ref(),
            )?;
            state.offer = Some(offer);
        }
        // It fails only while the element stops.
        let _ = self
            .speaker
            .start_output(element, true, || self.conductor());

        let now = monotonic::now();
        let is_sent = orders.flow.is_none_or(|flow| flow.is_sending);
        state.expected_since = is_sent.then(|| state.expected_since.unwrap_or(now));
        if let Some(receiver) = &state.receiver {
            self.report(receiver, &orders);
            // What was lost in a shorter break can still be sent again.
            let heard =
                (receiver.last_packet()).map(|last| last + orders.live_latency - Span::SECOND);
            let since =
                (state.expected_since).map(|since| heard.map_or(since, |heard| heard.max(since)));
            match receiver.check() {
                Ok(()) if state.absences != absences => {
                    gst::info!(
                        self.log,
                        obj = element,
                        "Back after a long time; subscribing again"
                    )
                }
                Ok(()) if since.is_none_or(|since| now - since < SILENCE) => return Ok(()),
                Ok(()) => gst::info!(self.log, obj = element, "No music comes; subscribing again"),
                Err(why) => {
                    warnings.push(format!("The stream has failed, and is set up again: {why}"))
                }
            }
            state.silent_attempts = if receiver.last_packet().is_some() || !is_sent {
                0
            } else {
                state.silent_attempts + 1
            };
            if state.silent_attempts == ATTEMPTS {
                let port = stream::address_beside(node.address)?.port();
                warnings.push(format!("The server answers but no music arrives; let UDP from its port {port} through the firewall"));
            }
        }
        state.receiver = None;
        state.absences = absences;
        state.expected_since = None;
        let listener = Arc::new(Ring {
            member: member.clone(),
            output: self.speaker.output.clone(),
            zero: offer.zero,
            longest_wait: orders.live_latency + MAX_DELAY,
            fades_in: orders.flow.is_some(),
            first_time: OnceLock::new(),
        });
        let server = stream::address_beside(node.address)?;
        let receiver = Receiver::start(&offer, server, node.key.as_ref(), listener)?;
        let subscription = state.receiver.insert(receiver).subscription;
        gst::debug!(
            self.log,
            obj = element,
            "Subscribing at port {}",
            subscription.rtp_port
        );
        member.with_keeper(|keeper| keeper.profile.subscription = Some(subscription));
        Ok(())
    }

    fn allow_rest(&self, may_rest: bool) {
        let output = &self.speaker.output;
        if output.state().may_rest != may_rest {
            output.change(|state| state.may_rest = may_rest);
        }
    }

    /// Tells the coordinator how the music arrives.
    fn report(&self, receiver: &Receiver, orders: &Orders) {
        let notice = self.speaker.output.state().notice();
        let correction = orders.correction.map_or(Span::ZERO, |own| own.delay);
        let reception =
            notice.and_then(|notice| receiver.reception(orders.live_latency + correction - notice));
        (self.speaker.member).with_keeper(|keeper| keeper.profile.reception = reception);
    }

    /// Empties the ring, and has the output run at the stream's rate if downstream takes that.
    fn prepare_output(
        &self,
        element: &gst::Element,
        offer: &Offer,
        budget: Budget,
        last: Option<&Offer>,
    ) -> Result<(), Error> {
        let output = &self.speaker.output;
        if last.is_none() {
            let id = output.pad.create_stream_id(element, None);
            output.mark(
                gst::event::StreamStart::builder(&id)
                    .group_id(gst::GroupId::next())
                    .build(),
            );
        }
        let sizes = Sizes::within(budget);
        let last_sizes = std::mem::replace(&mut output.state().sizes, sizes);
        if last.is_some_and(|last| last.rate == offer.rate) && last_sizes == sizes {
            output
                .state()
                .mixer
                .iter_mut()
                .for_each(|mixer| mixer.flush());
        } else {
            let wanted = Receiver::format(offer)?
                .to_caps()
                .map_err(stream::Error::from)?;
            let chosen = output.negotiate(&wanted).ok_or(Error::NotNegotiated)?;
            gst::debug!(self.log, obj = element, "The output is {chosen}");
        }
        *self.zero.lock().unwrap() = offer.zero;
        Ok(())
    }

    fn conductor(&self) -> Conductor {
        let zero = self.zero.clone();
        Box::new(move |_, cue| Some(*zero.lock().unwrap() + cue.orders?.live_latency + cue.delay()))
    }
}

/// Takes a receiver's music into the output's ring.
struct Ring {
    member: Arc<Member>,
    output: Arc<Output>,
    zero: GroupTime,
    longest_wait: Span,
    /// It may join in the middle of a sound. A shared stream begins each with silence, so none is harmed.
    fades_in: bool,
    first_time: OnceLock<i64>,
}

impl Ring {
    fn fade_in(&self, audio: &mut Chunk) {
        const FADE: f64 = 0.01;
        let Some(stamp) = audio.stamp.filter(|_| self.fades_in) else {
            return;
        };
        let since = seconds(stamp.time - self.first_time.get_or_init(|| stamp.time));
        let times = (0..).map(|frame| since + f64::from(frame) / audio.rate);
        let early = times.take_while(|&time| time < FADE);
        for (frame, time) in audio.samples.chunks_mut(stream::CHANNELS).zip(early) {
            let gain = smooth_step((time / FADE).max(0.0));
            frame.iter_mut().for_each(|sample| *sample *= gain);
        }
    }
}

impl Listener for Ring {
    fn now(&self) -> Option<Span> {
        (self.member).with_keeper(|keeper| keeper.clock().at(monotonic::now()) - self.zero)
    }

    fn flow(&self) -> Option<Flow> {
        (self.member).with_keeper(|keeper| keeper.orders()?.flow)?
    }

    fn deliver(&self, mut audio: Chunk) {
        self.fade_in(&mut audio);
        let mut state = self.output.state();
        let is_wanted = state.stopped.is_none() && state.end.is_none();
        if let Some(mixer) = state.mixer.as_mut().filter(|_| is_wanted) {
            mixer.writer.accept(audio, mixer.horizon);
            mixer.writer.pump(mixer.format.buffer);
            // So much waits only in a pause, or if downstream has stopped taking audio.
            if mixer.waiting() > self.longest_wait {
                mixer.flush();
            }
        }
        if state.is_resting {
            drop(state);
            self.output.change(|_| ());
        }
    }
}
