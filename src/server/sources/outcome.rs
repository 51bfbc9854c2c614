//! How an attempt to play an entry has ended.

use crate::system::pipeline;
use crate::timing::Span;

/// How long a file or a URL may give nothing before it is given up.
pub const PATIENCE: Span = Span::from_secs(12);

pub struct Failure {
    pub cause: String,
    /// Whether another attempt may go better.
    pub may_pass: bool,
}

impl Failure {
    pub fn lasting(cause: impl ToString) -> Self {
        Self {
            cause: cause.to_string(),
            may_pass: false,
        }
    }

    /// `is_empty` says that a server has sent no byte of content.
    pub fn of(error: &gst::message::Error, is_empty: bool) -> Self {
        if is_empty && error.error().is::<gst::StreamError>() {
            return Self::of_hang_up();
        }
        let status = error
            .details()
            .and_then(|own| own.get::<u32>("http-status-code").ok());
        let is_refusal =
            status.is_some_and(|own| (400..500).contains(&own) && ![408, 429].contains(&own));
        Self {
            cause: status.filter(|&own| own >= 400).map_or_else(
                || pipeline::describe(error),
                |own| format!("its server answers {own}, {}", error.error()),
            ),
            may_pass: error.error().is::<gst::ResourceError>() && !is_refusal,
        }
    }

    pub fn of_hang_up() -> Self {
        Self {
            cause: "its server has hung up without sending anything".to_owned(),
            may_pass: true,
        }
    }

    pub fn of_silence() -> Self {
        Self {
            cause: format!("nothing has come for {} s", PATIENCE.seconds()),
            may_pass: true,
        }
    }
}

#[derive(Default)]
pub struct Outcome {
    pub has_played: bool,
    /// Whether it is a live stream, which is not meant to end.
    pub is_station: bool,
    /// Whether it came, and was nothing that can be decoded. It may then be a list.
    pub is_unknown: bool,
    pub failure: Option<Failure>,
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        Self {
            failure: Some(failure),
            ..Self::default()
        }
    }
}
