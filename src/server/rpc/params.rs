//! A request's parameters, and the ways in which it can fail.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::server::control::Refusal;
use crate::timing::Span;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("Parse error: {0}")]
    Parse(serde_json::Error),
    #[error("Invalid request: {0}")]
    Request(&'static str),
    #[error("Method not found")]
    Method,
    #[error("Invalid params: {0}")]
    Params(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl From<anyhow::Error> for Failure {
    fn from(why: anyhow::Error) -> Self {
        Refusal::Failed(format!("{why:#}")).into()
    }
}

impl Failure {
    /// JSON-RPC's own.
    pub fn code(&self) -> i32 {
        match self {
            Self::Parse(_) => -32700,
            Self::Request(_) => -32600,
            Self::Method => -32601,
            Self::Params(_)
            | Self::Refused(Refusal::BadName(_) | Refusal::BadVolume | Refusal::BadTrim(_)) => {
                -32602
            }
            Self::Refused(_) => -32603,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Params<'a>(pub &'a Value);

impl Params<'_> {
    /// One that is absent counts as null, so an `Option` may be left out.
    pub fn get<T: DeserializeOwned>(self, name: &str) -> Result<T, Failure> {
        T::deserialize(&self.0[name]).map_err(|why| match self.0[name] {
            Value::Null => Failure::Params(format!("'{name}' is missing")),
            _ => Failure::Params(format!("'{name}': {:.200}", why.to_string())),
        })
    }

    pub fn within(&self, name: &str) -> Params<'_> {
        Params(&self.0[name])
    }

    /// A number of `unit`s.
    pub fn span(self, name: &str, unit: Span) -> Result<Span, Failure> {
        const LONGEST: f64 = 1e8;
        let seconds = self.get::<f64>(name)? * unit.seconds();
        Ok(Span::from_seconds(seconds.clamp(-LONGEST, LONGEST)))
    }
}
