//! Three speakers that play the same music, as the microphone beside the first hears them, in
//! simulated time. The first one's listener is the real one, and its findings are acted on.

use std::time::{Duration, Instant};

use gstaudiosync::calibration::capture::Capture;
use gstaudiosync::calibration::listening::{Brief, Company, Findings, Listener};
use gstaudiosync::dsp::SPEED_OF_SOUND;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::sinc::Sinc;
use gstaudiosync::timing::{GroupTime, Span};

use super::room::{Room, convolve, normalised};

pub const RATE: u32 = 48_000;
/// Seconds of a period of the output, and how far ahead of its time that is made.
const PERIOD: f64 = 0.02;
const LEAD: f64 = 0.3;
/// Samples beyond each end of a sound, so that it can be read round and round.
const WRAP: usize = 4000;

/// A room's response, whose direct sound has a size of about one, and the sample at which that comes.
pub type Response = (Vec<f32>, usize);

pub fn living_room(random: &mut Random) -> Response {
    (Room::LIVING_ROOM.response(RATE, random), 0)
}

/// With its echoes turned down to `share`, as when the microphone is nearer.
pub fn nearer((mut response, onset): Response, share: f32) -> Response {
    let echoes = response.iter_mut().skip(onset + 24).zip(0..);
    echoes.for_each(|(x, n)| *x *= 1.0 + (share - 1.0) * (n as f32 / 24.0).min(1.0));
    (response, onset)
}

/// A sound that is played over and over.
pub struct Endless(Vec<f32>);

impl Endless {
    pub fn new(sound: &[f32]) -> Self {
        let round = sound.iter().cycle().skip(sound.len() - WRAP);
        Self(round.take(sound.len() + 2 * WRAP).copied().collect())
    }

    pub fn through(sound: &[f32], (response, onset): &Response) -> Self {
        let mut folded = vec![0.0; sound.len()];
        for (n, sample) in convolve(sound, response).into_iter().enumerate() {
            folded[(n + sound.len() - onset) % sound.len()] += sample;
        }
        Self::new(&folded)
    }

    /// Adds it to `track` from `seconds` on, with `step` of its samples for each of the track.
    pub fn add(&self, seconds: f64, step: f64, gain: f32, track: &mut [f32]) {
        let position = (seconds * f64::from(RATE)).rem_euclid((self.0.len() - 2 * WRAP) as f64);
        let mut part = vec![0.0; track.len()];
        Sinc::default().read(&self.0, WRAP as f64 + position, step, &mut part);
        std::iter::zip(track, part).for_each(|(sum, x)| *sum += gain * x);
    }
}

pub struct Source {
    sound: Endless,
    /// Seconds from the speaker to the microphone.
    pub flight: f64,
    pub gain: f32,
    /// Seconds by which its latency has grown.
    pub growth: f64,
}

pub struct Parlour {
    pub speakers: Vec<Source>,
    /// The level of the music before it is played.
    pub volume: f32,
    /// Something else in the room, and its level.
    pub talk: Option<(Endless, f32)>,
    pub microphone_ppm: f64,
    /// Seconds from the air to the application, unknown to the driver.
    pub microphone_latency: f64,
    pub brief: Brief,
    pub findings: Option<Findings>,
    /// The largest `moved` so far, of either sign, in seconds.
    pub furthest: f64,
    pub has_doubted: bool,
    pub now: f64,
    /// What the listener has taken.
    #[allow(dead_code, reason = "it is for the benchmark")]
    pub effort: Duration,
    music: Endless,
    /// The first speaker's latency at the start.
    latency: f64,
    /// When the microphone takes its next frame.
    next_frame: f64,
    /// What the coordinator has taken off the first speaker's delay, and from when on it does so.
    cancelled: [f64; 2],
    cancelled_from: f64,
    capture: Capture,
    listener: Listener,
    random: Random,
}

impl Parlour {
    pub fn new(music: &[f32], room: &dyn Fn(&mut Random) -> Response, seed: u64) -> Self {
        let mut random = Random::new(seed);
        let music = normalised(music.to_vec(), 0.7);
        let mut source = |metres: f64, gain: f32, echoes: f32| Source {
            sound: Endless::through(&music, &nearer(room(&mut random), echoes)),
            flight: metres * random.between(0.7, 1.3) / SPEED_OF_SOUND,
            gain,
            growth: 0.0,
        };
        let speakers = vec![
            source(0.2, 0.5, 0.1),
            source(3.5, 0.04, 0.6),
            source(5.0, 0.04, 0.6),
        ];
        let latency = random.between(0.0, 0.3);
        let microphone_latency = random.between(0.0, 0.08);
        Self {
            brief: Brief {
                measured: 1,
                scene: 1,
                own_lag: Span::from_seconds(latency + speakers[0].flight + microphone_latency),
                company: Company::Apart,
            },
            speakers,
            volume: 1.0,
            talk: None,
            microphone_ppm: random.between(-150.0, 150.0),
            microphone_latency,
            findings: None,
            furthest: 0.0,
            has_doubted: false,
            now: 0.0,
            effort: Duration::ZERO,
            music: Endless::new(&music),
            latency,
            next_frame: 0.0,
            cancelled: [0.0; 2],
            cancelled_from: 0.0,
            capture: Capture::new(RATE),
            listener: Listener::new(1),
            random,
        }
    }

    fn cancelled_at(&self, time: f64) -> f64 {
        self.cancelled[usize::from(time >= self.cancelled_from)]
    }

    /// Seconds by which the first speaker is late.
    pub fn error(&self) -> f64 {
        self.speakers[0].growth - self.cancelled_at(self.now)
    }

    /// The microphone loses so many seconds. Its driver may say so.
    pub fn drop_audio(&mut self, seconds: f64, is_flagged: bool) {
        self.next_frame += seconds;
        if is_flagged {
            self.capture.interrupt();
        }
    }

    pub fn run(&mut self, seconds: f64) {
        let frames = (PERIOD * f64::from(RATE)) as usize;
        for _ in 0..(seconds / PERIOD).round() as usize {
            self.now += PERIOD;
            let due = self.now + LEAD;
            let mut period = vec![0.0; frames];
            self.music
                .add(due + self.cancelled_at(due), 1.0, self.volume, &mut period);
            let start = Instant::now();
            self.listener.tape.record(time(due), RATE, &period);
            self.effort += start.elapsed();
            while self.next_frame + PERIOD < self.now {
                self.record(frames);
            }
        }
    }

    fn record(&mut self, frames: usize) {
        const NOISE: f64 = 3e-3;
        let step = 1.0 / (1.0 + self.microphone_ppm * 1e-6);
        let air = self.next_frame - self.microphone_latency;
        let mut heard =
            Vec::from_iter((0..frames).map(|_| self.random.between(-NOISE, NOISE) as f32));
        for (number, source) in self.speakers.iter().enumerate() {
            let due = air - source.flight - self.latency - source.growth;
            let ahead = if number == 0 {
                self.cancelled_at(due)
            } else {
                0.0
            };
            source
                .sound
                .add(due + ahead, step, source.gain * self.volume, &mut heard);
        }
        if let Some((talk, level)) = &self.talk {
            talk.add(air, step, *level, &mut heard);
        }
        self.next_frame += PERIOD * step;
        let arrived = self.next_frame + self.random.between(0.0, 0.005);
        let clipped = heard.into_iter().map(|x| x.clamp(-1.0, 1.0));
        let start = Instant::now();
        self.capture.extend(clipped, time(arrived));
        let findings = self.listener.listen(&self.capture, &self.brief);
        self.effort += start.elapsed();
        let Some(findings) = findings else {
            return;
        };
        let moved = findings.moved.seconds();
        if moved != self.cancelled[1] {
            self.cancelled = [self.cancelled[1], moved];
            self.cancelled_from = self.now + 2.0 * LEAD;
        }
        self.furthest = self.furthest.max(moved.abs());
        self.has_doubted |= findings.doubt.is_some();
        self.findings = Some(findings);
    }
}

fn time(seconds: f64) -> GroupTime {
    GroupTime::from_nanos(1 << 50) + Span::from_seconds(seconds)
}
