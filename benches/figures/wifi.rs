//! One `serve` and two `play`, each in a network namespace, on links with delay and jitter.
//!
//! It needs the packages vde-switch and vde-wirefilter, and a piece of music in `AUDIOSYNC_MUSIC`.

use std::path::Path;
use std::process::Stdio;

use gstaudiosync::device::sim::tape::Tape;
use gstaudiosync::system::monotonic;

use crate::support::namespace::Machine;
use crate::support::{Child, parse_rows, wait_until};
use crate::tapes;

const CARDS: [&str; 2] = ["ppm=80", "ppm=-60"];
/// For each run and speaker, the milliseconds of delay and of jitter in each direction of its link.
const LINKS: [[&str; 2]; 3] = [["2+1", "5+2"], ["3+2", "10+2"], ["3+2", "8+5"]];
const SETTLING: u64 = 20;
/// A tape holds a minute.
const STRETCH: u64 = 50;
const STRETCHES: u32 = 2;
const RATE: f64 = 48_000.0;

/// Leads the switch's port `number` through a filter that delays it. Returns that filter's programs.
fn slow_down(switch: &Machine, number: u8, delay: &str) -> [Child; 2] {
    for line in [
        format!("link add room{number} up type bridge"),
        format!("tuntap add near{number} mode tap"),
        format!("tuntap add far{number} mode tap"),
        format!("link set port{number} master room{number}"),
        format!("link set near{number} up master room{number}"),
        format!("link set far{number} up master lan"),
    ] {
        switch.ip(&line);
    }
    // Both end when their standard input does.
    let start = |program: &str, arguments: String| {
        let mut command = switch.command(program);
        command
            .args(arguments.split(' '))
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
        Child(command.spawn().unwrap())
    };
    let socket = switch.home.path(&format!("hub{number}"));
    let hub = start(
        "vde_switch",
        format!("--hub --tap near{number} --sock {}", socket.display()),
    );
    wait_until("vde_switch runs", || socket.join("ctl").exists());
    let filter = start(
        "wirefilter",
        format!("-v {}:tap://far{number} -d {delay}", socket.display()),
    );
    [filter, hub]
}

/// Plays on for a stretch. Returns by how many µs the second speaker was off in each window of it.
fn measure(server: &Machine, speakers: &[Machine]) -> Vec<Option<f64>> {
    let start = monotonic::now().seconds();
    tapes::listen(STRETCH);
    for (number, speaker) in speakers.iter().enumerate() {
        let mut sound = vec![0.0f32; STRETCH as usize * RATE as usize];
        let tape = Tape::open(&speaker.home.path("tape")).unwrap();
        tape.listen(0, start, 1.0 / RATE, &mut sound);
        std::fs::write(
            server.home.path(&format!("{number}.f32")),
            bytemuck::cast_slice(&sound),
        )
        .unwrap();
    }
    (server.home).sox(&format!("-M -r {RATE} 0.f32 -r {RATE} 1.f32 heard.wav"));
    let (csv, _) = server.home.succeed("measure heard.wav --detection music");
    let apart = |row: &Vec<Option<i64>>| Some(row[1]?.abs() as f64 / 1e3);
    parse_rows(&csv).iter().map(apart).collect()
}

pub fn run() {
    let Some(music) = std::env::var_os("AUDIOSYNC_MUSIC") else {
        println!("wifi: skipped; set AUDIOSYNC_MUSIC to a file of music");
        return;
    };
    for links in LINKS {
        println!("links of {links:?} ms");
        run_on(links, music.as_ref());
    }
}

fn run_on(links: [&str; 2], music: &Path) {
    let switch = Machine::switch();
    let server = switch.plug_in(1);
    let speakers = [2, 3].map(|number| switch.plug_in(number));
    let _filters = [0, 1].map(|own| slow_down(&switch, own + 2, links[usize::from(own)]));
    server.succeed("keygen -o key");
    let key = format!("--key-file {}", server.home.path("key").display());
    std::fs::copy(music, server.home.path("music")).expect("AUDIOSYNC_MUSIC names a file");
    let _serving = server.start(
        &format!("serve music --repeat --group-size 0 --address 0.0.0.0 {key}"),
        "serve.log",
    );
    let _playing = [0, 1].map(|own| {
        let device = format!("--device sim:{},tape=tape", CARDS[own]);
        speakers[own].start(
            &format!("play --name s{own} --server 192.0.2.1 {device} {key}"),
            "play.log",
        )
    });
    tapes::listen(SETTLING);

    let windows = Vec::from_iter((0..STRETCHES).flat_map(|_| measure(&server, &speakers)));
    let mut apart = Vec::from_iter(windows.iter().flatten().copied());
    apart.sort_by(f64::total_cmp);
    let (median, worst) = (apart[apart.len() / 2], apart[apart.len() - 1]);
    println!(
        "apart: median {median:.1} µs, worst {worst:.1} µs in {} of {} windows",
        apart.len(),
        windows.len()
    );
    let status: serde_json::Value =
        serde_json::from_str(&server.succeed(&format!("status --json {key}"))).unwrap();
    for device in status["devices"].as_array().unwrap() {
        let [name, round_trip, bound] =
            ["id", "round_trip_ms", "clock_uncertainty_us"].map(|field| &device[field]);
        println!("{name} states a round trip of {round_trip} ms, and a clock within {bound} µs");
    }
}
