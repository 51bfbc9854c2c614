//! A house under a random fault every few seconds. It must end in step, and no process may grow.
//!
//! `AUDIOSYNC_MINUTES` and `AUDIOSYNC_SEED` change the length and the faults.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gstaudiosync::dsp::random::Random;

use crate::house::House;
use crate::network::{self, lose, mend_network, system};
use crate::support::speaker::ticks_on;
use crate::support::{Child, wait_until};
use crate::tapes;

const CHECKS: u32 = 6;
const WRITER_PPM: f64 = 200.0;
const MOST_APART_US: f64 = 50.0;
/// What queues and the heap's own rounding explain.
const SLACK_KIB: u64 = 1024;

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().expect("a whole number"))
}

/// Writes the music by a clock of its own, and stands still while `stall` is held.
fn write_for_ever(house: &House, stall: Arc<Mutex<()>>) {
    house.0.sox("music.wav -t s16 music.raw");
    let music = std::fs::read(house.0.path("music.raw")).unwrap();
    let mut pipe = std::fs::File::options()
        .write(true)
        .open(house.0.path("fifo"))
        .unwrap();
    let step = Duration::from_millis(20).div_f64(1.0 + WRITER_PPM * 1e-6);
    std::thread::spawn(move || {
        let mut due = Instant::now();
        for piece in music.chunks(48_000 / 50 * 4).cycle() {
            drop(stall.lock());
            if pipe.write_all(piece).is_err() {
                return;
            }
            if due.elapsed() > 10 * step {
                due = Instant::now();
            }
            due += step;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
    });
}

#[derive(Clone, Copy, Debug)]
struct Usage {
    /// Without mapped files, such as the card's tape.
    kib: u64,
    threads: u64,
    files: usize,
}

fn usage(process: &Child) -> Usage {
    let folder = format!("/proc/{}", process.0.id());
    let status = std::fs::read_to_string(format!("{folder}/status")).unwrap();
    let field = |name: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(name));
        let value = line
            .expect("the process has ended")
            .split_whitespace()
            .next();
        value.unwrap().parse().unwrap()
    };
    // A simulated microphone opens the tapes for a moment.
    let count = |_| std::fs::read_dir(format!("{folder}/fd")).unwrap().count();
    Usage {
        kib: field("RssAnon:"),
        threads: field("Threads:"),
        files: (0..20).map(count).min().unwrap(),
    }
}

fn print_logs(house: &House) {
    for name in ["serve", "a", "b", "c"] {
        let log = house.0.read(&format!("{name}.log"));
        let lines = Vec::from_iter(log.lines());
        println!("{name}: {:#?}", &lines[lines.len().saturating_sub(12)..]);
    }
}

fn tell_story() {
    let mut random = Random::new(setting("AUDIOSYNC_SEED", 1));
    let stretch = Duration::from_secs(60 * setting("AUDIOSYNC_MINUTES", 30)) / CHECKS;
    let house = House::new();
    let server = house.serve(&format!("pipe://{}", house.0.path("fifo").display()));
    let [first, second, mut third] = std::array::from_fn(|own| house.play(own));
    wait_until("they calibrate", || {
        house.0.read("serve.log").contains(" waits ")
    });
    let stall: Arc<Mutex<()>> = Arc::default();
    write_for_ever(&house, stall.clone());

    let mut journal = Vec::new();
    let mut checks = Vec::new();
    for _ in 0..CHECKS {
        let end = Instant::now() + stretch.saturating_sub(Duration::from_secs(20));
        while Instant::now() < end {
            let length = Duration::from_secs_f64(random.between(0.2, 2.4).powi(2));
            let last = || std::thread::sleep(length);
            let kind = random.bits() % 6;
            journal.push((kind, length));
            match kind {
                0 | 1 => {
                    lose([random.between(2.0, 30.0) as u32, 100][kind as usize]);
                    last();
                    mend_network();
                }
                2 => {
                    drop(third);
                    last();
                    third = house.play(2);
                }
                3 => {
                    let _stalled = stall.lock();
                    last();
                }
                4 => {
                    std::fs::write(house.0.path("b.away"), "").unwrap();
                    last();
                    std::fs::remove_file(house.0.path("b.away")).unwrap();
                }
                _ => {
                    let process = [&server, &first][random.bits() as usize % 2].0.id();
                    system(&format!("kill -STOP {process}"));
                    last();
                    system(&format!("kill -CONT {process}"));
                }
            }
            std::thread::sleep(Duration::from_secs_f64(random.between(0.5, 4.0)));
        }
        tapes::listen(14);
        let during = tapes::listen(5);
        tapes::listen(1);
        let spreads = tapes::spreads(&house.tapes().each_ref().map(ticks_on), &during);
        let usages = [&server, &first, &second].map(usage);
        println!(
            "after {} faults: {}; {usages:?}",
            journal.len(),
            tapes::describe(&spreads)
        );
        let is_in_step = spreads.len() >= 49 && spreads.iter().all(|&own| own < MOST_APART_US);
        if !is_in_step {
            println!("the last were {:?}", journal.last_chunk::<3>());
            print_logs(&house);
        }
        checks.push((is_in_step, usages));
    }

    assert!(
        checks.iter().all(|(is_in_step, _)| *is_in_step),
        "not always in step"
    );
    let (_, last) = checks[checks.len() - 1];
    for (early, late) in std::iter::zip(checks[1].1, last) {
        let is_flat = late.kib < early.kib + SLACK_KIB
            && late.threads <= early.threads
            && late.files <= early.files;
        assert!(is_flat, "{early:?} has become {late:?}");
    }
    println!("in step, and no process has grown");
}

pub fn run() {
    network::in_own_namespace("soak", tell_story);
}
