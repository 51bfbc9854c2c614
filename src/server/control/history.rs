//! The last hour of each device's health, for the page's graphs.

use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;

use super::health::Health;
use crate::timing::{LocalTime, Span};

pub const LENGTH: Span = Span::from_secs(3600);
pub const STEP: Span = Span::from_secs(10);

/// The worst of one step, and the correction at its end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Point {
    /// Seconds before now.
    pub age: u32,
    pub timing_error_us: Option<f32>,
    pub correction_ms: Option<f32>,
    pub round_trip_ms: f32,
    pub resent_percent: Option<f32>,
}

#[derive(Default)]
pub struct History(BTreeMap<String, VecDeque<(LocalTime, Point)>>);

impl History {
    pub fn note(&mut self, devices: &[Health], now: LocalTime) {
        for health in devices {
            let new = Point {
                age: 0,
                timing_error_us: health.timing_error_us.map(|own| own.abs() as f32),
                correction_ms: health.correction_ms.map(|own| own as f32),
                round_trip_ms: health.round_trip_ms as f32,
                resent_percent: health.resent_percent.map(|own| own as f32),
            };
            let points = self.0.entry(health.id.clone()).or_default();
            let worst = |a: Option<f32>, b: Option<f32>| a.into_iter().chain(b).reduce(f32::max);
            match points.back_mut().filter(|(began, _)| now - *began < STEP) {
                Some((_, old)) => {
                    old.timing_error_us = worst(old.timing_error_us, new.timing_error_us);
                    old.correction_ms = new.correction_ms;
                    old.round_trip_ms = old.round_trip_ms.max(new.round_trip_ms);
                    old.resent_percent = worst(old.resent_percent, new.resent_percent);
                }
                None => points.push_back((now, new)),
            }
        }
        self.0.retain(|_, points| {
            points.drain(..points.partition_point(|(began, _)| now - *began > LENGTH));
            !points.is_empty()
        });
    }

    /// The oldest first. There are none for the time that the device was away.
    pub fn of(&self, device: &str, now: LocalTime) -> Vec<Point> {
        let aged = |&(began, point): &(LocalTime, Point)| Point {
            age: (now - began).seconds() as u32,
            ..point
        };
        self.0.get(device).into_iter().flatten().map(aged).collect()
    }
}
