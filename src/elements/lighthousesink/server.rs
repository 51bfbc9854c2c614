//! The coordinator and the sender, with the thread that sends each period at its time.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use gst::prelude::*;
use once_cell::sync::Lazy;

use super::broadcast::{Broadcast, Pace};
use super::properties::Settings;
use crate::elements::common::announce::{self, Announcer};
use crate::elements::common::clock_watch::{self, ClockWatch};
use crate::elements::common::element::{self, guarded};
use crate::elements::common::group_settings::Error;
use crate::group::coordinator;
use crate::group::music::{Flow, Offer};
use crate::node::events::Event;
use crate::node::socket::Socket;
use crate::node::{self, Node, key_file};
use crate::stream::{self, Sender};
use crate::system::monotonic;
use crate::system::worker::Worker;
use crate::timing::{GroupTime, LocalTime, Span};

pub static CAT: Lazy<gst::DebugCategory> =
    Lazy::new(|| element::debug_category("lighthousesink", "Plays to a group of speakers"));

/// With port 0, so many free ports are tried for one whose neighbour is free too.
const PORT_ATTEMPTS: u32 = 20;
/// A given port may still belong to a sink whose pipeline has only just ended.
const BUSY_ATTEMPTS: u32 = 4;
const BUSY_PAUSE: Span = Span::from_millis(100);
/// How often the stream is checked for failures and late audio.
const REVIEW: Span = Span::from_millis(500);
/// From one round to the next, while there is nothing to send.
const DOZE: Span = Span::from_secs(2);
/// Reviews in a row with late audio before the user is warned.
const LATE_REVIEWS: u32 = 4;

/// Present once the first track has set the stream's rate.
struct Stream {
    sender: Sender,
    broadcast: Mutex<Broadcast>,
    /// Whether the thread that sends has to be woken for new audio.
    is_dozing: AtomicBool,
}

pub struct Server {
    pub node: Arc<Node>,
    /// Until the sender has it.
    socket: Mutex<Option<Socket>>,
    stream: Arc<OnceLock<Stream>>,
    pacer: Worker,
    /// Messages that were held back are posted from here, since a handler may take its time.
    reviewer: Worker,
}

fn group_time(local: LocalTime) -> GroupTime {
    monotonic::system_clock().at(local).same_by()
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
                let news = weak_stream
                    .upgrade()
                    .and_then(|stream| stream.get()?.follow(&event));
                match news {
                    Some(Ok(subscribed)) => announcer.post(&element, subscribed),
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
        let sender = Sender::start(offer, budget.period(), socket, self.node.key.clone())?;
        let broadcast = Mutex::new(Broadcast::new(rate, now, budget));
        self.stream.get_or_init(|| Stream {
            sender,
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
        let mut pacer = Pacer {
            node: Arc::downgrade(&self.node),
            watch: ClockWatch::default(),
            flow: Flow::default(),
            has_dozed: false,
        };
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
        let longest = || {
            let coordinator = self.node.coordinator()?;
            let speakers = coordinator.outcome().speakers.iter();
            speakers
                .filter_map(|speaker| Some(speaker.correction?.delay))
                .max()
        };
        longest().unwrap_or_default()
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

struct Pacer {
    node: std::sync::Weak<Node>,
    watch: ClockWatch,
    /// As the coordinator knows it.
    flow: Flow,
    has_dozed: bool,
}

impl Pacer {
    /// Sends what is due, and returns the time until more is.
    fn round(&mut self, element: &gst::Element, stream: &Stream) -> Option<Span> {
        let clock = element.clock();
        let next_reading = self.watch.read(clock.as_ref());
        let pace = clock.and_then(|clock| {
            Some(Pace {
                clock: self.watch.estimate(&clock)?,
                is_local: clock_watch::is_local(&clock),
            })
        });
        let is_wanted = self.flow.is_sending || stream.sender.sends_silence();
        let mut broadcast = stream.broadcast.lock().unwrap();
        let now = monotonic::now();
        if std::mem::take(&mut self.has_dozed) {
            broadcast.skip_to(now);
        }
        let wait = broadcast.next_burst_due() - now;
        if wait > Span::ZERO {
            let dozes = !is_wanted && broadcast.is_drained();
            self.has_dozed = dozes;
            stream.is_dozing.store(dozes, Ordering::Relaxed);
            let wait = if dozes { DOZE } else { wait };
            return Some(next_reading.map_or(wait, |reading| reading.min(wait)));
        }
        let (first, samples) = broadcast.next_burst(pace, now);
        drop(broadcast);
        match stream.sender.send(first, &samples) {
            Ok(flow) => self.publish(element, flow),
            Err(why) => {
                gst::element_error!(
                    element,
                    gst::StreamError::Failed,
                    ("Cannot send the music: {why}")
                );
                return None;
            }
        }
        Some(Span::ZERO)
    }

    fn publish(&mut self, element: &gst::Element, flow: Flow) {
        if std::mem::replace(&mut self.flow, flow) != flow
            && let Some(node) = self.node.upgrade()
            && let Some(mut coordinator) = node.coordinator()
        {
            gst::debug!(CAT, obj = element, "The stream is now {flow:?}");
            coordinator.flow = Some(flow);
        }
    }
}

impl Stream {
    /// Gives speakers the music and takes it away. Returns what to tell, if the event is not for
    /// the announcer.
    fn follow(&self, event: &Event) -> Option<Result<gst::Structure, String>> {
        match event {
            Event::Coordinator(coordinator::Event::Subscribed {
                name,
                address,
                subscription,
            }) => {
                let host = address.ip().to_canonical();
                let subscribed = gst::Structure::builder("lighthouse-subscribed")
                    .field("name", name)
                    .field("address", host.to_string());
                match self.sender.add(name, address.ip(), subscription) {
                    Ok(is_new) => is_new.then(|| Ok(subscribed.build())),
                    Err(why) => Some(Err(format!("Cannot send to '{name}': {why}"))),
                }
            }
            Event::Coordinator(coordinator::Event::Left { name }) => {
                self.sender.remove(name);
                None
            }
            _ => None,
        }
    }
}

#[derive(Default)]
struct Review {
    next: LocalTime,
    late_frames: u64,
    late_reviews: u32,
}

impl Review {
    /// How late a message that was held back may be.
    const ROUND: Span = Span::from_millis(50);

    fn round(
        &mut self,
        element: &gst::Element,
        stream: &Stream,
        post: fn(&gst::Element, gst::Message),
    ) -> Option<Span> {
        let (messages, holds_more, late_frames) = {
            let mut broadcast = stream.broadcast.lock().unwrap();
            broadcast.advance(monotonic::now());
            (
                broadcast.progress.take_due_messages(),
                broadcast.progress.holds_messages(),
                broadcast.late_frames(),
            )
        };
        messages
            .into_iter()
            .for_each(|message| post(element, message));
        let pause = match stream.is_dozing.load(Ordering::Relaxed) {
            _ if holds_more => Self::ROUND,
            true => DOZE,
            false => REVIEW,
        };
        if monotonic::now() < self.next {
            return Some(pause);
        }
        self.next = monotonic::now() + REVIEW;
        let more = late_frames - std::mem::replace(&mut self.late_frames, late_frames);
        self.late_reviews = if more > 0 { self.late_reviews + 1 } else { 0 };
        if more > 0 {
            gst::debug!(
                CAT,
                obj = element,
                "{more} frames came too late, and are dropped"
            );
        }
        if self.late_reviews == LATE_REVIEWS {
            announce::warn(
                element,
                "Audio comes too late and is dropped: upstream is too slow, or the pipeline's latency was set too low. \
                 After a tee, each other branch needs a queue that holds a second more than live-latency",
            );
        }
        for (name, why) in stream.sender.take_failures() {
            announce::warn(element, &format!("Cannot send to '{name}': {why}"));
        }
        Some(pause)
    }
}
