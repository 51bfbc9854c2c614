//! Plays entries one after the other, and decides what to do about one that fails.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::Arc;

use super::deck::Supply;
use super::entries::{self, Entry};
use super::inlet::Inlet;
use super::outcome::{Failure, Outcome};
use super::raw::{Reader, SampleFormat, is_readable};
use super::{remote_list, track};
use crate::system::retry::Retry;

/// How often a URL is tried while others are waiting for their turn.
const ATTEMPTS: u32 = 4;
/// Bytes of a pipe by which its type is told, and milliseconds that they may take after the first.
const HEAD: usize = 8192;
const HEAD_PATIENCE: i64 = 1000;
/// Of lists on the web that name lists.
const MAX_DEPTH: usize = 3;

/// Whether anything was played, and whether what has failed may work later.
#[derive(Clone, Copy, Default)]
struct Verdict {
    has_played: bool,
    has_hope: bool,
    is_station: bool,
}

pub struct Playlist {
    inlet: Arc<Inlet>,
    /// The entries that were given up.
    failures: usize,
}

fn play_pipe(
    mut pipe: File,
    format: Option<SampleFormat>,
    name: String,
    inlet: &Arc<Inlet>,
) -> io::Result<Outcome> {
    let mut head = Vec::new();
    let mut bite = [0; HEAD];
    while format.is_none()
        && head.len() < HEAD
        && (head.is_empty() || is_readable(&pipe, HEAD_PATIENCE))
    {
        match pipe.read(&mut bite)? {
            0 if head.is_empty() => return Ok(Failure::lasting("nothing was written to it").into()),
            0 => break,
            count => head.extend(&bite[..count]),
        }
    }
    if format.is_none() && track::recognise(&head).is_some() {
        return Ok(track::play_pipe(head, pipe, name, inlet));
    }
    Reader::new(format.unwrap_or_default()).read_to_end(head.chain(pipe), inlet)?;
    Ok(Outcome {
        has_played: true,
        ..Outcome::default()
    })
}

impl Playlist {
    /// Returns the number of entries that could not be played.
    pub fn run(mut entries: Vec<Entry>, repeats: bool, inlet: Arc<Inlet>) -> usize {
        let mut playlist = Self { inlet, failures: 0 };
        let mut retry = Retry::default();
        loop {
            let mut has_played = false;
            let mut left = entries.len();
            let mut is_alone = left == 1;
            entries.retain(|entry| {
                left -= 1;
                is_alone |= left == 0 && !repeats;
                let verdict = playlist.play(entry, is_alone, 0);
                has_played |= verdict.has_played;
                (verdict.has_played || verdict.has_hope)
                    && !matches!(entry, Entry::StandardInput(_))
            });
            if !repeats || entries.is_empty() {
                return playlist.failures;
            }
            if !has_played {
                retry.fail(String::new());
                retry.wait();
            }
        }
    }

    fn attempt(&self, entry: &Entry) -> Outcome {
        let name = entry.to_string();
        let inlet = &self.inlet;
        let played = match entry {
            Entry::Url(url) => Ok(track::play_uri(url, name, Supply::Network, inlet)),
            Entry::File(path) => (path.canonicalize())
                .and_then(|path| gst::glib::filename_to_uri(path, None).map_err(io::Error::other))
                .map(|uri| track::play_uri(&uri, name, Supply::File, inlet)),
            Entry::Fifo(path) => {
                File::open(path).and_then(|pipe| play_pipe(pipe, None, name, inlet))
            }
            Entry::StandardInput(format) => (io::stdin().as_fd().try_clone_to_owned())
                .and_then(|pipe| play_pipe(pipe.into(), *format, name, inlet)),
        };
        played.unwrap_or_else(|why| Failure::lasting(why).into())
    }

    /// A station's mirrors are tried in turn. If one may yet work, so may the list.
    fn play_list(&mut self, url: &str, depth: usize) -> Option<Outcome> {
        let listed = match remote_list::read(url) {
            Ok(listed) => listed?,
            Err(failure) => return Some(failure.into()),
        };
        let verdicts = Vec::from_iter(
            listed
                .iter()
                .map(|entry| self.play(entry, false, depth + 1)),
        );
        let has_played = verdicts.iter().any(|own| own.has_played);
        let may_pass = verdicts.iter().all(|own| own.has_hope || !own.has_played)
            && verdicts.iter().any(|own| own.has_hope);
        let cause = "none of its entries plays".to_owned();
        Some(Outcome {
            has_played,
            is_station: verdicts.iter().any(|own| own.is_station),
            is_unknown: false,
            failure: (may_pass || !has_played).then_some(Failure { cause, may_pass }),
        })
    }

    /// Also says whether it was a list. One that is not named so shows when it cannot be decoded.
    fn attempt_or_list(&mut self, entry: &Entry, depth: usize) -> (Outcome, bool) {
        let url = match entry {
            Entry::Url(url) if depth < MAX_DEPTH => url,
            _ => return (self.attempt(entry), false),
        };
        let first = (!entries::is_list(url)).then(|| self.attempt(entry));
        let may_be_list = first.as_ref().is_none_or(|own| own.is_unknown);
        match may_be_list.then(|| self.play_list(url, depth)).flatten() {
            Some(listed) => (listed, true),
            None => (first.unwrap_or_else(|| self.attempt(entry)), false),
        }
    }

    /// A URL that `is_alone` is never given up for a fault that may pass.
    fn play(&mut self, entry: &Entry, is_alone: bool, depth: usize) -> Verdict {
        let mut retry = Retry::default();
        let mut verdict = Verdict::default();
        loop {
            let (outcome, is_list) = self.attempt_or_list(entry, depth);
            verdict.has_played |= outcome.has_played;
            verdict.is_station |= outcome.is_station;
            let Failure { cause, may_pass } = match outcome.failure {
                Some(failure) => failure,
                None if verdict.is_station => Failure::lasting("the station has hung up"),
                None => {
                    return Verdict {
                        has_hope: false,
                        ..verdict
                    };
                }
            };
            // A track that breaks off is not played from its start again.
            let is_new = is_list || !outcome.has_played;
            verdict.has_hope =
                verdict.is_station || (may_pass && matches!(entry, Entry::Url(_)) && is_new);
            let complaint = retry.fail(format!(
                "cannot play {entry}: {}",
                cause.trim_end_matches('.')
            ));
            if !verdict.has_hope || (!is_alone && retry.failures >= ATTEMPTS) {
                self.inlet.complain(format!("cannot play {entry}: {cause}"));
                self.failures += usize::from(depth == 0);
                // A disk or a share may come back.
                verdict.has_hope |= matches!(entry, Entry::Fifo(_))
                    || matches!(entry, Entry::File(path) if !path.exists());
                return verdict;
            }
            complaint
                .into_iter()
                .for_each(|text| self.inlet.complain(format!("{text}. Trying again")));
            retry.wait();
        }
    }
}
