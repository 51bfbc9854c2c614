//! Which outputs stay mute for a second or two after they have been opened.
//!
//! No driver reports that, so it is told from the kind of link that their names show.

/// Digital links, on which the receiver has to lock on first, and Bluetooth.
const SLOW_LINKS: [&str; 8] = [
    "hdmi",
    "displayport",
    "iec958",
    "spdif",
    "s/pdif",
    "bluetooth",
    "bluez",
    "bluealsa",
];

/// Whether a device's name or description shows such a link.
pub fn names_slow_link(text: &str) -> bool {
    let text = text.to_lowercase();
    SLOW_LINKS.iter().any(|link| text.contains(link))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn televisions_and_bluetooth_are_told_from_plain_cards() {
        let names = [
            "Hardware PCM card 0 'vc4-hdmi-0' device 0",
            "BlueALSA PCM",
            "bluez_output.00_11_22_33_44_55.1",
            "alsa_output.pci-0000_00_1f.3.hdmi-stereo",
            "alsa_output.pci-0000_00_1f.3.analog-stereo",
            "Hardware PCM card 1 'USB Audio CODEC' device 0",
        ];
        assert_eq!(
            names.map(names_slow_link),
            [true, true, true, true, false, false]
        );
    }
}
