//! One `serve` and three `play`, through restarts and a bad network.

use crate::house::House;
use crate::network::{self, lose, mend_network};
use crate::support::speaker::{system_time, ticks_on};
use crate::support::{MS, SECOND, wait_until};
use crate::tapes;

const MUSIC: &str = "music.wav --repeat";

impl House {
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
    let house = House::new();
    let server = house.serve(MUSIC);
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
    let _server = house.serve(MUSIC);
    house.report_return("the server is killed and restarted");

    lose(100);
    tapes::listen(5);
    mend_network();
    house.report_return("the network was gone for 5 s");
}

pub fn run() {
    network::in_own_namespace("streaming", tell_story);
}
