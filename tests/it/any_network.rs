//! The group's clock over hours of randomly drawn networks, in simulated time.
//!
//! `AUDIOSYNC_CASES` is the number of houses, each of which runs for an hour, and
//! `AUDIOSYNC_FIRST_CASE` is the first seed.

use std::collections::BTreeMap;

use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::stats::quantile;

use crate::support::machines::{Machines, TICK};
use crate::support::trial;
use crate::support::wifi::{BACK, Shape, THERE, Trouble, Wifi};

const HOUR: f64 = 3600.0;
/// Seconds after a start or a sleep that do not count as calm.
const SETTLING: f64 = 20.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Episode {
    Calm,
    MinuteQueue,
    LongQueue,
    Busy,
    Dozing,
    Loss,
    Outage,
    Roaming,
    Sleep,
}

/// Between calm spells, each of these is as likely as the next.
const EPISODES: [Episode; 9] = [
    Episode::MinuteQueue,
    Episode::MinuteQueue,
    Episode::LongQueue,
    Episode::Busy,
    Episode::Dozing,
    Episode::Loss,
    Episode::Outage,
    Episode::Roaming,
    Episode::Sleep,
];

fn pick<T: Copy>(choices: &[T], random: &mut Random) -> T {
    choices[random.bits() as usize % choices.len()]
}

fn log_between(low: f64, high: f64, random: &mut Random) -> f64 {
    random.between(low.ln(), high.ln()).exp()
}

/// What all houses have shown. Errors are in µs.
#[derive(Default)]
struct Tally {
    /// The errors on the calm Wi-Fi, by what was going on.
    errors: BTreeMap<Episode, Vec<f64>>,
    /// How often a bound was stated and how often it was too small, by the shape of the jitter.
    bounds: BTreeMap<String, [u64; 2]>,
    /// The bounds that were stated on the calm Wi-Fi while nothing went on.
    calm_bounds: Vec<f64>,
    /// The most datagrams a second that a speaker has sent over an episode, once it had settled.
    top_rate: f64,
}

/// Its first speaker is on calm Wi-Fi, and its second on any network.
struct House {
    machines: Machines,
    /// For each speaker, the lopsidedness of the paths that it has been on since the last sleep.
    paths: [Vec<f64>; 2],
    woke: f64,
}

impl House {
    fn new(seed: u64) -> Self {
        let random = &mut Random::new(!seed);
        let jitter = log_between(20e-6, 5e-3, random);
        let other = Wifi::new(
            log_between(100e-6, 5e-3, random),
            pick(&Shape::ALL, random),
            jitter,
        );
        Self {
            machines: Machines::new(vec![Wifi::calm(), other], seed),
            paths: [vec![0.0], vec![0.0]],
            woke: 0.0,
        }
    }

    /// Returns how many seconds it lasts.
    fn begin(&mut self, episode: Episode) -> f64 {
        let Machines {
            speakers,
            server,
            random,
            now,
            ..
        } = &mut self.machines;
        let length = match episode {
            Episode::Calm => random.between(120.0, 400.0),
            Episode::MinuteQueue => 60.0,
            Episode::Outage => random.between(2.0, 60.0),
            Episode::LongQueue => random.between(100.0, 600.0),
            _ => random.between(20.0, 200.0),
        };
        let sleeper = (episode == Episode::Sleep).then(|| random.bits() as usize % 3);
        let crystals = speakers
            .iter_mut()
            .map(|own| &mut own.crystal)
            .chain([server]);
        for (number, crystal) in crystals.enumerate() {
            if sleeper == Some(number) {
                self.woke = *now + random.between(1.0, length - 10.0);
                crystal.sleeps_until = self.woke;
            }
            if random.bits().is_multiple_of(10) {
                crystal.warming += random.between(-2.0, 2.0);
            }
        }
        for (number, speaker) in speakers.iter_mut().enumerate() {
            let wifi = &mut speaker.wifi;
            let mut trouble = Trouble::default();
            let mut directions = pick(&[&[THERE][..], &[BACK], &[THERE, BACK]], random);
            match episode {
                Episode::MinuteQueue | Episode::LongQueue => {
                    trouble.queue = log_between(100e-6, 0.2, random);
                    trouble.jitter = trouble.queue * pick(&[0.0, 0.3], random);
                }
                Episode::Busy => trouble.jitter = wifi.jitter * random.between(1.0, 10.0),
                Episode::Dozing => (trouble.dozes, directions) = (true, &directions[..1]),
                Episode::Loss => trouble.loss = random.between(0.02, 0.3),
                Episode::Outage => trouble.loss = 1.0,
                Episode::Roaming => {
                    // The calm Wi-Fi stays even, so that all of its error counts.
                    let floor = log_between(300e-6, 5e-3, random);
                    wifi.floors = [
                        floor,
                        floor
                            * if number == 0 {
                                1.0
                            } else {
                                log_between(0.3, 3.0, random)
                            },
                    ];
                    self.paths[number].push(wifi.lopsidedness());
                }
                Episode::Sleep if [Some(number), Some(2)].contains(&sleeper) => {
                    self.paths[number] = vec![wifi.lopsidedness()]
                }
                Episode::Calm | Episode::Sleep => {}
            }
            wifi.troubles = [THERE, BACK].map(|own| {
                if directions.contains(&own) {
                    trouble
                } else {
                    Trouble::default()
                }
            });
        }
        let has_music = episode != Episode::Dozing && !random.bits().is_multiple_of(4);
        self.machines.set_music(has_music);
        length
    }

    fn observe(&self, episode: Episode, tally: &mut Tally) {
        let machines = &self.machines;
        for (number, speaker) in machines.speakers.iter().enumerate() {
            let is_awake = speaker.crystal.is_awake() && machines.server.is_awake();
            let Some(bound) = machines.bound(number).filter(|_| is_awake) else {
                continue;
            };
            let error = machines.error(number);
            let off = self.paths[number]
                .iter()
                .map(|path| (error - path).abs())
                .fold(f64::MAX, f64::min);
            let counts = tally
                .bounds
                .entry(format!("{:?}", speaker.wifi.shape))
                .or_default();
            counts[0] += 1;
            counts[1] += u64::from(off > bound);
            if number == 0 && machines.now > self.woke + SETTLING {
                tally.errors.entry(episode).or_default().push(1e6 * off);
                tally
                    .calm_bounds
                    .extend((episode == Episode::Calm).then_some(1e6 * bound));
            }
        }
    }

    fn live(mut self, tally: &mut Tally) {
        let mut episode = Episode::Calm;
        while self.machines.now < HOUR {
            let length = self.begin(episode);
            let was_settled = self.machines.now > self.woke + SETTLING;
            let before = self.machines.speakers[0].sent;
            for _ in 0..(length / TICK) as u32 {
                self.machines.tick();
                self.observe(episode, tally);
            }
            if was_settled && episode == Episode::Calm {
                let rate = (self.machines.speakers[0].sent - before) as f64 / length;
                tally.top_rate = tally.top_rate.max(rate);
            }
            episode = match episode {
                Episode::Calm => pick(&EPISODES, &mut self.machines.random),
                _ => Episode::Calm,
            };
        }
    }
}

#[test]
fn the_clock_holds_and_its_bound_is_true() {
    let mut tally = Tally::default();
    trial::seeds(8).for_each(|seed| House::new(seed).live(&mut tally));

    let shares =
        |values: &mut [f64]| [0.5, 0.99, 1.0].map(|share| quantile(values, share).unwrap());
    let errors = BTreeMap::from_iter(
        tally
            .errors
            .iter_mut()
            .map(|(episode, own)| (*episode, shares(own))),
    );
    for (episode, [median, most, worst]) in &errors {
        println!(
            "{episode:?}: median {median:.1} µs, 99% within {most:.1} µs, worst {worst:.1} µs"
        );
    }
    let held = |[stated, broken]: [u64; 2]| 100.0 - 100.0 * broken as f64 / stated as f64;
    for (shape, counts) in &tally.bounds {
        println!("{shape}: the bound held {:.3}% of the time", held(*counts));
    }
    let all = held([0, 1].map(|column| tally.bounds.values().map(|own| own[column]).sum()));
    let [stated, ..] = shares(&mut tally.calm_bounds);
    println!("All: the bound held {all:.3}% of the time, and was {stated:.0} µs in the calm");
    println!("At most {:.1} datagrams a second", tally.top_rate);
    assert!(errors[&Episode::Calm][1] <= 25.0);
    assert!(errors[&Episode::MinuteQueue][2] <= 100.0);
    assert!(all >= 99.9);
    assert!(tally.top_rate <= 20.0);
}
