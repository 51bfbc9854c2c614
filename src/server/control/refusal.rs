//! Why a command is not carried out.

use crate::timing::Span;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no {0} {1:?}; 'audiosync status' lists them")]
    Unknown(&'static str, String),
    #[error("a name has at most {0} characters, and no line break or other control character")]
    BadName(usize),
    #[error("a volume is from 0 to 100")]
    BadVolume,
    #[error("a delay is at most {0:.0} either way")]
    BadTrim(Span),
    #[error("'{0}' is connected; stop it first")]
    Connected(String),
    #[error("'{0}' is live; pause it or skip in the program that plays it")]
    Live(String),
    #[error("cannot {0}")]
    Cannot(&'static str),
    #[error("this track ends at {:.0} s", .0.seconds())]
    PastTheEnd(Span),
    #[error("there is a source called '{0}' already; choose another name")]
    SourceExists(String),
    #[error("controllers can add at most {0} sources; remove one first")]
    TooManySources(usize),
    #[error("'{0}' is one of the server's own sources, which cannot be removed")]
    OwnSource(String),
    /// Why an effect has failed.
    #[error("{0}")]
    Failed(String),
}
