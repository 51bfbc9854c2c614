//! What `serve` plays: files, lists, pipes, programs, connections and stations.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use gst::prelude::*;

use crate::support::pipewire_server::PipeWireServer;
use crate::support::program::{Scratch, free_port};
use crate::support::{Child, launch, wait_until};

/// A server, and a speaker that keeps all that it is given.
struct House {
    scratch: Scratch,
    server: Option<Child>,
    speaker: gst::Pipeline,
    port: u16,
    /// The left channel, in steps of 16 bits and without its silences.
    heard: Vec<f32>,
    rate: i32,
}

impl Drop for House {
    fn drop(&mut self) {
        self.speaker.set_state(gst::State::Null).unwrap();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}

impl House {
    fn new() -> Self {
        let port = free_port();
        let speaker = launch(&format!(
            "lighthousesrc port={port} ! audio/x-raw,format=F32LE ! appsink name=out sync=false"
        ));
        speaker.set_state(gst::State::Playing).unwrap();
        Self {
            scratch: Scratch::new(),
            server: None,
            speaker,
            port,
            heard: Vec::new(),
            rate: 0,
        }
    }

    /// `{}` stands for the scratch folder.
    fn command(&self, sources: &str) -> std::process::Command {
        let sources = sources.replace("{}", self.scratch.path("").to_str().unwrap());
        let mut command = self.scratch.command(&format!(
            "serve {sources} --latency 2s --port {}",
            self.port
        ));
        command.env("no_proxy", "127.0.0.1").stdin(Stdio::piped());
        command.stderr(std::fs::File::create(self.scratch.path("log")).unwrap());
        command
    }

    fn start(&mut self, command: &mut std::process::Command) {
        self.server = Some(Child(command.spawn().unwrap()));
        self.wait_for_line("has joined");
    }

    fn serve(&mut self, sources: &str) {
        self.start(&mut self.command(sources));
    }

    fn log(&self) -> String {
        self.scratch.read("log")
    }

    fn wait_for_line(&self, words: &str) {
        wait_until(words, || self.log().contains(words));
    }

    fn listen(&mut self) {
        let out: gst_app::AppSink = self.speaker.by_name("out").unwrap().downcast().unwrap();
        while let Some(sample) = out.try_pull_sample(gst::ClockTime::ZERO) {
            self.rate = sample
                .caps()
                .unwrap()
                .structure(0)
                .unwrap()
                .get("rate")
                .unwrap();
            let bytes = sample.buffer().unwrap().map_readable().unwrap();
            let left = bytes
                .as_chunks()
                .0
                .iter()
                .step_by(2)
                .map(|own| f32::from_ne_bytes(*own) * 32_768.0);
            self.heard.extend(left.filter(|&own| own != 0.0));
        }
    }

    /// Waits until at least so many frames have been near `level`.
    #[track_caller]
    fn wait_for_level(&mut self, level: i16, frames: usize) {
        wait_until(&format!("{level} is heard"), || {
            self.listen();
            self.heard
                .iter()
                .filter(|&own| (own - f32::from(level)).abs() < 3.0)
                .count()
                >= frames
        });
    }

    fn ends_well(&mut self) -> bool {
        let is_well = self.server.as_mut().unwrap().ends_well();
        self.listen();
        is_well
    }

    /// The levels that have lasted, in their order.
    fn levels(&self) -> Vec<i32> {
        let hundreds = |own: &f32| (own / 100.0).round() as i32 * 100;
        let runs = self
            .heard
            .chunk_by(|a, b| hundreds(a) == hundreds(b))
            .filter(|run| run.len() > 2000);
        let mut levels = Vec::from_iter(runs.map(|run| hundreds(&run[0])));
        levels.dedup();
        levels
    }

    fn write_track(&self, name: &str, level: i16, rate: u32) {
        std::fs::write(
            self.scratch.path("track.raw"),
            steady(level, rate as usize / 2),
        )
        .unwrap();
        self.scratch
            .sox(&format!("-t s16 -r {rate} -c 2 track.raw {name}"));
    }
}

fn steady(level: i16, frames: usize) -> Vec<u8> {
    level.to_le_bytes().repeat(2 * frames)
}

fn free_tcp_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

fn web_server_by(mut answer: impl FnMut(&str) -> Vec<u8> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut request = [0; 4096];
            let _ = client.read(&mut request);
            let _ = client.write_all(&answer(&String::from_utf8_lossy(&request)));
        }
    });
    url
}

/// Gives each request the next of `answers`, and any later one the last.
fn web_server(answers: Vec<Vec<u8>>) -> String {
    let last = answers[answers.len() - 1].clone();
    let mut answers = answers.into_iter();
    web_server_by(move |_| answers.next().unwrap_or_else(|| last.clone()))
}

#[test]
fn folders_and_lists_play_in_order_and_a_low_first_rate_is_not_the_streams() {
    let mut house = House::new();
    std::fs::create_dir(house.scratch.path("album")).unwrap();
    house.write_track("album/2.wav", 1000, 22_050);
    house.write_track("album/10.flac", 2000, 44_100);
    house.write_track("b.wav", 3000, 96_000);
    std::fs::write(house.scratch.path("album/cover.jpg"), "").unwrap();
    std::fs::write(house.scratch.path("list.m3u"), "gone.mp3\nb.wav\n").unwrap();
    house.serve("album list.m3u");
    assert!(!house.ends_well() && house.log().contains("cannot play gone.mp3"));
    assert_eq!(
        (house.levels(), house.rate),
        (vec![1000, 2000, 3000], 48_000)
    );
}

#[test]
fn ffmpegs_mp3s_lose_their_padding_and_tell_their_titles() {
    let mut house = House::new();
    house.write_track("a.wav", 9000, 44_100);
    house
        .scratch
        .ffmpeg("-i a.wav -metadata title=Tune\x1b -metadata artist=Band a.mp3");
    house.serve("a.mp3 a.mp3 a.mp3");
    assert!(house.ends_well() && house.log().contains("Playing Band - Tune \n"));
    assert_eq!(house.heard.len(), 3 * 22_050);
    assert!(house.heard[500..65_000].iter().all(|&own| own > 4000.0));
}

#[test]
fn standard_input_may_be_a_file_or_raw() {
    for (source, name) in [
        ("-", "a.flac"),
        ("-", "a.wav"),
        ("-", "a.s16"),
        ("stdin://?sampleformat=48000:32:2", "a.s32"),
    ] {
        let mut house = House::new();
        house.write_track(name, 1000, 48_000);
        let file = std::fs::File::open(house.scratch.path(name)).unwrap();
        house.start(house.command(source).stdin(file));
        assert!(house.ends_well());
        assert!(
            house.heard == [1000.0; 24_000],
            "{name}: {}",
            house.heard.len()
        );
    }
}

#[test]
fn a_fifo_is_opened_once_and_takes_one_writer_after_another() {
    let mut house = House::new();
    house.serve("pipe://{}/fifo?sampleformat=44100:16:2");
    let fifo = house.scratch.path("fifo");
    for level in [1000, 2000, 3000] {
        // Half a frame is left over.
        let mut pipe = std::fs::File::options().write(true).open(&fifo).unwrap();
        pipe.write_all(&steady(level, 22_050)[..88_197]).unwrap();
        drop(pipe);
        house.wait_for_level(level, 20_000);
        std::fs::remove_file(&fifo).unwrap();
        wait_until("it is made again", || fifo.exists());
    }
    assert_eq!(
        (house.levels(), house.rate),
        (vec![1000, 2000, 3000], 44_100)
    );

    house.write_track("a.wav", 4000, 48_000);
    house.server = None;
    let wav = std::fs::read(house.scratch.path("a.wav")).unwrap();
    let writer = std::thread::spawn(move || std::fs::write(fifo, wav));
    house.serve("fifo");
    house.wait_for_level(4000, 23_000);
    writer.join().unwrap().unwrap();
}

#[test]
fn a_silent_connection_gives_way_and_the_first_source_with_sound_plays() {
    let mut house = House::new();
    let port = free_tcp_port();
    house.write_track("a.wav", 1000, 48_000);
    house.serve(&format!("tcp://127.0.0.1:{port}?name=phone a.wav --repeat"));
    house.wait_for_level(1000, 10_000);
    let _writers = [2000, 3000].map(|level| {
        let mut writer = TcpStream::connect(("127.0.0.1", port)).unwrap();
        writer.write_all(&steady(level, 48_000)).unwrap();
        house.wait_for_level(level, 20_000);
        writer
    });
    wait_until("the playlist is back", || {
        house.listen();
        house.levels().last() == Some(&1000)
    });
    assert!(
        house.levels().starts_with(&[1000, 2000]) && house.log().contains("Playing from 'phone'")
    );
}

#[test]
fn a_program_is_restarted_and_gets_its_words_as_they_are() {
    let mut house = House::new();
    std::fs::write(house.scratch.path("$a b;"), steady(1000, 10_000)).unwrap();
    house.serve("process:///cat?params='$a%20b;'");
    house.wait_for_level(1000, 25_000);
    assert_eq!(house.log().matches("cat has ended").count(), 1);
}

#[test]
fn a_station_comes_back_after_a_refusal_and_tells_its_titles() {
    let mut house = House::new();
    let on_air = |level: i16, title: &str| {
        house.write_track("a.wav", level, 48_000);
        house
            .scratch
            .ffmpeg("-stream_loop 3 -i a.wav -b:a 128k -write_xing 0 -id3v2_version 0 a.mp3");
        let mut answer =
            b"HTTP/1.0 200 OK\r\nContent-Type: audio/mpeg\r\nicy-metaint: 8000\r\n\r\n".to_vec();
        for part in std::fs::read(house.scratch.path("a.mp3"))
            .unwrap()
            .chunks_exact(8000)
        {
            answer.extend(
                [
                    part,
                    &[2],
                    format!("{:\0<32}", format!("StreamTitle='{title}';")).as_bytes(),
                ]
                .concat(),
            );
        }
        answer
    };
    let busy = b"HTTP/1.0 503 Busy\r\n\r\n".to_vec();
    let station = web_server(vec![
        busy.clone(),
        on_air(4000, "One"),
        busy,
        on_air(8000, "Two"),
    ]);
    let list = web_server(vec![
        format!("HTTP/1.0 200 OK\r\n\r\n[playlist]\nFile1={station}/live\n").into_bytes(),
    ]);
    house.serve(&format!("{list}/radio.pls"));
    wait_until("the second stretch is heard", || {
        house.listen();
        house.heard.iter().filter(|&&own| own > 7000.0).count() > 20_000
    });
    assert!(
        ["Playing One", "Playing Two", "503"]
            .iter()
            .all(|words| house.log().contains(words))
    );

    let gone = web_server(vec![b"HTTP/1.0 404 Not Found\r\n\r\n".to_vec()]);
    let output = House::new()
        .command(&gone)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("404"));
}

#[test]
fn a_station_is_not_given_up_whichever_way_its_server_fails() {
    let mut house = House::new();
    let answer =
        |head: &str, body: &[u8]| [format!("HTTP/1.0 {head}\r\n\r\n").as_bytes(), body].concat();
    let on_air = |level: i16, headers: &str| {
        house.write_track("a.wav", level, 48_000);
        house
            .scratch
            .ffmpeg("-stream_loop 3 -i a.wav -write_xing 0 a.mp3");
        let music = std::fs::read(house.scratch.path("a.mp3")).unwrap();
        answer(&format!("200 OK\r\nicy-name: x{headers}"), &music)
    };
    let gone = answer("404 Not Found", b"");
    let mut answers = vec![Vec::new(), answer("200 OK", b"")];
    answers.push(on_air(4000, "\r\nContent-Length: 1073741824"));
    answers.extend(vec![gone.clone(); 6]);
    answers.push(on_air(8000, ""));
    let station = web_server(answers);
    let list = answer("200 OK", format!("{station}/live\n").as_bytes());
    let list = web_server(vec![Vec::new(), list.clone(), gone, list]);
    house.serve(&format!("{list}/radio.m3u"));
    wait_until("the second stretch is heard", || {
        house.listen();
        house.heard.iter().filter(|&&own| own > 7000.0).count() > 20_000
    });
    assert!(house.log().contains("has hung up without sending anything"));
}

#[test]
fn a_list_on_the_web_is_known_by_its_content_and_counts_from_where_it_has_moved() {
    let mut house = House::new();
    house.write_track("a.wav", 1000, 48_000);
    let music = std::fs::read(house.scratch.path("a.wav")).unwrap();
    let url = web_server_by(move |request| match request.split(' ').nth(1).unwrap() {
        "/tune" => {
            b"HTTP/1.0 302 Found\r\nLocation: /new/tune\r\nContent-Length: 0\r\n\r\n".to_vec()
        }
        "/new/tune" => b"HTTP/1.0 200 OK\r\n\r\n[playlist]\nFile1=song.m3u\n".to_vec(),
        "/new/song.m3u" => [b"HTTP/1.0 200 OK\r\n\r\n", &music[..]].concat(),
        _ => b"HTTP/1.0 404 Not Found\r\n\r\n".to_vec(),
    });
    house.serve(&format!("{url}/tune"));
    assert!(house.ends_well());
    assert_eq!(house.heard, [1000.0; 24_000]);
}

#[test]
fn a_connection_that_sends_zeros_gives_way_too() {
    let mut house = House::new();
    let port = free_tcp_port();
    house.serve(&format!("tcp://127.0.0.1:{port}"));
    let mut idle = TcpStream::connect(("127.0.0.1", port)).unwrap();
    std::thread::spawn(move || while idle.write_all(&[0; 4096]).is_ok() {});
    let mut writer = TcpStream::connect(("127.0.0.1", port)).unwrap();
    std::thread::spawn(move || writer.write_all(&steady(1000, 48_000)));
    house.wait_for_level(1000, 20_000);
}

#[test]
fn what_a_program_has_started_ends_with_the_server() {
    let mut house = House::new();
    let script = "sleep 600 & echo $! >pid; wait";
    std::fs::write(house.scratch.path("wrapper"), script).unwrap();
    house.serve("process:///sh?params=wrapper");
    wait_until("it has started", || {
        house.scratch.path("pid").exists() && house.scratch.read("pid").ends_with('\n')
    });
    let words = format!("/proc/{}/cmdline", house.scratch.read("pid").trim());
    let runs = || std::fs::read(&words).is_ok_and(|own| !own.is_empty());
    assert!(runs() && house.server.as_mut().unwrap().interrupt());
    wait_until("it has ended", || !runs());
}

#[test]
#[cfg(feature = "pipewire")]
fn desktop_programs_play_into_it_also_after_pipewire_has_restarted() {
    let mut pipewire = PipeWireServer::start();
    let mut house = House::new();
    house.start(pipewire.client(&mut house.command("pipewire://?name=house")));
    for level in [1000, 2000] {
        wait_until("the output is there", || {
            pipewire.ask("pw-cli ls Node").contains("\"house\"")
        });
        house.write_track("a.wav", level, 48_000);
        let _player = pipewire.spawn(&format!(
            "pw-play --target house {}",
            house.scratch.path("a.wav").display()
        ));
        house.wait_for_level(level, 10_000);
        pipewire.restart();
    }
}

#[test]
fn a_card_is_recorded_once_it_is_there() {
    let mut house = House::new();
    house.serve("alsa://?device=sim:hears=tape@0&silence_threshold_percent=1");
    let ticks = format!(
        "drifttestsrc interval=20000000 ! syncaudiosink device=sim:tape={}",
        house.scratch.path("tape").display()
    );
    let card = launch(&ticks);
    card.set_state(gst::State::Playing).unwrap();
    wait_until("the ticks are heard", || {
        house.listen();
        house.heard.iter().filter(|&&own| own > 3000.0).count() > 200
    });
    card.set_state(gst::State::Null).unwrap();
}
