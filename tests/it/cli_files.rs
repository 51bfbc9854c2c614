//! The files and pipes that `audiosync measure` reads, and the WAV that the program writes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::support::program::Scratch;
use crate::support::pulse_server::PulseServer;
use crate::support::{MS, assert_drifts, parse_rows};

/// The length of the header that `signal` writes for stereo.
const HEADER: usize = 44;
const BEYOND_LIMIT: i32 = 3;

struct Outcome {
    status: i32,
    out: String,
    err: String,
}

impl Outcome {
    /// A whole recording gives these rows and no complaint.
    #[track_caller]
    fn assert_whole(&self, rows: usize, drifts: &[Option<i64>], tolerance: i64) {
        assert!(
            self.status == 0 && !self.err.contains("audiosync:"),
            "{}",
            self.err
        );
        assert_drifts(&parse_rows(&self.out), rows, drifts, tolerance);
    }

    #[track_caller]
    fn assert_says(&self, status: i32, words: &str) {
        assert!(
            self.status == status && self.err.contains(words),
            "{}: {}",
            self.status,
            self.err
        );
    }
}

/// Runs a line of the shell, in which `audiosync` is the program and `ffmpeg` is quiet.
fn shell(scratch: &Scratch, line: &str) -> Outcome {
    // Shown only if the test fails.
    println!("{line}");
    let prelude =
        r#"audiosync() { "$0" "$@"; }; ffmpeg() { command ffmpeg -nostdin -v error -y "$@"; }"#;
    let output = Command::new("sh")
        .args([
            "-ec",
            &format!("{prelude}; {line}"),
            env!("CARGO_BIN_EXE_audiosync"),
        ])
        .current_dir(scratch.path(""))
        .output()
        .unwrap();
    Outcome {
        status: output.status.code().unwrap(),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    }
}

/// A folder with `a.wav`: 6.5 s of 24-bit stereo, with six measurable pulses that are 3 ms apart.
fn stereo() -> Scratch {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 6.5 --delays 0,3ms");
    scratch
}

const THREE_MS: [Option<i64>; 1] = [Some(3 * MS)];

fn keep_share(scratch: &Scratch, name: &str, share: f64) {
    let file = File::options()
        .write(true)
        .open(scratch.path(name))
        .unwrap();
    let length = file.metadata().unwrap().len();
    file.set_len((length as f64 * share) as u64).unwrap();
}

#[test]
fn every_uncompressed_container_keeps_the_channels_in_order() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 2.5 --delays 0,1ms,2ms,3ms,4ms,5ms,6ms,7ms");
    let drifts: Vec<_> = (1..8).map(|n| Some(n * MS)).collect();
    for make in [
        "sox a.wav -B -t wav b",
        "sox a.wav -B -b 16 -t wavpcm b",
        "sox a.wav -t caf b",
        "sox a.wav -t aifc b",
        "sox a.wav -t au b",
        "sox a.wav -t w64 b",
        "ffmpeg -i a.wav -c pcm_u8 -f wav b",
        "ffmpeg -i a.wav -c pcm_f64le -rf64 always -f wav b",
        "ffmpeg -i a.wav -c pcm_f32le -f w64 b",
        "ffmpeg -i a.wav -c pcm_f32le -f caf b",
        "ffmpeg -i a.wav -c pcm_s16le -f aiff b",
        "ffmpeg -i a.wav -c pcm_f32be -write_id3v2 1 -f aiff b",
    ] {
        shell(&scratch, &format!("{make}; audiosync measure b")).assert_whole(2, &drifts, 100);
    }
}

#[test]
fn samples_of_24_bits_in_four_bytes_are_read_wherever_they_lie() {
    let scratch = stereo();
    let packed = fs::read(scratch.path("a.wav")).unwrap();
    let mut header = packed[..HEADER].to_vec();
    header[28..32].copy_from_slice(&(48_000u32 * 8).to_le_bytes());
    header[32] = 8;
    // arecord's size for a recording of unknown length.
    header[40..].copy_from_slice(&0x8000_0000u32.to_le_bytes());
    type Store = fn(&[u8; 3]) -> [u8; 4];
    let ways: [Store; 3] = [
        |&[a, b, c]| [a, b, c, (c as i8 >> 7) as u8],
        |&[a, b, c]| [a, b, c, 0],
        |&[a, b, c]| [0, a, b, c],
    ];
    for store in ways {
        let samples = packed[HEADER..].as_chunks().0.iter().flat_map(store);
        let bytes: Vec<u8> = header.iter().copied().chain(samples).collect();
        fs::write(scratch.path("b.wav"), bytes).unwrap();
        // The pulses are at 0.8.
        shell(&scratch, "audiosync measure b.wav --peak-threshold 0.5")
            .assert_whole(6, &THREE_MS, 20);
    }
}

#[test]
fn a_dash_reads_a_pipe_or_a_redirected_file() {
    let scratch = stereo();
    for source in [
        "cat a.wav",
        "audiosync signal -o /dev/stdout --duration 6.5 --delays 0,3ms",
        "sox a.wav -t s24 - | sox -V1 -r 48000 -c 2 -t s24 - -t wav -",
        "sox a.wav -t s24 - | sox -V1 -r 48000 -c 2 -t s24 - -t aiff -",
        "sox a.wav -t s24 - | sox -V1 -r 48000 -c 2 -t s24 - -t flac -",
        "sox a.wav -t caf - | cat",
        "sox a.wav -t w64 - | cat",
        "ffmpeg -i a.wav -f wav -",
        "ffmpeg -i a.wav -rf64 always -f wav - 2>/dev/null",
        "ffmpeg -i a.wav -f caf -",
        "ffmpeg -i a.wav -f aiff -",
        "ffmpeg -i a.wav -f w64 -",
        "ffmpeg -i a.wav -c pcm_s16le -f avi -",
        "ffmpeg -i a.wav -c pcm_alaw -f wav -",
        "ffmpeg -i a.wav -c flac -f matroska -",
        "ffmpeg -i a.wav -c flac -f ogg -",
    ] {
        shell(
            &scratch,
            &format!("{source} | audiosync measure - --max-drift 4ms"),
        )
        .assert_whole(6, &THREE_MS, 1000);
    }
    shell(&scratch, "audiosync measure - <a.wav").assert_whole(6, &THREE_MS, 20);
    shell(
        &scratch,
        "ffmpeg -i a.wav -c pcm_s16le b.mov; audiosync measure - <b.mov",
    )
    .assert_whole(6, &THREE_MS, 20);
    shell(
        &scratch,
        "sox a.wav 0.wav remix 1; sox a.wav -t wav - remix 2 | audiosync measure 0.wav -",
    )
    .assert_whole(6, &THREE_MS, 20);
    shell(&scratch, "true | audiosync measure -").assert_says(1, "standard input is empty");
    shell(&scratch, "audiosync measure - - <a.wav").assert_says(1, "only one of the files");
}

#[test]
fn a_file_that_ends_before_its_stated_length_says_so_and_does_not_pass() {
    let scratch = stereo();
    // Noise spreads the bytes of a compressed file evenly over its time.
    scratch.sox("-R -n -r 48000 -c 2 noise.wav synth 6.5 whitenoise whitenoise vol 0.002");
    scratch.sox("-m a.wav noise.wav noisy.wav");
    for options in [
        "-f wav",
        "-rf64 always -f wav",
        "-c pcm_alaw -f wav",
        "-f w64",
        "-f aiff",
        "-f caf",
        "-f au",
        "-f flac",
        "-f wv",
        "-b:a 320k -f mp3",
        "-c pcm_s16le -movflags faststart -f mov",
        "-b:a 320k -movflags faststart -f mp4",
        "-c flac -f matroska",
        "-c pcm_s16le -f avi",
    ] {
        let make = format!("ffmpeg -i noisy.wav {options} b");
        shell(
            &scratch,
            &format!("{make}; audiosync measure b --max-drift 4ms"),
        )
        .assert_whole(6, &THREE_MS, 50_000);
        keep_share(&scratch, "b", 0.7);
        let plain = shell(&scratch, "audiosync measure b");
        plain.assert_says(0, "audiosync: b ends after 4.");
        plain.assert_says(0, "but states a length of 6.5");
        assert_drifts(&parse_rows(&plain.out), 4, &THREE_MS, 50_000);
        let judged = shell(&scratch, "audiosync measure b --max-drift 4ms --json");
        judged.assert_says(BEYOND_LIMIT, "FAIL: b ends after 4.");
        let json: serde_json::Value = serde_json::from_str(&judged.out).unwrap();
        assert!(json["pass"] == false && !judged.err.contains("PASS"));
    }
    for name in ["noisy.wav", "b.flac"] {
        let line = format!(
            "sox noisy.wav b.flac; head -c -9 {name} | audiosync measure - --max-drift 4ms"
        );
        shell(&scratch, &line).assert_says(BEYOND_LIMIT, "standard input ends after 6.4");
    }
}

#[test]
fn an_estimated_length_or_that_of_a_longer_picture_raises_no_alarm() {
    let scratch = stereo();
    // The small packets of a silent start make the estimate far too long.
    scratch.sox("-R -n -r 48000 -c 2 noise.wav synth 3.5 whitenoise whitenoise vol 0.002 pad 3");
    scratch.sox("-m a.wav noise.wav noisy.wav");
    let picture =
        "-f lavfi -i color=size=32x32:duration=20 -c:v mjpeg -c:a pcm_s16le -af asetnsamples=960";
    for options in [
        "-q:a 0 -write_xing 0 -f mp3".to_owned(),
        "-q:a 5 -f adts".to_owned(),
        format!("{picture} -f mov"),
        format!("{picture} -f matroska"),
        format!("{picture} -f avi"),
    ] {
        let make = format!("ffmpeg -i noisy.wav {options} b");
        shell(
            &scratch,
            &format!("{make}; audiosync measure b --max-drift 4ms"),
        )
        .assert_whole(6, &THREE_MS, 50_000);
    }
}

#[test]
fn a_mono_file_that_is_shorter_than_the_others_is_named() {
    let scratch = stereo();
    scratch.sox("a.wav 0.wav remix 1 trim 0 3.5");
    scratch.sox("a.wav 1.flac remix 2");
    let words = "audiosync: 0.wav ends after 3.500 s, but 1.flac lasts 6.500 s";
    shell(&scratch, "audiosync measure 0.wav 1.flac").assert_says(0, words);
    shell(&scratch, "audiosync measure 0.wav 1.flac --max-drift 4ms")
        .assert_says(BEYOND_LIMIT, words);
}

#[test]
fn a_second_recording_in_a_pipe_is_not_passed_unmeasured() {
    shell(
        &stereo(),
        "cat a.wav a.wav | audiosync measure - --max-drift 4ms",
    )
    .assert_says(BEYOND_LIMIT, "a second recording after 6.500 s");
}

#[test]
fn a_file_is_read_past_4_gb() {
    const RATE: u64 = 48_000;
    /// Eight bytes a sample leave the fewest samples to analyse.
    const FRAME: u64 = 16;
    const SECONDS: u64 = 5600;
    let scratch = stereo();
    shell(&scratch, "ffmpeg -i a.wav -c pcm_f64le -f f64le end.raw");
    let end = fs::read(scratch.path("end.raw")).unwrap();
    let silence = SECONDS * RATE * FRAME;
    let size = silence + end.len() as u64;
    let fmt = b"fmt \x10\0\0\0\x03\0\x02\0\x80\xbb\0\0\0\xb8\x0b\0\x10\0\x40\0data";
    let ds64 = [size + 72, size, size / FRAME]
        .map(u64::to_le_bytes)
        .concat();
    let wrapped = |size: u64| (size as u32).to_le_bytes();
    let headers: [&[&[u8]]; 2] = [
        &[
            b"RF64\xff\xff\xff\xffWAVEds64\x1c\0\0\0",
            &ds64,
            &[0; 4],
            fmt,
            &[0xff; 4],
        ],
        &[b"RIFF", &wrapped(size + 36), b"WAVE", fmt, &wrapped(size)],
    ];
    for header in headers.map(<[_]>::concat) {
        let file = File::create(scratch.path("big.wav")).unwrap();
        file.write_all_at(&header, 0).unwrap();
        file.write_all_at(&end, header.len() as u64 + silence)
            .unwrap();
        let rows = parse_rows(&scratch.succeed("measure big.wav --max-drift 4ms").0);
        assert_drifts(&rows, 7, &THREE_MS, 20);
        assert_eq!(rows[0][0].unwrap() / MS, SECONDS as i64 * 1000);
    }
}

#[test]
fn a_damaged_header_is_named() {
    let scratch = stereo();
    let sound = fs::read(scratch.path("a.wav")).unwrap();
    for (place, byte, status, words) in [
        (
            22,
            0,
            1,
            "b.wav: its header is damaged: it states 0 channels; copy",
        ),
        (
            22,
            3,
            1,
            "3 channels of 24 bits do not make frames of 6 bytes",
        ),
        (36, b'x', 1, "it has no 'data' chunk"),
        (
            25,
            0xac,
            0,
            "b.wav may be damaged: its header states 44160 Hz",
        ),
    ] {
        let mut bytes = sound.clone();
        bytes[place] = byte;
        fs::write(scratch.path("b.wav"), bytes).unwrap();
        shell(&scratch, "audiosync measure b.wav").assert_says(status, words);
    }
}

#[test]
fn the_csv_overwrites_no_kind_of_recording() {
    let scratch = stereo();
    for name in [
        "b.caf", "b.w64", "b.aiff", "b.au", "b.flac", "b.ogg", "b.mp3", "b.m4a", "b.mkv",
    ] {
        shell(
            &scratch,
            &format!("ffmpeg -i a.wav {name}; audiosync measure -o {name} a.wav"),
        )
        .assert_says(1, &format!("{name} is a recording"));
    }
    shell(&scratch, "audiosync measure - -o a.wav <a.wav")
        .assert_says(1, "would overwrite standard input");
    let twice = "audiosync measure a.wav -o b.csv; audiosync measure a.wav -o b.csv; cat b.csv";
    shell(&scratch, twice).assert_whole(6, &THREE_MS, 20);
}

#[test]
fn a_signal_that_cannot_be_stored_is_refused_before_it_is_written() {
    let scratch = Scratch::new();
    scratch.fail("signal -o a.wav --duration 10000h", "the limit is 1.00 TB");
    // Just under the limit. The shell's own limit guards a disk that has so much room.
    let line = "trap '' XFSZ; ulimit -f 100; audiosync signal -o a.wav --duration 1900h";
    let free = rustix::fs::statvfs(scratch.path("")).unwrap();
    let has_room = free.f_bavail * free.f_frsize >= 1900 * 3600 * 48_000 * 3;
    let words = if has_room {
        "too large"
    } else {
        "a.wav needs 984.96 GB, and its disk has"
    };
    shell(&scratch, line).assert_says(1, words);
    assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), 0);
}

#[test]
fn a_live_recording_that_fills_the_disk_stays_whole_as_far_as_it_came() {
    let scratch = Scratch::new();
    let server = PulseServer::start();
    let _player = server.play_pulses();
    let record = |flags: &str| {
        // A limit on the size of files stands for the full disk: 3.3 s of this audio.
        let line = format!(
            "trap '' XFSZ; ulimit -f 5000; exec \"$0\" measure --source wire.monitor --save-wav a.wav {flags}"
        );
        let mut command = Command::new("sh");
        command.args(["-c", &line, env!("CARGO_BIN_EXE_audiosync")]);
        let output = server
            .client(command.current_dir(scratch.path("")))
            .output();
        String::from_utf8(output.unwrap().stderr).unwrap()
    };
    let refusal = record("--duration 1000h");
    assert!(refusal.contains("the limit is 1.00 TB"), "{refusal}");
    let failure = record("");
    assert!(
        failure.contains("cannot write a.wav: File too large"),
        "{failure}"
    );
    let (csv, summary) = scratch.succeed("measure a.wav");
    assert!(csv.contains(",15000") || csv.contains(",14999"), "{csv}");
    assert!(!summary.contains("ends after"), "{summary}");
}
