//! Plays entries one after the other, and decides what to do about one that fails.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::deck::Supply;
use super::entries::{self, Entry};
use super::inlet::Inlet;
use super::label::Order;
use super::outcome::{Failure, Outcome};
use super::raw::{Reader, SampleFormat, is_readable};
use super::remote_list;
use super::track;
use crate::server::control::Jump;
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
    is_given_up: bool,
}

pub struct Playlist {
    inlet: Arc<Inlet>,
    /// The entries that were given up, and how many they are.
    given_up: BTreeSet<usize>,
    failures: Arc<AtomicUsize>,
    /// The entry that is played, and where it is to start.
    from: Jump,
}

fn play_pipe(
    mut pipe: File,
    format: Option<SampleFormat>,
    order: Order,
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
        return Ok(track::play_pipe(head, pipe, order, inlet));
    }
    Reader::new(format.unwrap_or_default()).read_to_end(head.chain(pipe), inlet)?;
    Ok(Outcome {
        has_played: true,
        ..Outcome::default()
    })
}

impl Playlist {
    /// After the end it waits for a jump, until the inlet is closed.
    pub fn run(entries: &[Entry], inlet: Arc<Inlet>, failures: Arc<AtomicUsize>) {
        let mut playlist = Self {
            inlet,
            given_up: BTreeSet::new(),
            failures,
            from: Jump::default(),
        };
        while !playlist.inlet.is_closed() {
            playlist.play_to_end(entries);
            playlist.inlet.end();
        }
    }

    fn play_to_end(&mut self, entries: &[Entry]) {
        let mut is_worth_another = vec![true; entries.len()];
        let mut retry = Retry::default();
        let mut has_played = false;
        while !self.inlet.is_closed() {
            if let Some(jump) = self.inlet.take_jump() {
                is_worth_another[jump.track] = true;
                self.from = jump;
            }
            let number = self.from.track;
            if let Some(entry) = entries.get(number).filter(|_| is_worth_another[number]) {
                let others = match self.inlet.repeats() {
                    true => &is_worth_another[..],
                    false => &is_worth_another[number..],
                };
                let is_alone = others.iter().filter(|&&own| own).nth(1).is_none();
                let verdict = self.play(entry, is_alone, 0);
                has_played |= verdict.has_played;
                self.given_up.extend(verdict.is_given_up.then_some(number));
                self.failures.store(self.given_up.len(), Ordering::Relaxed);
                is_worth_another[number] = (verdict.has_played || verdict.has_hope)
                    && !matches!(entry, Entry::StandardInput(_));
                if self.from.is_backwards
                    && verdict.is_given_up
                    && !verdict.has_played
                    && number > 0
                {
                    self.from.track -= 1;
                    is_worth_another[number - 1] = true;
                    continue;
                }
            }
            self.from = Jump {
                track: number + 1,
                ..Jump::default()
            };
            if self.from.track < entries.len() || self.inlet.is_interrupted() {
                continue;
            }
            if !self.inlet.repeats() || !is_worth_another.contains(&true) {
                return;
            }
            self.from = Jump::default();
            if !std::mem::take(&mut has_played) {
                retry.fail(String::new());
                self.inlet.sleep(retry.pause());
            }
        }
    }

    fn attempt(&self, entry: &Entry, depth: usize) -> Outcome {
        let order = Order {
            name: entry.to_string(),
            from: self.from,
            may_seek: depth == 0,
        };
        let inlet = &self.inlet;
        let played = match entry {
            Entry::Url(url) => Ok(track::play_uri(url, order, Supply::Network, inlet)),
            Entry::File(path) => (path.canonicalize())
                .and_then(|path| gst::glib::filename_to_uri(path, None).map_err(io::Error::other))
                .map(|uri| track::play_uri(&uri, order, Supply::File, inlet)),
            Entry::Fifo(path) => {
                File::open(path).and_then(|pipe| play_pipe(pipe, None, order, inlet))
            }
            Entry::StandardInput(format) => (io::stdin().as_fd().try_clone_to_owned())
                .and_then(|pipe| play_pipe(pipe.into(), *format, order, inlet)),
        };
        played.unwrap_or_else(|why| Failure::lasting(why).into())
    }

    /// A station's mirrors are tried in turn. If one may yet work, so may the list.
    fn play_list(&self, url: &str, depth: usize) -> Option<Outcome> {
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
    fn attempt_or_list(&self, entry: &Entry, depth: usize) -> (Outcome, bool) {
        let url = match entry {
            Entry::Url(url) if depth < MAX_DEPTH => url,
            _ => return (self.attempt(entry, depth), false),
        };
        let first = (!entries::is_list(url)).then(|| self.attempt(entry, depth));
        let may_be_list = first
            .as_ref()
            .is_none_or(|own| own.is_unknown && !self.inlet.is_interrupted());
        match may_be_list.then(|| self.play_list(url, depth)).flatten() {
            Some(listed) => (listed, true),
            None => (first.unwrap_or_else(|| self.attempt(entry, depth)), false),
        }
    }

    /// A URL that `is_alone` is never given up for a fault that may pass.
    fn play(&self, entry: &Entry, is_alone: bool, depth: usize) -> Verdict {
        let mut retry = Retry::default();
        let mut verdict = Verdict::default();
        while !self.inlet.is_interrupted() {
            let (outcome, is_list) = self.attempt_or_list(entry, depth);
            if self.inlet.is_interrupted() {
                break;
            }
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
                verdict.is_given_up = true;
                // A disk or a share may come back.
                verdict.has_hope |= matches!(entry, Entry::Fifo(_))
                    || matches!(entry, Entry::File(path) if !path.exists());
                return verdict;
            }
            complaint
                .into_iter()
                .for_each(|text| self.inlet.complain(format!("{text}. Trying again")));
            self.inlet.sleep(retry.pause());
        }
        // A jump says nothing against the entry.
        Verdict {
            has_hope: true,
            ..verdict
        }
    }
}
