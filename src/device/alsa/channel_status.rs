//! Makes HDMI and S/PDIF state the rate that they really carry.
//!
//! Their frames have status bits that name the rate. ALSA's definitions of these devices say 48 kHz
//! there, whatever is played. Given "not indicated", the plugin or the driver fills in the true rate.

/// The devices that take the status bytes as arguments.
const DEVICES: [&str; 3] = ["hdmi", "iec958", "spdif"];
/// The status byte with the rate, and its place among their arguments.
const RATE_BYTE: &str = "AES3";
const RATE_PLACE: usize = 5;
const NOT_INDICATED: u8 = 0x01;

/// `name` with the argument for that, if it is such a device and does not choose the bits itself.
pub fn with_true_rate(name: &str) -> Option<String> {
    if let Some(inner) = name.strip_prefix("plug:") {
        let inner = with_true_rate(inner.trim_start_matches("SLAVE=").trim_matches(['"', '\'']))?;
        return Some(format!("plug:\"{inner}\""));
    }
    let (device, arguments) = name.split_once(':').unwrap_or((name, ""));
    let mut arguments = Vec::from_iter(arguments.split(',').filter(|own| !own.is_empty()));
    let is_chosen = arguments.len() > RATE_PLACE || name.contains(RATE_BYTE);
    let rate = format!("{RATE_BYTE}={NOT_INDICATED}");
    arguments.push(&rate);
    (DEVICES.contains(&device) && !is_chosen).then(|| format!("{device}:{}", arguments.join(",")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_own_bits_and_other_devices_are_left_alone() {
        for name in [
            "hdmi:0,0,4,130,0,2",
            "hdmi:CARD=PCH,AES3=0",
            "hw:0",
            "plug:dmix",
            "hdmi-room",
        ] {
            assert_eq!(with_true_rate(name), None);
        }
    }
}
