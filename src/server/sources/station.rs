//! Tells a live station from a file on the web. A station is connected to again when it ends.

use crate::timing::{LocalTime, Span};

/// Some servers state a length for a station, which is then at least this.
const ENDLESS: u64 = 200_000_000;
/// A station may begin with a burst. After that it is watched for this long.
const BURST: Span = Span::from_secs(2);
const WATCH: Span = Span::from_secs(6);
/// A file comes faster than this, as a part of real time.
const FASTEST: f64 = 1.25;

#[derive(Default)]
pub struct Signs {
    /// Whether a web server has answered without saying how long it is.
    pub lacks_length: bool,
    pub is_station: bool,
    /// Whether it says that it can send from the middle. GStreamer supposes so of any.
    pub takes_ranges: bool,
    /// Whether it had more than there was room for, so that its pace is ours.
    pub was_held_up: bool,
    first_audio: Option<LocalTime>,
    /// Since the burst.
    seconds: f64,
}

impl Signs {
    pub fn note_headers(&mut self, headers: &gst::StructureRef) {
        let value = |start: &str| {
            let mut fields = headers.iter();
            fields.find(|(name, _)| name.to_lowercase().starts_with(start))
        };
        let length = value("content-length").and_then(|(_, own)| own.get::<&str>().ok());
        let length = length.and_then(|own| own.trim().parse::<u64>().ok());
        let says_so = value("icy-").or(value("ice-")).is_some();
        let ranges = value("accept-ranges").and_then(|(_, own)| own.get::<&str>().ok());
        self.takes_ranges |= ranges.is_some_and(|own| own.trim().eq_ignore_ascii_case("bytes"));
        self.lacks_length = length.is_none();
        self.is_station |= says_so && length.is_none_or(|own| own >= ENDLESS);
    }

    pub fn note_audio(&mut self, seconds: f64, now: LocalTime) {
        let watched = now - *self.first_audio.get_or_insert(now) - BURST;
        self.seconds += seconds * f64::from(watched > Span::ZERO);
        let is_paced = watched > WATCH && self.seconds < FASTEST * watched.seconds();
        self.is_station |= is_paced && self.lacks_length && !self.was_held_up;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_station(headers: &str, speed: f64) -> bool {
        gst::init().unwrap();
        let mut signs = Signs::default();
        signs.note_headers(
            &format!("headers{headers}")
                .parse::<gst::Structure>()
                .unwrap(),
        );
        (0..100).for_each(|tenth| {
            signs.note_audio(0.1 * speed, LocalTime::from_seconds(0.1 * f64::from(tenth)))
        });
        signs.is_station
    }

    #[test]
    fn a_station_says_so_or_comes_in_real_time_without_a_length() {
        assert!(is_station(",icy-name=x", 9.0));
        assert!(is_station(
            ",Icy-Name=x,Content-Length=(string)1073741824",
            9.0
        ));
        assert!(is_station("", 1.0));
        assert!(!is_station("", 2.0));
        assert!(!is_station(",Content-Length=(string)1073741824", 1.0));
        assert!(!is_station(
            ",icy-name=x,Content-Length=(string)5000000",
            1.0
        ));
    }
}
