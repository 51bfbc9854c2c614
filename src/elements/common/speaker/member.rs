//! An element's keeper, and the way between the group's time and the pipeline's.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::calibration::outcome::Correction;
use crate::elements::common::clock_watch::ClockWatch;
use crate::elements::common::element::instant;
use crate::elements::common::line_clock::LineClock;
use crate::group::keeper::{Keeper, TimeSource};
use crate::group::messages::{Orders, Profile};
use crate::node::Node;
use crate::node::error::Error;
use crate::system::monotonic;
use crate::timing::{GroupTime, PipelineTime, Span, Uncertainty};

/// Two clocks that are this far apart are not the same one.
const UNSHARED: Span = Span::from_secs(3);

/// An instant of the pipeline's clock, by the keeper's.
#[derive(Clone, Copy)]
pub struct Moment {
    pub time: GroupTime,
    /// The keeper's seconds for each of the pipeline's.
    pub speed: f64,
    pub uncertainty: Uncertainty,
    /// Whether the two are one clock.
    pub is_exact: bool,
}

pub struct Member {
    /// Shows the keeper's time.
    pub clock: LineClock,
    /// Present from PAUSED up.
    node: Mutex<Option<Arc<Node>>>,
    /// Whether the pipeline's clock is the group's, by the application's word.
    shares_clock: AtomicBool,
    other_clock: ClockWatch,
}

impl Default for Member {
    fn default() -> Self {
        Self {
            clock: LineClock::new("GstLighthouseClock"),
            node: Mutex::default(),
            shares_clock: AtomicBool::default(),
            other_clock: ClockWatch::default(),
        }
    }
}

impl Member {
    /// Starts the node's keeper, and waits up to `patience` for its first orders. The clock then
    /// shows the group's own time, unless it has been read before or there was no answer.
    pub fn join(
        &self,
        node: Node,
        source: TimeSource,
        profile: Profile,
        patience: Span,
    ) -> Result<(), Error> {
        const POLL: Span = Span::from_millis(5);
        let clock = match source {
            TimeSource::Network => self.clock.estimate().same_by(),
            TimeSource::Own | TimeSource::Shared => monotonic::local_clock(),
        };
        node.keep(source, clock, |keeper| {
            keeper.clock_in_use = self.clock.has_been_read() || patience == Span::ZERO;
            keeper.profile = profile;
        })?;
        let deadline = monotonic::now() + patience;
        let has_orders = || {
            node.keeper()
                .is_some_and(|keeper| keeper.orders().is_some())
        };
        while !has_orders() && monotonic::now() < deadline {
            std::thread::sleep(POLL.to_duration());
        }
        let node = Arc::new(node);
        let weak = Arc::downgrade(&node);
        *self.node.lock().unwrap() = Some(node);
        self.with_keeper(|keeper| keeper.clock_in_use = true);
        self.shares_clock
            .store(source == TimeSource::Shared, Ordering::Relaxed);
        let estimate = move || Some(weak.upgrade()?.keeper()?.clock().same_by());
        self.clock.follow(Some(Box::new(estimate)));
        Ok(())
    }

    pub fn leave(&self) {
        self.clock.follow(None);
        let node = self.node.lock().unwrap().take();
        node.inspect(|node| node.stop());
    }

    pub fn node(&self) -> Option<Arc<Node>> {
        self.node.lock().unwrap().clone()
    }

    pub fn with_keeper<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> Option<T> {
        Some(work(&mut *self.node()?.keeper()?))
    }

    pub fn orders(&self) -> Option<Orders> {
        self.with_keeper(|keeper| keeper.orders().cloned())?
    }

    pub fn correction(&self) -> Option<Correction> {
        self.with_keeper(|keeper| keeper.correction()).flatten()
    }

    /// The value of one of the properties that can be read of a keeper.
    pub fn reading(&self, property: &str) -> gst::glib::Value {
        let correction = self.correction();
        let span = match property {
            "calibrated" => return correction.is_some().into(),
            "correction" => correction.map(|correction| correction.delay),
            "uncertainty" => correction.map(|correction| correction.uncertainty),
            "clock-offset" => self.with_keeper(|keeper| keeper.shift()),
            _ => unreachable!("GObject checks the name"),
        };
        span.unwrap_or_default().nanos().into()
    }

    fn shares_clock(&self) -> bool {
        self.shares_clock.load(Ordering::Relaxed)
    }

    fn is_groups(&self, clock: &gst::Clock) -> bool {
        self.shares_clock() || clock == self.clock.upcast_ref::<gst::Clock>()
    }

    /// The time that orders are given in. A shared clock is not known until the pipeline has one.
    pub fn now(&self, element: &gst::Element) -> Option<GroupTime> {
        if self.shares_clock() {
            return Some(instant(element.clock()?.time()).same_by());
        }
        self.with_keeper(|keeper| keeper.clock().at(monotonic::now()))
    }

    /// `None` while the pipeline's `clock` is being learnt.
    pub fn moment(&self, clock: &gst::Clock, time: PipelineTime) -> Option<Moment> {
        if self.is_groups(clock) {
            return Some(Moment {
                time: time.same_by(),
                speed: 1.0,
                uncertainty: Uncertainty::default(),
                is_exact: true,
            });
        }
        let other = self.other_clock.estimate(clock)?;
        let own = self.with_keeper(|keeper| keeper.clock())?;
        Some(Moment {
            time: own.at(other.when(time)),
            speed: own.since_origin.line.slope / other.since_origin.line.slope,
            uncertainty: own.since_origin.uncertainty_with(&other.since_origin),
            is_exact: false,
        })
    }

    /// Reads the pipeline's clock, if that is another. Returns how soon that should be done again.
    pub fn read_clock(&self, element: &gst::Element) -> Option<Span> {
        let other = element.clock().filter(|clock| !self.is_groups(clock));
        self.other_clock.read(other.as_ref())
    }

    /// Posts an error if a clock that is said to be shared is not.
    pub fn check_shared_clock(&self, element: &gst::Element) {
        let own = self.now(element).filter(|_| self.shares_clock());
        let theirs = self.with_keeper(|keeper| keeper.coordinator_time(monotonic::now()));
        let apart = own
            .zip(theirs.flatten())
            .map(|(own, theirs)| (own - theirs).abs());
        if let Some(apart) = apart.filter(|&apart| apart > UNSHARED).map(Span::seconds) {
            gst::element_error!(
                element,
                gst::CoreError::Clock,
                ("shared-clock is set, but this pipeline's clock is {apart:.0} s from the coordinator's; give all pipelines one clock, or unset it")
            );
        }
    }
}
