//! What a playlist is made of: files, folders, URLs, and M3U and PLS lists of those.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::raw::SampleFormat;
use crate::system::text;

const MAX_ENTRIES: usize = 500_000;
/// Of folders in folders, and lists in lists.
const MAX_DEPTH: usize = 16;
pub const MAX_LIST_SIZE: u64 = 64 << 20;
const LISTS: [&str; 3] = ["m3u", "m3u8", "pls"];
/// In a folder, only these are taken for music.
const AUDIO: [&str; 24] = [
    "aac", "ac3", "aif", "aifc", "aiff", "ape", "au", "caf", "dsf", "flac", "m4a", "m4b", "mka",
    "mp2", "mp3", "mp4", "mpc", "oga", "ogg", "opus", "wav", "webm", "wma", "wv",
];

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    File(PathBuf),
    Url(String),
    /// Whatever is written to it, which can be read only once.
    Fifo(PathBuf),
    /// The same. With a format it is raw PCM, whatever it looks like.
    StandardInput(Option<SampleFormat>),
}

impl std::fmt::Display for Entry {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::File(path) | Self::Fifo(path) => path.display().fmt(out),
            Self::Url(url) => url.fmt(out),
            Self::StandardInput(_) => "standard input".fmt(out),
        }
    }
}

fn has_ending(path: &Path, endings: &[&str]) -> bool {
    let ending = path.extension().unwrap_or_default();
    endings.iter().any(|own| ending.eq_ignore_ascii_case(own))
}

pub fn is_list(url: &str) -> bool {
    has_ending(
        Path::new(url.split(['?', '#']).next().unwrap_or(url)),
        &LISTS,
    )
}

/// The places that an M3U or a PLS names, in order. `None` for HLS, which is one stream.
pub fn read_list(bytes: &[u8]) -> Option<Vec<String>> {
    let text = text::decode(bytes);
    let lines = || {
        text.split(['\n', '\r'])
            .map(str::trim)
            .filter(|line| !line.is_empty())
    };
    if lines().any(|line| line.starts_with("#EXT-X-")) {
        return None;
    }
    if !lines().any(|line| line.eq_ignore_ascii_case("[playlist]")) {
        return Some(
            lines()
                .filter(|line| !line.starts_with('#'))
                .map(String::from)
                .collect(),
        );
    }
    let numbered = |line: &str| {
        let (key, place) = line.split_once('=')?;
        let number: u64 = key
            .trim()
            .to_lowercase()
            .strip_prefix("file")?
            .parse()
            .ok()?;
        Some((number, place.trim().to_owned())).filter(|(_, place)| !place.is_empty())
    };
    let mut places = Vec::from_iter(lines().filter_map(numbered));
    places.sort_by_key(|(number, _)| *number);
    Some(places.into_iter().map(|(_, place)| place).collect())
}

/// As people count, so that track 2 comes before track 10.
fn counting_order(path: &Path) -> Vec<u8> {
    const DIGITS: usize = 20;
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    let runs = name
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let padded = |run: &[u8]| {
        let zeros = DIGITS.saturating_sub(run.len()) * usize::from(run[0].is_ascii_digit());
        [&vec![b'0'; zeros], run].concat()
    };
    runs.flat_map(padded).collect()
}

struct Search<'a> {
    entries: &'a mut Vec<Entry>,
    /// The folders and lists that it is inside of. A link may lead back to one.
    within: Vec<PathBuf>,
}

impl Search<'_> {
    fn push(&mut self, entry: Entry) -> Result<()> {
        ensure!(
            self.entries.len() < MAX_ENTRIES,
            "there are more than {MAX_ENTRIES} tracks"
        );
        self.entries.push(entry);
        Ok(())
    }

    /// `place` is as a list or the command line has it, and counts from `folder`.
    fn add_place(&mut self, place: &str, folder: &Path) -> Result<()> {
        let path = folder.join(place);
        if path.exists() {
            return self.add_path(path);
        }
        match gst::glib::filename_from_uri(place) {
            Ok((path, _)) => self.add_path(path),
            Err(_) if place.contains("://") => self.push(Entry::Url(place.to_owned())),
            // A list that was made on Windows.
            Err(_) if !self.within.is_empty() => {
                self.add_path(folder.join(place.replace('\\', "/")))
            }
            Err(_) => self.add_path(path),
        }
    }

    fn add_path(&mut self, path: PathBuf) -> Result<()> {
        let cannot_read = || format!("cannot read {}", path.display());
        let kind = match path.metadata() {
            Ok(file) => file.file_type(),
            // One missing track of a list is skipped in its turn.
            Err(_) if !self.within.is_empty() => return self.push(Entry::File(path)),
            Err(why) => return Err(why).with_context(cannot_read),
        };
        if kind.is_fifo() || kind.is_socket() || kind.is_char_device() {
            return self.push(Entry::Fifo(path));
        }
        if !kind.is_dir() && !has_ending(&path, &LISTS) {
            return self.push(Entry::File(path));
        }
        let real = path.canonicalize().with_context(cannot_read)?;
        if self.within.contains(&real) {
            return Ok(());
        }
        ensure!(
            self.within.len() < MAX_DEPTH,
            "{} lies more than {MAX_DEPTH} folders or lists deep",
            path.display()
        );
        self.within.push(real);
        match kind.is_dir() {
            true => self.add_folder(&path),
            false => self.add_list(&path),
        }
        .with_context(cannot_read)?;
        self.within.pop();
        Ok(())
    }

    fn add_folder(&mut self, folder: &Path) -> Result<()> {
        let children = match folder.read_dir() {
            // Such as lost+found.
            Err(_) if self.within.len() > 1 => return Ok(()),
            children => children?,
        };
        let is_hidden = |path: &Path| {
            path.file_name()
                .is_some_and(|own| own.as_encoded_bytes().starts_with(b"."))
        };
        let is_wanted =
            |path: &PathBuf| !is_hidden(path) && (path.is_dir() || has_ending(path, &AUDIO));
        let mut paths = Vec::from_iter(children.flatten().map(|own| own.path()).filter(is_wanted));
        paths.sort_by_cached_key(|path| (counting_order(path), path.clone()));
        paths.into_iter().try_for_each(|path| self.add_path(path))
    }

    fn add_list(&mut self, list: &Path) -> Result<()> {
        let Some(places) = read_list(&text::read_limited(list, MAX_LIST_SIZE)?) else {
            return self.push(Entry::File(list.to_owned()));
        };
        ensure!(
            !places.iter().any(|place| place.contains('\0')),
            "it is not a list in text"
        );
        let folder = list.parent().unwrap_or(Path::new(""));
        places
            .iter()
            .try_for_each(|place| self.add_place(place, folder))
    }
}

/// Adds what an argument of the command stands for.
pub fn add(argument: &str, entries: &mut Vec<Entry>) -> Result<()> {
    let before = entries.len();
    let within = Vec::new();
    Search { entries, within }.add_place(argument, Path::new(""))?;
    ensure!(entries.len() > before, "there is no music in {argument}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(folder: &Path, argument: &str) -> Vec<String> {
        let mut entries = Vec::new();
        add(folder.join(argument).to_str().unwrap(), &mut entries).unwrap();
        let prefix = format!("{}/", folder.display());
        Vec::from_iter(
            entries
                .iter()
                .map(|own| own.to_string().replace(&prefix, "")),
        )
    }

    #[test]
    fn a_folder_gives_its_music_in_counting_order_and_a_loop_ends() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name);
        std::fs::create_dir_all(at("a/CD 1")).unwrap();
        for name in [
            "10 b.MP3",
            "2 c.flac",
            "cover.jpg",
            "._2 c.flac",
            "all.m3u",
            "CD 1/1.ogg",
        ] {
            std::fs::write(at("a").join(name), "").unwrap();
        }
        std::os::unix::fs::symlink(at("a"), at("a/again")).unwrap();
        assert_eq!(
            found(folder.path(), "a"),
            ["a/2 c.flac", "a/10 b.MP3", "a/CD 1/1.ogg"]
        );
    }

    #[test]
    fn lists_are_read_however_they_were_saved() {
        let folder = tempfile::tempdir().unwrap();
        let m3u = "#EXTM3U\r\n#EXTINF:1,x\r\nd\\é.mp3\r\n\r\n http://h/a?b=c \r\nlist.m3u";
        let pls = "[Playlist]\nFile10=http://h/a?b=c\nTitle2=x\nfile2 = d/é.mp3\n";
        for (name, text) in [("list.m3u", m3u), ("list.pls", pls)] {
            let latin = text.chars().map(|c| c as u8).collect();
            let wide = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            for bytes in [format!("\u{feff}{text}").into_bytes(), latin, wide] {
                std::fs::write(folder.path().join(name), bytes).unwrap();
                assert_eq!(found(folder.path(), name), ["d/é.mp3", "http://h/a?b=c"]);
            }
        }
        assert_eq!(read_list(b"#EXTM3U\n#EXT-X-VERSION:3\na.ts"), None);
    }
}
