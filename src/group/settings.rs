//! How a coordinator is set up.

use crate::calibration::outcome::Goal;
use crate::timing::Span;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The name of the coordinator's own device.
    pub host: String,
    /// Zero to calibrate only on request.
    pub group_size: usize,
    pub goal: Goal,
    pub level: f32,
    pub live_latency: Span,
    pub shared_clock: bool,
    pub info: String,
}
