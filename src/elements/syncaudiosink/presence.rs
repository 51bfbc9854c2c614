//! Whether the sink has its device.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Open,
    /// It was let go of, because there is nothing to play.
    Idle,
    Lost,
}

impl Presence {
    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Idle => "idle",
            Self::Lost => "lost",
        }
    }
}

/// A change that the application is yet to be told of.
pub struct News {
    pub presence: Presence,
    /// What happened to the device, as the rest of a sentence.
    pub cause: Option<String>,
}
