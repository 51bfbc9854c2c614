//! What the sink's threads share of a stream that runs.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use once_cell::sync::Lazy;

use crate::elements::common::broadcast::Broadcast;
use crate::elements::common::element;
use crate::group::coordinator;
use crate::node::events::Event;
use crate::stream::Sender;
use crate::timing::Span;

pub static CAT: Lazy<gst::DebugCategory> =
    Lazy::new(|| element::debug_category("lighthousesink", "Plays to a group of speakers"));

/// From one round to the next, while there is nothing to send.
pub const DOZE: Span = Span::from_secs(2);

/// Present once the first track has set the stream's rate.
pub struct Stream {
    pub sender: Sender,
    pub session: u64,
    pub latency: Span,
    pub broadcast: Mutex<Broadcast>,
    /// Whether the thread that sends has to be woken for new audio.
    pub is_dozing: AtomicBool,
}

impl Stream {
    /// What the user should know of a speaker that subscribes.
    pub fn caveat(&self, event: &Event) -> Option<String> {
        let Event::Coordinator(coordinator::Event::Subscribed {
            name, subscription, ..
        }) = event
        else {
            return None;
        };
        subscription.caveat(name, self.latency)
    }

    /// Gives speakers the music and takes it away. Returns what to tell, if the event is not for
    /// the announcer.
    pub fn follow(&self, event: &Event) -> Option<Result<gst::Structure, String>> {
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
