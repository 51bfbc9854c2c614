//! Finds each speaker's latency from all that the microphones heard, in one robust fit.
//!
//! For a blink that speaker `s` played at time `t` and microphone `m` heard in take `k`:
//!
//! ```text
//! heard − t = latency[s] + flight{s, m} + offset[k] + skew[k] · heard
//! ```
//!
//! `offset` swallows the input latency and the microphone's origin, and `skew` its crystal error.
//! Flight is the same both ways, nil within one device, and otherwise unknown with a weak prior of
//! zero. Where two devices hear themselves and each other the data settle it; where they cannot,
//! it ends up in the latency, and the share that the prior has in the variance says so.
//!
//! Flights are eliminated pair by pair, which keeps the system small. The weights are Cauchy's,
//! with a scale that shrinks from one pass to the next, so a wrong observation fades out.

use std::collections::{BTreeMap, BTreeSet};

use crate::dsp::linear::Cholesky;
use crate::dsp::stats;

/// Standard deviations, in seconds or as a ratio.
const UNKNOWN_FLIGHT: f64 = 0.01;
const KNOWN: f64 = 1e-7;
const UNKNOWN_TIME: f64 = 10.0;
const CRYSTAL: f64 = 200e-6;
const LEAST_NOISE: f64 = 3e-6;
const MOST_NOISE: f64 = 200e-6;
/// A residual of this many deviations, and no less than this long, is a wrong observation.
const WRONG_SIGMAS: f64 = 5.0;
const LEAST_WRONG: f64 = 200e-6;
/// With more of a flight's variance than this left in it, a value is not free of flight.
const UNSEPARATED: f64 = UNKNOWN_FLIGHT / 50.0;
const PASSES: i32 = 12;

/// Two devices, the lower number first.
pub type Pair = (usize, usize);

pub fn pair(a: usize, b: usize) -> Pair {
    (a.min(b), a.max(b))
}

/// Times are in seconds. Within a take, `played` and `heard` may each have any origin.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub speaker: usize,
    pub microphone: usize,
    pub take: u64,
    pub played: f64,
    pub heard: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Latency {
    /// The first of the speakers that it is tied to. Latencies of different sets cannot be compared.
    pub set: usize,
    /// Against that one.
    pub seconds: f64,
    /// What the scatter of the observations leaves open.
    pub uncertainty: f64,
    /// What unknown flights leave open, if the data do not settle them.
    pub flight: Option<f64>,
    /// Whether some microphone heard it twice, and alike.
    pub repeated: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Solution {
    /// Of the speakers that could be placed.
    pub latencies: BTreeMap<usize, Latency>,
    /// Seconds, for the pairs where the data settle it.
    pub flights: BTreeMap<Pair, f64>,
    /// Whether some observations did not fit, and were left out.
    pub has_misfits: bool,
}

/// `known` gives the seconds of flight that need no solving.
pub fn solve(observations: &[Observation], known: &dyn Fn(Pair) -> Option<f64>) -> Solution {
    let mut whole = Solution::default();
    let mut open = sets(observations);
    while let Some(set) = open.pop() {
        let Some(fit) = Fit::new(&set, known) else {
            continue;
        };
        let right = fit.right_ones(&set);
        if right.len() < set.len() {
            // Leaving out a speaker or an observation can split the set.
            open.extend(sets(&right));
            whole.has_misfits = true;
            continue;
        }
        let Solution {
            latencies, flights, ..
        } = fit.solution(&set);
        whole.latencies.extend(latencies);
        whole.flights.extend(flights);
    }
    whole
}

/// The observations of each set of speakers that are tied together by being heard in one take.
fn sets(observations: &[Observation]) -> Vec<Vec<Observation>> {
    let mut takes: BTreeMap<_, BTreeSet<usize>> = BTreeMap::new();
    for observation in observations {
        takes
            .entry((observation.microphone, observation.take))
            .or_default()
            .insert(observation.speaker);
    }
    let mut groups: Vec<BTreeSet<usize>> = Vec::new();
    for mut speakers in takes.into_values() {
        let touching: Vec<_> = groups
            .extract_if(.., |group| !group.is_disjoint(&speakers))
            .collect();
        speakers.extend(touching.into_iter().flatten());
        groups.push(speakers);
    }
    let of = |group: &BTreeSet<usize>| {
        let own = observations.iter().filter(|o| group.contains(&o.speaker));
        own.copied().collect()
    };
    groups
        .iter()
        .filter(|group| group.len() >= 2)
        .map(of)
        .collect()
}

/// One observation as an equation: unknowns with their factors, and the value.
struct Equation {
    terms: [(usize, f64); 3],
    value: f64,
}

struct Prior {
    value: f64,
    weight: f64,
}

/// The flight of one pair, which is `(sum − Σ coupling · unknown) / weight`.
struct Flight {
    rows: Vec<usize>,
    prior: Prior,
    is_known: bool,
    weight: f64,
    sum: f64,
    coupling: BTreeMap<usize, f64>,
}

impl Flight {
    fn coupled(&self, unknowns: &[f64]) -> f64 {
        self.coupling
            .iter()
            .map(|(&index, factor)| factor * unknowns[index])
            .sum::<f64>()
            / self.weight
    }

    fn value(&self, unknowns: &[f64]) -> f64 {
        self.sum / self.weight - self.coupled(unknowns)
    }
}

struct Fit {
    speakers: Vec<usize>,
    flights: BTreeMap<Pair, Flight>,
    factor: Cholesky,
    /// The speakers' latencies, then each take's offset and skew.
    unknowns: Vec<f64>,
    residuals: Vec<f64>,
    noise: f64,
}

impl Fit {
    fn new(observations: &[Observation], known: &dyn Fn(Pair) -> Option<f64>) -> Option<Self> {
        let speakers = Vec::from_iter(
            observations
                .iter()
                .map(|o| o.speaker)
                .collect::<BTreeSet<_>>(),
        );
        let mut priors = vec![UNKNOWN_TIME; speakers.len()];
        *priors.first_mut()? = KNOWN;
        let mut takes = BTreeMap::new();
        let mut flights = BTreeMap::new();
        let mut equations = Vec::new();
        for (row, observation) in observations.iter().enumerate() {
            let &mut (index, first) = takes
                .entry((observation.microphone, observation.take))
                .or_insert_with(|| {
                    priors.extend([UNKNOWN_TIME, CRYSTAL]);
                    (priors.len() - 2, observation)
                });
            let played = observation.played - first.played;
            let heard = observation.heard - first.heard;
            let speaker = speakers.binary_search(&observation.speaker).ok()?;
            let terms = [(speaker, 1.0), (index, 1.0), (index + 1, heard)];
            equations.push(Equation {
                terms,
                value: heard - played,
            });

            let ends = pair(observation.speaker, observation.microphone);
            let given = known(ends).or((ends.0 == ends.1).then_some(0.0));
            let prior = Prior {
                value: given.unwrap_or(0.0),
                weight: given.map_or(UNKNOWN_FLIGHT, |_| KNOWN).powi(-2),
            };
            let is_known = given.is_some();
            let coupling = BTreeMap::new();
            let flight = Flight {
                rows: Vec::new(),
                prior,
                is_known,
                weight: 0.0,
                sum: 0.0,
                coupling,
            };
            flights.entry(ends).or_insert(flight).rows.push(row);
        }

        let mut residuals = vec![0.0f64; equations.len()];
        let mut noise = LEAST_NOISE;
        let mut solved = None;
        for pass in 0..PASSES {
            let largest = residuals
                .iter()
                .fold(0.0, |largest, residual| residual.abs().max(largest));
            let scale = (largest / 2f64.powi(pass))
                .max(3.0 * noise)
                .max(LEAST_WRONG / WRONG_SIGMAS);
            let weights: Vec<f64> = residuals
                .iter()
                .map(|r| noise.powi(-2) / (1.0 + (r / scale).powi(2)))
                .collect();
            let (factor, unknowns) = weighted_fit(&equations, &weights, &priors, &mut flights)?;
            for flight in flights.values() {
                let seconds = flight.value(&unknowns);
                for &row in &flight.rows {
                    let explained: f64 = equations[row]
                        .terms
                        .iter()
                        .map(|&(index, factor)| factor * unknowns[index])
                        .sum();
                    residuals[row] = equations[row].value - explained - seconds;
                }
            }
            // About half of the degrees of freedom go into the fit, hence 2 and not 1.48.
            let typical =
                stats::median(&mut residuals.iter().map(|r| r.abs()).collect::<Vec<_>>())?;
            let before =
                std::mem::replace(&mut noise, (2.0 * typical).clamp(LEAST_NOISE, MOST_NOISE));
            solved = Some((factor, unknowns));
            if pass > 0 && largest < scale && (noise / before - 1.0).abs() < 0.1 {
                break;
            }
        }
        let (factor, unknowns) = solved?;
        Some(Self {
            speakers,
            flights,
            factor,
            unknowns,
            residuals,
            noise,
        })
    }

    /// Those that fit, of the speakers whose observations mostly do.
    fn right_ones(&self, observations: &[Observation]) -> Vec<Observation> {
        let limit = (WRONG_SIGMAS * self.noise).max(LEAST_WRONG);
        let mut votes = BTreeMap::new();
        for (observation, residual) in std::iter::zip(observations, &self.residuals) {
            *votes.entry(observation.speaker).or_insert(0) +=
                if residual.abs() < limit { 1 } else { -1 };
        }
        std::iter::zip(observations, &self.residuals)
            .filter(|(observation, residual)| {
                residual.abs() < limit && votes[&observation.speaker] > 0
            })
            .map(|(observation, _)| *observation)
            .collect()
    }

    /// The deviation of a sum of unknowns: from the observations, and from unknown flights.
    ///
    /// With `own`, the sum is that flight's coupling, and the deviations are the flight's.
    fn deviations(
        &self,
        terms: impl IntoIterator<Item = (usize, f64)>,
        own: Option<&Flight>,
    ) -> (f64, f64) {
        let mut direction = vec![0.0; self.unknowns.len()];
        terms
            .into_iter()
            .for_each(|(index, factor)| direction[index] += factor);
        let response = self.factor.solve(direction.clone());
        let total: f64 = std::iter::zip(&direction, &response)
            .map(|(a, b)| a * b)
            .sum();
        if let Some(flight) = own {
            return (0.0, (total + 1.0 / flight.weight).sqrt());
        }
        let unknown = self.flights.values().filter(|flight| !flight.is_known);
        let from_flights: f64 = unknown
            .map(|flight| flight.prior.weight * flight.coupled(&response).powi(2))
            .sum();
        ((total - from_flights).max(0.0).sqrt(), from_flights.sqrt())
    }

    fn solution(&self, observations: &[Observation]) -> Solution {
        let mut flights = BTreeMap::new();
        for (&ends, flight) in self.flights.iter().filter(|(_, flight)| !flight.is_known) {
            let terms = flight
                .coupling
                .iter()
                .map(|(&index, factor)| (index, factor / flight.weight));
            if self.deviations(terms, Some(flight)).1 < UNSEPARATED {
                flights.insert(ends, flight.value(&self.unknowns));
            }
        }

        // Each speaker is judged against the one that the most others are cleanly tied to.
        let count = self.speakers.len();
        let between: Vec<Vec<(f64, f64)>> = (0..count)
            .map(|a| {
                (0..a)
                    .map(|b| self.deviations([(a, 1.0), (b, -1.0)], None))
                    .collect()
            })
            .collect();
        let apart = |a: usize, b: usize| between[a.max(b)].get(a.min(b)).copied();
        let is_clean =
            |a: usize, b: usize| apart(a, b).is_some_and(|(_, flight)| flight < UNSEPARATED);
        let ties = |a: usize| (0..count).filter(|&b| is_clean(a, b)).count();
        let anchor = (0..count).rev().max_by_key(|&a| ties(a)).unwrap_or(0);

        let latency = |(index, &speaker): (usize, &usize)| {
            let mut deviations: Vec<f64> = (0..count)
                .filter_map(|other| Some(apart(index, other)?.0))
                .collect();
            let mut takes: Vec<_> = observations
                .iter()
                .filter(|o| o.speaker == speaker)
                .map(|o| (o.microphone, o.take))
                .collect();
            takes.sort_unstable();
            let flight_to = |other: usize| Some(apart(index, other)?.1);
            let flight =
                flight_to(anchor).or_else(|| (0..count).filter_map(flight_to).reduce(f64::min));
            let latency = Latency {
                set: self.speakers[0],
                seconds: self.unknowns[index],
                uncertainty: stats::quantile(&mut deviations, 0.25).unwrap_or(0.0),
                flight: flight.filter(|&flight| flight >= UNSEPARATED),
                repeated: takes.windows(2).any(|two| two[0] == two[1]),
            };
            (speaker, latency)
        };
        Solution {
            latencies: self.speakers.iter().enumerate().map(latency).collect(),
            flights,
            has_misfits: false,
        }
    }
}

/// Solves the normal equations for these weights, and leaves each flight ready to be evaluated.
fn weighted_fit(
    equations: &[Equation],
    weights: &[f64],
    priors: &[f64],
    flights: &mut BTreeMap<Pair, Flight>,
) -> Option<(Cholesky, Vec<f64>)> {
    let mut matrix = vec![vec![0.0; priors.len()]; priors.len()];
    let mut right = vec![0.0; priors.len()];
    for flight in flights.values_mut() {
        flight.weight = flight.prior.weight;
        flight.sum = flight.prior.value * flight.prior.weight;
        flight.coupling.clear();
        for &row in &flight.rows {
            let Equation { terms, value } = &equations[row];
            let weight = weights[row];
            flight.weight += weight;
            flight.sum += weight * value;
            for &(i, a) in terms {
                *flight.coupling.entry(i).or_default() += weight * a;
                right[i] += weight * a * value;
                terms
                    .iter()
                    .for_each(|&(j, b)| matrix[i][j] += weight * a * b);
            }
        }
        for (&i, a) in &flight.coupling {
            right[i] -= a * flight.sum / flight.weight;
            flight
                .coupling
                .iter()
                .for_each(|(&j, b)| matrix[i][j] -= a * b / flight.weight);
        }
    }
    priors
        .iter()
        .enumerate()
        .for_each(|(i, deviation)| matrix[i][i] += deviation.powi(-2));
    let factor = Cholesky::new(matrix)?;
    let unknowns = factor.solve(right);
    Some((factor, unknowns))
}
