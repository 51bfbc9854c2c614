//! The coordinator and the sender, with their ports and threads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use gst::prelude::*;

use super::pacer::Pacer;
use super::properties::Settings;
use super::review::Review;
use super::stream::{CAT, Stream};
use crate::elements::common::announce::{self, Announcer};
use crate::elements::common::broadcast::Broadcast;
use crate::elements::common::element::guarded;
use crate::elements::common::group_settings::Error;
use crate::group::music::Offer;
use crate::node::events::Event;
use crate::node::socket::Socket;
use crate::node::{self, Node, key_file};
use crate::stream::{self, Sender};
use crate::system::monotonic::{self, group_time};
use crate::system::worker::Worker;
use crate::timing::Span;

/// With port 0, so many free ports are tried for one whose neighbour is free too.
const PORT_ATTEMPTS: u32 = 20;
/// A given port may still belong to a sink whose pipeline has only just ended.
const BUSY_ATTEMPTS: u32 = 4;
const BUSY_PAUSE: Span = Span::from_millis(100);

pub struct Server {
    pub node: Arc<Node>,
    /// Until the sender has it.
    socket: Mutex<Option<Socket>>,
    stream: Arc<OnceLock<Stream>>,
    pacer: Worker,
    /// Messages that were held back are posted from here, since a handler may take its time.
    reviewer: Worker,
}

impl Server {
    /// Takes its two ports. It answers nobody yet: a released speaker would leave a coordinator that
    /// has no offer.
    pub fn open(element: &gst::Element, settings: &Settings) -> Result<Self, Error> {
        settings.group.checked()?;
        let (attempts, pause) = match settings.group.port {
            0 => (PORT_ATTEMPTS, Span::ZERO),
            _ => (BUSY_ATTEMPTS, BUSY_PAUSE),
        };
        let mut opened = Self::try_to_open(element, settings);
        for _ in 1..attempts {
            opened = opened.or_else(|_| {
                std::thread::sleep(pause.to_duration());
                Self::try_to_open(element, settings)
            });
        }
        opened
    }

    fn try_to_open(element: &gst::Element, settings: &Settings) -> Result<Self, Error> {
        let stream: Arc<OnceLock<Stream>> = Arc::default();
        let announcer = Announcer::new(*CAT, &settings.group.node_config());
        let weak_element = element.downgrade();
        let weak_stream = Arc::downgrade(&stream);
        let handle = move |event: Event| {
            let Some(element) = weak_element.upgrade() else {
                return;
            };
            guarded(&element, || {
                let (news, caveat) = (weak_stream.upgrade().as_deref().and_then(OnceLock::get))
                    .map_or((None, None), |own| (own.follow(&event), own.caveat(&event)));
                match news {
                    Some(Ok(subscribed)) => {
                        announcer.post(&element, subscribed);
                        caveat.inspect(|text| announce::warn(&element, text));
                    }
                    Some(Err(why)) => announce::warn(&element, &why),
                    None => announcer.announce(&element, &event),
                }
            });
        };
        let node = Node::open(settings.group.node_config(), handle)?;
        let socket = Socket::bind(stream::address_beside(node.address)?)?;
        Ok(Self {
            node: Arc::new(node),
            socket: Mutex::new(Some(socket)),
            stream,
            pacer: Worker::default(),
            reviewer: Worker::default(),
        })
    }

    /// Starts the stream and the group, unless they run. Returns whether it did. `post` is given
    /// each message that was held back, at its time.
    pub fn start(
        &self,
        element: &gst::Element,
        settings: &Settings,
        first_rate: u32,
        post: fn(&gst::Element, gst::Message),
    ) -> Result<bool, Error> {
        let Some(socket) = self.socket.lock().unwrap().take() else {
            return Ok(false);
        };
        let (codec, rate) = settings.format(first_rate);
        let budget = settings.budget();
        let now = monotonic::now();
        let offer = Offer {
            session: key_file::random_id()?,
            codec,
            rate,
            zero: group_time(now),
            patience: budget.patience().to_duration().as_millis() as u32,
        };
        gst::info!(
            CAT,
            obj = element,
            "Offering {offer:?} at {}",
            self.node.address
        );
        let sender = Sender::start(budget.period(), socket, self.node.key.clone())?;
        sender.open(offer)?;
        let broadcast = Mutex::new(Broadcast::new(rate, now, budget));
        self.stream.get_or_init(|| Stream {
            sender,
            session: offer.session,
            latency: budget.0,
            broadcast,
            is_dozing: AtomicBool::default(),
        });

        let clock = Box::new(|| Some(group_time(monotonic::now())));
        self.node
            .coordinate(settings.group.checked()?, Some(offer), clock)?;
        // For keepers that have music of their own.
        if let Some(mut coordinator) = self.node.coordinator() {
            coordinator.begin(offer.zero + settings.group.live_latency, offer.zero);
        }
        let mut pacer = Pacer::new(Arc::downgrade(&self.node));
        let mut review = Review::default();
        self.run(
            &self.pacer,
            "lighthouse-send",
            element,
            move |element, stream| pacer.round(element, stream),
        )?;
        self.run(
            &self.reviewer,
            "lighthouse-watch",
            element,
            move |element, stream| review.round(element, stream, post),
        )?;
        Ok(true)
    }

    fn run(
        &self,
        worker: &Worker,
        name: &str,
        element: &gst::Element,
        mut round: impl FnMut(&gst::Element, &Stream) -> Option<Span> + Send + 'static,
    ) -> Result<(), node::error::Error> {
        let element = element.downgrade();
        let stream = Arc::downgrade(&self.stream);
        let round = move || {
            let (element, stream) = element.upgrade().zip(stream.upgrade())?;
            guarded(&element, || round(&element, stream.get()?))?
        };
        worker
            .start(name, round)
            .map_err(node::error::Error::NoThread)
    }

    pub fn broadcast(&self) -> Option<MutexGuard<'_, Broadcast>> {
        Some(self.stream.get()?.broadcast.lock().unwrap())
    }

    /// There is new audio.
    pub fn stir(&self) {
        let was_dozing = |stream: &Stream| stream.is_dozing.swap(false, Ordering::Relaxed);
        if self.stream.get().is_some_and(was_dozing) {
            self.pacer.wake();
        }
    }

    /// A message is being held back.
    pub fn review_soon(&self) {
        self.reviewer.wake();
    }

    /// How much later than the others the last speaker plays.
    pub fn longest_correction(&self) -> Span {
        (self.node.coordinator()).map_or(Span::ZERO, |own| own.longest_correction())
    }

    /// When this returns, both ports are free.
    pub fn stop(&self) {
        // It may be in a handler of one of its messages, which may wait for this state change.
        self.reviewer.dismiss();
        self.pacer.stop();
        self.node.stop();
        self.socket.lock().unwrap().take();
        self.stream.get().inspect(|stream| stream.sender.stop());
    }
}
