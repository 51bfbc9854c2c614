//! What it costs a speaker to listen to its music, in simulated time.

use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::parlour::{Parlour, RATE, living_room};
use crate::support::programme::Programme;

const MINUTES: u32 = 5;

pub fn run() {
    let band = Programme::Band.play(RATE, 20.0, &mut Random::new(1));
    let tone = signal::burst(RATE, 997.0, 2.0);
    let stories = [
        ("music", &band, 0.0, 1.0),
        ("music, with a step each minute", &band, 0.014, 1.0),
        (
            "a steady tone, in which it keeps searching",
            &tone,
            0.0,
            1.0,
        ),
        ("silence", &band, 0.0, 0.0),
    ];
    for (name, sound, step, volume) in stories {
        let mut parlour = Parlour::new(sound, &living_room, 1);
        parlour.volume = volume;
        for _ in 0..MINUTES {
            parlour.run(60.0);
            parlour.speakers[0].growth += step;
        }
        println!(
            "{name}: {:.2}% of a core",
            100.0 * parlour.effort.as_secs_f64() / parlour.now
        );
    }
}
