//! Whole, unfinished and damaged files, as bytes.

use std::io::{Cursor, Read, Seek, Write};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const FRAMES: usize = 30_001;
/// Three channels of 24 bits, which makes the size odd.
const FRAME: usize = 9;
const SIZE: usize = FRAMES * FRAME;
const KINDS: [&str; 8] = [
    "RIFF", "RIFX", "RF64", "BW64", "riff", "FORM", "caff", ".snd",
];

/// Every byte is a letter, so that it looks like the name of a chunk wherever it is cut.
fn audio() -> Vec<u8> {
    (0..SIZE).map(|n| b'A' + (n % 23) as u8).collect()
}

fn chunk(magic: &str, name: &str, size: u64, body: &[u8]) -> Vec<u8> {
    let (size, alignment) = match magic {
        "riff" => (
            [&WAVE64_TAIL[..], &size.wrapping_add(24).to_le_bytes()].concat(),
            8,
        ),
        "caff" => (size.to_be_bytes().to_vec(), 1),
        "RIFX" | "FORM" => ((size as u32).to_be_bytes().to_vec(), 2),
        _ => ((size as u32).to_le_bytes().to_vec(), 2),
    };
    let mut bytes = [name.as_bytes(), &size, body].concat();
    bytes.resize(bytes.len().next_multiple_of(alignment), 0);
    bytes
}

const WAVE64_TAIL: &[u8; 12] = b"\x2e\x91\xcf\x11\xa5\xd6\x28\xdb\x04\xc1\x00\x00";
const FMT: &[u8] = b"\x01\0\x03\0\x80\xbb\0\0\x80\x97\x06\0\x09\0\x18\0";
const FMT_BIG: &[u8] = b"\0\x01\0\x03\0\0\xbb\x80\0\x06\x97\x80\0\x09\0\x18";
const DESC: &[u8] = b"\x40\xe7\x70\0\0\0\0\0lpcm\0\0\0\0\0\0\0\x09\0\0\0\x01\0\0\0\x03\0\0\0\x18";

/// A file at 48 kHz whose header states `size`, with a chunk of `trailer` bytes after the audio.
fn file(magic: &str, size: u64, trailer: usize) -> Vec<u8> {
    let whole = |name: &str, body: &[u8]| chunk(magic, name, body.len() as u64, body);
    let data = |name: &str, size: u64, fields: usize| {
        let body = [vec![0; fields], audio()].concat();
        chunk(magic, name, size + fields as u64, &body)
    };
    let mut chunks = match magic {
        ".snd" => {
            let words = [24, size as u32, 4, 48_000, 3].map(u32::to_be_bytes);
            return [b".snd", words.as_flattened(), &audio()].concat();
        }
        "caff" => vec![whole("desc", DESC), data("data", size, 4)],
        "FORM" => {
            let frames = (size as u32 / FRAME as u32).to_be_bytes();
            let comm = [
                b"\0\x03",
                &frames[..],
                b"\0\x18\x40\x0e\xbb\x80\0\0\0\0\0\0",
            ];
            vec![whole("COMM", &comm.concat()), data("SSND", size, 8)]
        }
        "RIFX" => vec![whole("fmt ", FMT_BIG), data("data", size, 0)],
        "RF64" | "BW64" => vec![whole("fmt ", FMT), data("data", u32::MAX.into(), 0)],
        _ => vec![whole("fmt ", FMT), data("data", size, 0)],
    };
    chunks.insert(1, whole("note", b"odd"));
    chunks.extend((trailer > 0).then(|| whole("peak", &vec![0x7f; trailer])));
    let chunks = chunks.concat();
    let total = (chunks.len() - SIZE) as u64 + size;
    let start = match magic {
        "caff" => b"caff\0\x01\0\0".to_vec(),
        "FORM" => chunk(magic, magic, total + 4, b"AIFF"),
        "riff" => chunk(
            magic,
            magic,
            total + 16,
            &[b"wave", &WAVE64_TAIL[..]].concat(),
        ),
        "RF64" | "BW64" => {
            let sizes = [total + 36, size, 0].map(u64::to_le_bytes);
            let riff = chunk(magic, magic, u32::MAX.into(), b"WAVE");
            [riff, whole("ds64", sizes.as_flattened())].concat()
        }
        _ => chunk(magic, magic, total + 4, b"WAVE"),
    };
    [start, chunks].concat()
}

struct Reading {
    header: Header,
    audio: Vec<u8>,
    ending: Ending,
}

fn read(mut input: Input) -> Result<Option<Reading>> {
    let Some(header) = Header::read(&mut input)? else {
        return Ok(None);
    };
    let mut payload = Payload::new(input, &header)?;
    let blocks = std::iter::repeat_with(|| payload.take(50_000).unwrap());
    let audio = blocks
        .take_while(|block| !block.is_empty())
        .flatten()
        .collect();
    Ok(Some(Reading {
        header,
        audio,
        ending: payload.ending(),
    }))
}

fn piped(bytes: &[u8]) -> Input {
    Input::stream(Cursor::new(bytes.to_vec()))
}

fn saved(bytes: &[u8]) -> Input {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    file.rewind().unwrap();
    Input::new(file).unwrap()
}

/// Padding is less than a frame, and is dropped with it.
fn is_all_audio(reading: &Reading) -> bool {
    reading.audio.len() / FRAME == FRAMES && reading.audio.starts_with(&audio())
}

#[test]
fn the_audio_is_read_whole_and_alone_whatever_size_is_stated() {
    let sizes = [SIZE as u64, 0, 900, 0x7fff_effc, 0x8000_0000, 0xffff_fff0];
    for (magic, size) in KINDS.iter().flat_map(|kind| sizes.map(|size| (kind, size))) {
        let long = if size == SIZE as u64 { 200_000 } else { 9000 };
        for trailer in [0, 11, long] {
            let bytes = file(magic, size, trailer);
            for input in [piped(&bytes), saved(&bytes)] {
                let reading = read(input).unwrap().unwrap();
                assert!(is_all_audio(&reading), "{magic} {size} {trailer}");
                assert_eq!(reading.ending, Ending::Whole, "{magic} {size} {trailer}");
            }
        }
    }
}

#[test]
fn a_file_that_is_cut_off_tells_both_sizes() {
    for magic in KINDS {
        let reading = read(piped(&file(magic, SIZE as u64, 0)[..100_000]));
        let reading = reading.unwrap().unwrap();
        let expected = Ending::Early {
            real: 100_000 - reading.header.start,
            stated: SIZE as u64,
        };
        assert_eq!(reading.ending, expected, "{magic}");
    }
}

#[test]
fn a_second_file_is_not_read_as_more_of_the_first() {
    for magic in KINDS {
        let reading = read(piped(&file(magic, SIZE as u64, 0).repeat(2)));
        let reading = reading.unwrap().unwrap();
        assert!(is_all_audio(&reading), "{magic}");
        assert_eq!(reading.ending, Ending::Joined, "{magic}");
    }
}

#[test]
fn a_size_that_wrapped_ends_the_audio_on_its_second_round() {
    let bytes = file("RIFF", SIZE as u64, 200_000);
    let (start, end) = bytes.split_at(SIZE / 2);
    let middle = std::io::repeat(0).take(1 << 32);
    let whole = Cursor::new(start.to_vec()).chain(middle);
    let mut input = Input::stream(whole.chain(Cursor::new(end.to_vec())));
    let header = Header::read(&mut input).unwrap().unwrap();
    let mut payload = Payload::new(input, &header).unwrap();
    let sizes = std::iter::repeat_with(|| payload.take(1 << 16).unwrap().len() as u64);
    let total: u64 = sizes.take_while(|&size| size > 0).sum();
    assert_eq!(total, (1 << 32) + SIZE as u64);
}

#[test]
fn a_chunk_without_its_padding_is_passed() {
    let mut bytes = file("RIFF", SIZE as u64, 0);
    let note = bytes.windows(4).position(|body| body == b"odd\0").unwrap();
    bytes.remove(note + 3);
    assert!(is_all_audio(&read(piped(&bytes)).unwrap().unwrap()));
}

fn names_a_fix(error: &anyhow::Error) -> bool {
    let text = error.to_string();
    ["; copy", "; convert", "; save"]
        .iter()
        .any(|fix| text.contains(fix))
}

proptest! {
    #![proptest_config(Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_damaged_header_is_refused_doubted_or_read_right(
        magic in prop::sample::select(&KINDS[..]),
        place: prop::sample::Index,
        byte in prop_oneof![Just(0), Just(0xff), any::<u8>()],
        open in prop::sample::select(&[piped as fn(&[u8]) -> Input, saved][..]),
    ) {
        let mut bytes = file(magic, SIZE as u64, 100);
        let sound = Header::read(&mut piped(&bytes)).unwrap().unwrap();
        bytes[place.index(sound.start as usize)] = byte;
        match read(open(&bytes)) {
            Err(error) => prop_assert!(names_a_fix(&error), "{error}"),
            Ok(Some(reading)) if reading.header.doubt.is_none() => {
                // The others state some things only once, so a wrong one cannot be noticed.
                if matches!(sound.kind, Kind::Wav(_) | Kind::Wave64)
                    && matches!(reading.header.coding, Coding::Plain(_))
                {
                    prop_assert_eq!(&reading.header.coding, &sound.coding);
                }
                if sound.kind != Kind::Au && reading.header.stated_size().is_some() {
                    prop_assert!(reading.audio.starts_with(&audio()[..SIZE - 4096]));
                }
            }
            Ok(_) => {}
        }
    }

    #[test]
    fn a_header_that_is_cut_off_or_scrambled_gives_an_error_or_no_more_than_is_there(
        magic in prop::sample::select(&KINDS[..]),
        damage in prop::collection::vec((4..140usize, prop_oneof![Just(0xff), any::<u8>()]), 0..30),
        length in 0..200usize,
        open in prop::sample::select(&[piped as fn(&[u8]) -> Input, saved][..]),
    ) {
        let mut bytes = file(magic, SIZE as u64, 0);
        damage.into_iter().for_each(|(place, byte)| bytes[place] = byte);
        match read(open(&bytes[..length])) {
            Err(error) => prop_assert!(names_a_fix(&error), "{error}"),
            Ok(reading) => prop_assert!(reading.is_none_or(|reading| reading.audio.len() < length)),
        }
    }
}
