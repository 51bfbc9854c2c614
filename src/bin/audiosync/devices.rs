//! `audiosync devices`

use std::fmt::Write;

use alsa::Direction;
use anyhow::Result;
use gstaudiosync::device::alsa::Chain;
use gstaudiosync::device::list::{self, Entry, Way};

fn timing(way: Way) -> &'static str {
    match way {
        Way::PipeWire | Way::Alsa(Chain::Card) => "exact",
        Way::Alsa(Chain::Shared) => "exact, shared",
        Way::Served | Way::Alsa(Chain::Converting) => "about 1 ms off",
        Way::Alsa(Chain::Other) | Way::Busy => "timing unknown",
    }
}

pub fn run() -> Result<()> {
    let mut text = String::new();
    for (title, direction) in [
        ("Inputs, for --source and --mic", Direction::Capture),
        ("Outputs, for --device, best first", Direction::Playback),
    ] {
        let entries = list::all(direction).into_iter();
        let (busy, free): (Vec<Entry>, Vec<Entry>) =
            entries.partition(|entry| entry.way == Way::Busy);
        let width = free.iter().map(|entry| entry.name.len()).max();
        writeln!(text, "{title}:{}", width.map_or(" none", |_| ""))?;
        for entry in free {
            write!(text, "  {:1$}  ", entry.name, width.unwrap_or(0))?;
            if direction == Direction::Playback {
                write!(text, "{:16}", timing(entry.way))?;
            }
            writeln!(text, "{}", entry.description)?;
        }
        if !busy.is_empty() {
            let names = Vec::from_iter(busy.into_iter().map(|entry| entry.name));
            writeln!(text, "  In use by another program: {}", names.join("  "))?;
        }
    }
    crate::print(text)
}
