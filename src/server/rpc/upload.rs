//! Audio that a controller sends: an announcement, or the recording of a walk.

use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex, TryLockError};

use anyhow::{Context, Result, anyhow, bail};
use tempfile::NamedTempFile;

use crate::calibration::walk;
use crate::dsp::converter::Converter;
use crate::dsp::sane;
use crate::report::clip::{self, Taker};
use crate::report::memo;
use crate::server::control::Command;
use crate::server::house::House;
use crate::stream::CHANNELS;

pub const MAX_ANNOUNCEMENT: usize = 16 << 20;
pub const MAX_RECORDING: usize = 128 << 20;

/// Decoding takes a core and some memory, so there is one at a time.
static DECODING: Mutex<()> = Mutex::new(());

/// It is converted as it comes, since a small file can hold a great deal at a high rate.
struct Stereo {
    channels: usize,
    converter: Converter,
    samples: Vec<f32>,
}

impl Taker for Stereo {
    const MAX_MINUTES: u64 = 2;

    fn take(&mut self, samples: &[f32]) {
        let pair = |frame: &[f32]| match *frame {
            [left, right] => [left, right],
            _ => [frame.iter().sum::<f32>() / frame.len() as f32; CHANNELS],
        };
        let pairs = samples.chunks(self.channels).flat_map(pair).map(sane);
        let converted = self
            .converter
            .convert(&Vec::from_iter(pairs.map(f64::from)));
        self.samples
            .extend(converted.into_iter().map(|own| own as f32));
    }
}

pub fn new_file() -> Result<NamedTempFile> {
    NamedTempFile::with_prefix("audiosync-").context("the server cannot make a temporary file")
}

/// The controller knows nothing of the temporary file, so errors do not name it.
fn decode<T>(path: &Path, read: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let turn = DECODING.try_lock();
    if matches!(turn, Err(TryLockError::WouldBlock)) {
        bail!("the server is reading another upload; try again in a moment");
    }
    read(path)
        .map_err(|why| anyhow!(format!("{why:#}").replace(&path.display().to_string(), "the file")))
}

/// Stereo at `rate`, from the bytes of a file.
pub fn announcement(bytes: &[u8], rate: u32) -> Result<Arc<[f32]>> {
    anyhow::ensure!(
        bytes.len() <= MAX_ANNOUNCEMENT,
        "an announcement has at most {} MiB",
        MAX_ANNOUNCEMENT >> 20
    );
    let mut file = new_file()?;
    file.write_all(bytes)
        .context("the server cannot write a temporary file")?;
    decode(file.path(), |path| {
        let make = move |own_rate: u32, channels| Stereo {
            channels,
            converter: Converter::new(CHANNELS, f64::from(own_rate) / f64::from(rate)),
            samples: Vec::new(),
        };
        let mut stereo = clip::read(path, make)?.context("the file holds no audio")?;
        (stereo.samples).extend(stereo.converter.finish().into_iter().map(|own| own as f32));
        Ok(stereo.samples.into())
    })
}

/// Aligns the speakers by the recording of a walk. Returns what to tell the user.
pub fn place_by(house: &House, recording: &Path) -> Result<String> {
    let calls = decode(recording, memo::calls)?;
    let marks = house.coordinator().records().marks();
    let placing = walk::place(&calls, &marks)?;
    let verdict = memo::verdict(&placing);
    house.execute(Command::Place(placing), None)?;
    let problem = house.coordinator().roster().problem;
    Ok(problem.map_or(verdict.clone(), |problem| format!("{verdict} {problem}.")))
}
