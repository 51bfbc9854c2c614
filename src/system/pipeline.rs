//! Builds and runs pipelines.

use std::ops::ControlFlow;
use std::os::fd::BorrowedFd;

use gst::prelude::*;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::plugins;
use crate::timing::Span;

/// How often a running pipeline's owner gets a turn when there is no message.
const TICK: Span = Span::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the GStreamer element {0} is missing; install GStreamer's base and good plugins")]
    Missing(String),
    #[error(transparent)]
    Unlinkable(#[from] gst::glib::BoolError),
    /// What an element posted.
    #[error("{0}")]
    Posted(String),
}

type Result<T, E = Error> = std::result::Result<T, E>;

pub fn make(factory: &str) -> Result<gst::Element> {
    plugins::load_for(factory);
    let element = gst::ElementFactory::make(factory).build();
    element.map_err(|_| Error::Missing(factory.to_owned()))
}

pub fn caps_filter(caps: &gst::Caps) -> Result<gst::Element> {
    let filter = make("capsfilter")?;
    filter.set_property("caps", caps);
    Ok(filter)
}

/// A pad that `element` always has.
pub fn pad(element: &gst::Element, name: &str) -> gst::Pad {
    element.static_pad(name).expect("the element has this pad")
}

/// Adds `elements` to `bin` and links them in order.
pub fn chain(bin: &impl IsA<gst::Bin>, elements: &[&gst::Element]) -> Result<()> {
    bin.add_many(elements.iter().filter(|element| element.parent().is_none()))?;
    Ok(gst::Element::link_many(elements)?)
}

/// Takes a pipeline back to NULL however its scope is left.
pub struct Running(gst::Pipeline);

impl Running {
    pub fn start(pipeline: &gst::Pipeline) -> Self {
        Self::enter(pipeline, gst::State::Playing)
    }

    /// Only opens its devices.
    pub fn open(pipeline: &gst::Pipeline) -> Self {
        Self::enter(pipeline, gst::State::Ready)
    }

    /// Has it preroll, so that it can start at a time of the caller's choosing.
    pub fn prepare(pipeline: &gst::Pipeline) -> Self {
        Self::enter(pipeline, gst::State::Paused)
    }

    /// Like [`Self::check`], but leaves the messages alone if the last change of state did not fail.
    pub fn check_start(&self) -> Result<()> {
        match self.0.state(gst::ClockTime::ZERO).0 {
            Ok(_) => Ok(()),
            Err(_) => self.check(),
        }
    }

    fn enter(pipeline: &gst::Pipeline, state: gst::State) -> Self {
        // A failure also posts an error, which says more.
        let _ = pipeline.set_state(state);
        Self(pipeline.clone())
    }

    /// Fails if the pipeline has. For one that nobody watches: all other messages are dropped.
    pub fn check(&self) -> Result<()> {
        let failure = self
            .0
            .bus()
            .and_then(|bus| bus.pop_filtered(&[gst::MessageType::Error]));
        match failure.as_ref().map(|message| message.view()) {
            Some(gst::MessageView::Error(error)) => Err(Error::Posted(describe(error))),
            _ => Ok(()),
        }
    }

    /// Shows `observe` each message, and `None` between them, until EOS, an error or its word.
    pub fn watch<E: From<Error>>(
        &self,
        observe: impl FnMut(Option<&gst::Message>) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        self.watch_every(TICK, observe)
    }

    /// The same, with `None` only this often, or when a signal has come.
    pub fn watch_every<E: From<Error>>(
        &self,
        tick: Span,
        mut observe: impl FnMut(Option<&gst::Message>) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        let bus = self.0.bus().expect("a pipeline has a bus");
        // SAFETY: the bus keeps it open, and outlives it.
        let has_mail = unsafe { BorrowedFd::borrow_raw(bus.pollfd()) };
        let tick = Timespec::try_from(tick.to_duration()).ok();
        loop {
            // Unlike the bus's own wait, this one ends at a signal.
            let _ = poll(&mut [PollFd::new(&has_mail, PollFlags::IN)], tick.as_ref());
            let message = bus.pop();
            if observe(message.as_ref())?.is_break() {
                return Ok(());
            }
            match message.as_ref().map(|message| message.view()) {
                Some(gst::MessageView::Eos(_)) => return Ok(()),
                Some(gst::MessageView::Error(error)) => {
                    return Err(Error::Posted(describe(error)).into());
                }
                Some(gst::MessageView::Latency(_)) => {
                    // It fails while an element is still starting, which then asks again.
                    let _ = self.0.recalculate_latency();
                }
                _ => {}
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // A device that hangs on closing, as ALSA's pulse plugin can, must not keep the results back.
        let pipeline = self.0.clone();
        let (done, closed) = std::sync::mpsc::channel();
        std::thread::spawn(move || done.send(pipeline.set_state(gst::State::Null)));
        let _ = closed.recv_timeout(std::time::Duration::from_secs(10));
    }
}

pub fn report_warning(message: Option<&gst::Message>) {
    if let Some(gst::MessageView::Warning(warning)) = message.map(|message| message.view()) {
        eprintln!("audiosync: {}", warning.error());
    }
}

/// An error with the last line of its details, where stock elements put the cause.
pub fn describe(error: &gst::message::Error) -> String {
    let text = error.error().to_string();
    let details = error.debug();
    match details
        .as_deref()
        .and_then(|details| details.rsplit_once('\n'))
    {
        Some((_, cause)) if !cause.is_empty() => {
            format!("{} ({cause})", text.trim_end_matches('.'))
        }
        _ => text,
    }
}
