//! Writes each CSV row as it comes.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use gst::prelude::*;
use indicatif::ProgressBar;

use crate::report::container::Kind;

/// Enough of a file to tell its kind.
const SAMPLE: u64 = 16 << 10;

fn is_recording(start: Vec<u8>) -> bool {
    let is_media = |(caps, probability): (gst::Caps, gst::TypeFindProbability)| {
        let kinds = ["audio/", "video/", "application/ogg", "application/x-id3"];
        let name = caps.structure(0).map_or("", |fields| fields.name());
        probability >= gst::TypeFindProbability::Likely
            && kinds.iter().any(|kind| name.starts_with(kind))
    };
    Kind::of(&start).is_some()
        || gst_base::type_find_helper_for_data(gst::Object::NONE, start).is_ok_and(is_media)
}

/// Catches `-o` before a list of recordings, which would overwrite the first of them.
pub fn ensure_not_audio(path: &Path) -> Result<()> {
    let mut start = Vec::new();
    let read = path.is_file()
        && File::open(path)
            .and_then(|file| file.take(SAMPLE).read_to_end(&mut start))
            .is_ok_and(|size| size > 0);
    ensure!(
        !(read && is_recording(start)),
        "{} is a recording, and the CSV would overwrite it; choose another name",
        path.display()
    );
    Ok(())
}

/// A file that is made with its first row, so that a failed run leaves an older one whole.
pub struct CsvFile {
    /// Whether each row is forced onto the disk: a live measurement cannot be repeated.
    durable: bool,
    path: PathBuf,
    file: Option<File>,
    length: u64,
}

impl CsvFile {
    fn append(&mut self, row: &[u8]) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            unopened => unopened.insert(File::create(&self.path)?),
        };
        if let Err(error) = file.write_all(row) {
            // Half a row on a full disk would read as a wrong value.
            let _ = file.set_len(self.length);
            return Err(error);
        }
        self.length += row.len() as u64;
        // A pipe or a device has nothing to force.
        if self.durable && file.metadata()?.is_file() {
            file.sync_data()
        } else {
            Ok(())
        }
    }
}

pub enum Destination {
    File(CsvFile),
    /// Above this bar.
    StandardOutput(ProgressBar),
    Nowhere,
}

impl Destination {
    pub fn file(path: &Path, durable: bool) -> Self {
        Self::File(CsvFile {
            durable,
            path: path.to_owned(),
            file: None,
            length: 0,
        })
    }

    fn write(&mut self, row: &[u8]) -> Result<()> {
        match self {
            Self::File(file) => file
                .append(row)
                .with_context(|| format!("cannot write to {}", file.path.display())),
            Self::StandardOutput(bar) => bar
                .suspend(|| io::stdout().write_all(row))
                .context("cannot write to standard output"),
            Self::Nowhere => Ok(()),
        }
    }
}

/// A sink that writes to `destination`, and to `copy` if there is one.
pub fn sink(mut destination: Destination, copy: Option<Arc<Mutex<Vec<u8>>>>) -> gst::Element {
    let write_row = move |sink: &gst_app::AppSink| {
        let row = sink
            .pull_sample()
            .ok()
            .and_then(|sample| sample.buffer_owned());
        let row = row
            .and_then(|row| row.into_mapped_buffer_readable().ok())
            .ok_or(gst::FlowError::Flushing)?;
        copy.iter()
            .for_each(|copy| copy.lock().unwrap().extend(row.as_slice()));
        destination
            .write(&row)
            .map(|()| gst::FlowSuccess::Ok)
            .map_err(|error| {
                gst::element_error!(sink, gst::ResourceError::Write, ("{error:#}"));
                gst::FlowError::Error
            })
    };
    let callbacks = gst_app::AppSinkCallbacks::builder()
        .new_sample(write_row)
        .build();
    gst_app::AppSink::builder()
        .sync(false)
        .async_(false)
        .callbacks(callbacks)
        .build()
        .upcast()
}
