//! One `serve` and three `play`, through restarts and a bad network.
//!
//! It runs in a network namespace of its own, and needs the programs `unshare`, `ip` and `nft`.

use std::process::Command;

use gstaudiosync::device::sim::tape::Tape;

use crate::support::program::Scratch;
use crate::support::speaker::{system_time, ticks_on};
use crate::support::{Child, MS, SECOND, wait_until};
use crate::tapes::{self, TONE_HERTZ};

/// Holds the network namespace of the process that made ours.
const OUTER_NAMESPACE: &str = "AUDIOSYNC_OUTER_NAMESPACE";
/// Name, card, and metres along a line.
const SPEAKERS: [(&str, &str, f64); 3] = [
    ("a", "ppm=100,latency-ms=12", 0.0),
    ("b", "ppm=-100,latency-ms=135", 2.0),
    ("c", "ppm=30,latency-ms=281", 6.0),
];

fn system(command: &str) {
    let status = Command::new("sh").args(["-c", command]).status().unwrap();
    assert!(status.success(), "{command} has failed");
}

fn lose(percent: u32) {
    system(&format!(
        "nft 'add table inet bad; add chain inet bad in {{ type filter hook input priority 0; }}; \
         add rule inet bad in numgen random mod 100 <= {} drop'",
        percent - 1
    ));
}

fn mend_network() {
    system("nft delete table inet bad");
}

struct House(Scratch);

impl House {
    /// The music has ticks on the left and a tone on the right.
    fn new() -> Self {
        let scratch = Scratch::new();
        scratch.succeed("keygen -o key");
        scratch.succeed("signal -o ticks.wav --duration 10 --interval 100ms --plain --channels 1");
        scratch.sox(&format!(
            "-r 48000 -n -b 24 tone.wav synth 10 sin {TONE_HERTZ} vol 0.8"
        ));
        scratch.sox("-M ticks.wav tone.wav -b 24 music.wav");
        Self(scratch)
    }

    fn serve(&self) -> Child {
        let flags = "--repeat --group-size 3 --state-file state --key-file key";
        self.0
            .spawn(&format!("serve music.wav {flags}"), "serve.log")
    }

    fn play(&self, own: usize) -> Child {
        let (name, card, place) = SPEAKERS[own];
        let hears =
            SPEAKERS.map(|(name, _, other)| format!("hears={name}@{}", (place - other).abs()));
        let devices = format!(
            "--device sim:{card},tape={name} --mic sim:{}",
            hears.join(",")
        );
        self.0.spawn(
            &format!("play --name {name} {devices} --key-file key"),
            &format!("{name}.log"),
        )
    }

    fn tapes(&self) -> [Tape; 3] {
        SPEAKERS.map(|(name, ..)| Tape::open(&self.0.path(name)).unwrap())
    }

    fn report_steady(&self, what: &str) {
        let during = tapes::listen(30);
        tapes::listen(1);
        let tapes = self.tapes();
        let apart = tapes::describe(&tapes::spreads(&tapes.each_ref().map(ticks_on), &during));
        let distortions = tapes
            .iter()
            .map(|tape| tapes::worst_distortion(tape, 1, &during));
        let distortion = distortions.fold(f64::NEG_INFINITY, f64::max);
        println!("{what}: {apart}; THD+N {distortion:.0} dB");
    }

    /// Tells how long from now it takes until every speaker plays without a gap.
    fn report_return(&self, what: &str) {
        let during = tapes::listen(15);
        tapes::listen(1);
        let ticks = self.tapes().each_ref().map(ticks_on);
        let unbroken_from = |own: &Vec<i64>| {
            let mut runs = own.chunk_by(|tick, next| next - tick < 150 * MS);
            runs.next_back().map_or(during.end, |run| run[0])
        };
        let back = ticks.iter().map(unbroken_from).fold(during.start, i64::max);
        let seconds = (back - during.start) as f64 / SECOND as f64;
        let apart = tapes::describe(&tapes::spreads(&ticks, &(back..during.end)));
        println!("{what}: back after {seconds:.1} s; {apart}");
    }
}

fn tell_story() {
    system("ip link set lo up");
    let house = House::new();
    let server = house.serve();
    let start = system_time();
    let [_first, _second, third] = std::array::from_fn(|own| house.play(own));
    wait_until("they calibrate", || {
        house.0.read("serve.log").contains(" waits ")
    });
    println!("calibrated after {} s", (system_time() - start) / SECOND);
    tapes::listen(3);
    house.report_steady("once calibrated");

    lose(2);
    house.report_steady("with 2% loss both ways");
    mend_network();

    drop(third);
    let _third = house.play(2);
    house.report_return("a speaker is killed and restarted");

    drop(server);
    let _server = house.serve();
    house.report_return("the server is killed and restarted");

    lose(100);
    tapes::listen(5);
    mend_network();
    house.report_return("the network was gone for 5 s");
}

pub fn run() {
    let namespace = std::fs::read_link("/proc/self/ns/net").unwrap();
    if std::env::var_os(OUTER_NAMESPACE).is_some_and(|outer| namespace != outer) {
        return tell_story();
    }
    let mut inner = Command::new("unshare");
    inner.args(["--map-root-user", "--net"]);
    inner.arg(std::env::current_exe().unwrap()).arg("streaming");
    let status = inner.env(OUTER_NAMESPACE, namespace).status().unwrap();
    assert!(
        status.success(),
        "it needs user namespaces, and the packages iproute2 and nftables"
    );
}
