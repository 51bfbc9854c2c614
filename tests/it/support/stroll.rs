//! What a phone records while it is carried past speakers that give their calls.

use gstaudiosync::calibration::walk::call::{self, CYCLE};
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::{SPEED_OF_SOUND, energy, signal};
use gstaudiosync::timing::Span;

use super::parlour::{RATE, Response, nearer};
use super::room::{convolve, log_between};

/// Metres. The third is the floor.
type Point = [f64; 3];

fn metres(a: Point, b: Point) -> f64 {
    std::iter::zip(a, b)
        .map(|(a, b)| (a - b).powi(2))
        .sum::<f64>()
        .sqrt()
}

/// The number and the mark of each speaker of the house.
pub fn marks() -> Vec<(u8, Span)> {
    (0..6).map(|n| (n, call::mark(&format!("n{n}")))).collect()
}

pub struct Stroll {
    /// For each speaker, in the order of their calls' numbers.
    pub latencies: Vec<f64>,
    pub places: Vec<Point>,
    pub ppm: f64,
    /// Where the phone is at so many seconds. It goes straight from each to the next.
    route: Vec<(f64, Point)>,
    random: Random,
}

impl Stroll {
    /// Three speakers are on each floor.
    pub fn new(speakers: usize, seed: u64) -> Self {
        let mut random = Random::new(seed);
        let place = |n: usize| {
            [
                3.5 * (n % 3) as f64 + random.between(0.0, 1.0),
                random.between(0.0, 4.0),
                3.0 * (n / 3) as f64,
            ]
        };
        let places = (0..speakers).map(place).collect();
        Self {
            places,
            latencies: (0..speakers)
                .map(|_| log_between(&mut random, 0.002, 1.9))
                .collect(),
            ppm: random.between(-150.0, 150.0),
            route: vec![(0.0, [1.0, 6.0, 0.0])],
            random,
        }
    }

    pub fn go_to(&mut self, place: Point, seconds_there: f64) {
        let (time, last) = self.route[self.route.len() - 1];
        let arrival = time + 1.0 + metres(last, place) / 0.8;
        self.route
            .extend([(arrival, place), (arrival + seconds_there, place)]);
    }

    /// Holds the phone 8 to 12 cm from each of these speakers in turn.
    pub fn visit(&mut self, speakers: impl IntoIterator<Item = usize>) {
        for speaker in speakers {
            let [x, y, floor] = self.places[speaker];
            let place = [x, y + self.random.between(0.08, 0.12), floor];
            let seconds = self.random.between(10.0, 13.0);
            self.go_to(place, seconds);
        }
    }

    /// Where the phone is, and whether it is on its way.
    fn phone(&self, time: f64) -> (Point, bool) {
        let next = self
            .route
            .partition_point(|(own, _)| *own <= time)
            .clamp(1, self.route.len() - 1);
        let [(start, from), (end, to)] = [self.route[next - 1], self.route[next]];
        let share = ((time - start) / (end - start)).clamp(0.0, 1.0);
        // A hand sways by a centimetre.
        let sway = 0.007 * (1.3 * time).sin() + 0.003 * (4.1 * time).sin();
        (
            std::array::from_fn(|n| from[n] + share * (to[n] - from[n]) + sway),
            from != to,
        )
    }

    pub fn seconds_from(&self, speaker: usize, place: Point) -> f64 {
        metres(self.places[speaker], place) / SPEED_OF_SOUND
    }

    /// With footsteps, noise and automatic gain.
    pub fn record(&mut self, room: &dyn Fn(&mut Random) -> Response) -> Vec<f32> {
        let rate = f64::from(RATE) * (1.0 + self.ppm * 1e-6);
        let length = self.route[self.route.len() - 1].0;
        let mut track = Vec::from_iter(
            (0..(length * rate) as usize).map(|_| self.random.between(-3e-4, 3e-4) as f32),
        );
        let zero = -self.random.between(0.0, CYCLE.seconds());
        for speaker in 0..self.places.len() {
            let room = within_reason(room(&mut self.random));
            let level = 0.025 * log_between(&mut self.random, 0.4, 2.5);
            for cycle in 0..=(length / CYCLE.seconds()) as i64 + 1 {
                let starts = call::blinks(speaker as u8, marks()[speaker].1, cycle)
                    .map(|start| zero + start.seconds() + self.latencies[speaker]);
                for (wave, start) in std::iter::zip(call::waves(RATE), starts) {
                    let [near, far] = [start, start + 0.1]
                        .map(|time| self.seconds_from(speaker, self.phone(time).0));
                    let distance = near * SPEED_OF_SOUND;
                    let is_other_floor =
                        (self.phone(start).0[2] - self.places[speaker][2]).abs() > 1.5;
                    let gain = level / distance * if is_other_floor { 0.01 } else { 1.0 };
                    // The echoes are as loud everywhere, and as loud as in the response at two metres.
                    let (response, onset) = nearer(room.clone(), distance as f32 / 2.0);
                    let mut heard = convolve(&wave, &response[..response.len().min(20_000)]);
                    heard.iter_mut().for_each(|x| *x *= gain as f32);
                    let stretch = (1.0 + (far - near) / 0.1) * rate / f64::from(RATE);
                    signal::place(
                        &mut track,
                        &heard,
                        (start + near) * rate - onset as f64,
                        stretch,
                    );
                }
            }
        }
        self.add_footsteps(&mut track);
        level_automatically(&mut track);
        track
    }

    fn add_footsteps(&mut self, track: &mut [f32]) {
        for start in (0..track.len()).step_by(26_000) {
            if !self.phone(start as f64 / f64::from(RATE)).1 {
                continue;
            }
            let mut thump = 0.0;
            for (n, sample) in track[start..].iter_mut().take(9000).enumerate() {
                thump = 0.9 * thump + self.random.normal();
                *sample += (0.04 * thump * (-(n as f64) / 1500.0).exp()) as f32;
            }
        }
    }
}

/// Some responses were measured much further off than two metres. Not even in a bathroom are the echoes
/// as loud as the direct sound at less than 40 cm.
fn within_reason(room: Response) -> Response {
    let (direct, echoes) = room.0.split_at(room.1 + 48);
    let most = (2.0f64 / 0.4).powi(2) * energy(direct);
    let share = (most / energy(echoes)).sqrt().min(1.0);
    nearer(room, share as f32)
}

/// Turns loud sound down within milliseconds, and the gain up again over a second.
fn level_automatically(track: &mut [f32]) {
    let mut level = 0.0f32;
    for sample in track {
        let speed = if sample.abs() > level { 5e-3 } else { 2e-5 };
        level += speed * (sample.abs() - level);
        *sample = (*sample * 0.4 / level.max(0.02)).clamp(-1.0, 1.0);
    }
}
