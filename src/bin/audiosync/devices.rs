//! `audiosync devices`

use std::fmt::Write;

use alsa::Direction;
use anyhow::Result;
use gstaudiosync::device::list;

pub fn run() -> Result<()> {
    let mut text = String::new();
    for (title, direction) in [
        ("Inputs, for --source and --mic", Direction::Capture),
        ("Outputs, for --device", Direction::Playback),
    ] {
        let devices = list::all(direction);
        let width = devices
            .iter()
            .map(|device| device.name.len())
            .max()
            .unwrap_or(0);
        writeln!(
            text,
            "{title}:{}",
            if devices.is_empty() { " none" } else { "" }
        )?;
        devices.iter().try_for_each(|device| {
            writeln!(text, "  {:width$}  {}", device.name, device.description)
        })?;
    }
    crate::print(text)
}
