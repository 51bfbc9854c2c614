//! The speakers that a card names for its channels.

use gst_audio::AudioChannelPosition as Position;

/// Reads a map as ALSA prints it. The bindings' own reader panics on an entry that they do not know.
pub fn parse(map: &str) -> Vec<Position> {
    let position = |entry: &str| match entry.trim_end_matches("[INV]") {
        "FL" => Position::FrontLeft,
        "FR" => Position::FrontRight,
        "FC" => Position::FrontCenter,
        "LFE" => Position::Lfe1,
        "RL" => Position::RearLeft,
        "RR" => Position::RearRight,
        "RC" => Position::RearCenter,
        "SL" => Position::SideLeft,
        "SR" => Position::SideRight,
        _ => Position::Invalid,
    };
    map.split_whitespace().map(position).collect()
}

#[cfg(test)]
mod tests {
    use super::Position::*;

    #[test]
    fn an_unknown_entry_leaves_the_others_in_place() {
        let map = super::parse("FL FR[INV] NA FC 77");
        assert_eq!(map, [FrontLeft, FrontRight, Invalid, FrontCenter, Invalid]);
    }
}
