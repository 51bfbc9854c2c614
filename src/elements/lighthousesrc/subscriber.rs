//! Keeps the speaker subscribed to the coordinator's stream, and puts that into the output's ring.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::elements::common::announce;
use crate::elements::common::input::{Input, Segment};
use crate::elements::common::speaker::{Conductor, Speaker};
use crate::group::keeper::Keeper;
use crate::group::music::Offer;
use crate::node::Node;
use crate::stream::{self, CHANNELS, Receiver};
use crate::system::monotonic;
use crate::timing::{GroupTime, Span};

/// Without audio for this long, the coordinator has dropped the subscription or cannot be heard.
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
            keeper.orders()?.offer
        };
        let Some((node, offer)) = member
            .node()
            .zip(member.with_keeper(while_answered).flatten())
        else {
            return Ok(());
        };
        let mut state = self.state.lock().unwrap();
        if state.has_stopped || !self.speaker.output.pad.is_active() {
            return Ok(());
        }
        if state.offer != Some(offer) {
            gst::info!(self.log, obj = element, "The coordinator offers {offer:?}");
            state.receiver = None;
            self.prepare_output(element, &offer, state.offer.as_ref())?;
            state.offer = Some(offer);
        }
        // It fails only while the element stops.
        let _ = self
            .speaker
            .start_output(element, true, || self.conductor());

        if let Some(receiver) = &state.receiver {
            match receiver.check() {
                Ok(()) if receiver.silence() < SILENCE => return Ok(()),
                Ok(()) => gst::info!(
                    self.log,
                    obj = element,
                    "No music for {SILENCE:.0}; subscribing again"
                ),
                Err(why) => {
                    warnings.push(format!("The stream has failed, and is set up again: {why}"))
                }
            }
            state.silent_attempts = if receiver.has_had_audio() {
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
        let subscription = state
            .receiver
            .insert(self.receive(&node, &offer)?)
            .subscription;
        gst::debug!(
            self.log,
            obj = element,
            "Subscribing at port {}",
            subscription.rtp_port
        );
        member.with_keeper(|keeper| keeper.profile.subscription = Some(subscription));
        Ok(())
    }

    /// Empties the ring, and has the output run at the stream's rate if downstream takes that.
    fn prepare_output(
        &self,
        element: &gst::Element,
        offer: &Offer,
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
        if last.is_some_and(|last| last.rate == offer.rate) {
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

    fn receive(&self, node: &Node, offer: &Offer) -> Result<Receiver, stream::Error> {
        let member = self.speaker.member.clone();
        let zero = offer.zero;
        let now = move || member.with_keeper(|keeper| keeper.clock().at(monotonic::now()) - zero);
        let output = self.speaker.output.clone();
        let input = Mutex::new(Input::new(
            Receiver::format(offer)?,
            (0..CHANNELS).map(Some).collect(),
        ));
        let deliver = move |buffer: gst::Buffer| {
            let chunk = input
                .lock()
                .unwrap()
                .stamped_chunk(&buffer, Some(&Segment::new()));
            let mut state = output.state();
            let is_wanted = state.stopped.is_none() && state.end.is_none();
            if let Some((mixer, chunk)) = state.mixer.as_mut().zip(chunk.ok()).filter(|_| is_wanted)
            {
                mixer.writer.accept(chunk, mixer.horizon);
                // The ring fills only in a pause, or if downstream has stopped taking audio.
                if !mixer.writer.pump(mixer.format.buffer) {
                    mixer.flush();
                }
            }
        };
        let server = stream::address_beside(node.address)?;
        Receiver::start(offer, server, node.key.as_ref(), now, deliver)
    }
}
