//! The subscriptions that have had their stream. A second would be encrypted with the same keys.

use std::collections::VecDeque;

use crate::calibration::limits::MAX_DEVICES;

const REMEMBERED: usize = 4 * MAX_DEVICES;

/// Each speaker's last nonce, the newest first. A speaker never goes back to an earlier one.
#[derive(Default)]
pub struct Served(VecDeque<(String, u64)>);

impl Served {
    /// Whether the subscription is new. From then on it is not.
    pub fn admit(&mut self, name: &str, nonce: u64) -> bool {
        if self.0.iter().any(|(_, served)| *served == nonce) {
            return false;
        }
        self.0.retain(|(own, _)| own != name);
        self.0.truncate(REMEMBERED - 1);
        self.0.push_front((name.to_owned(), nonce));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonce_is_served_once_however_often_others_subscribe() {
        let mut served = Served::default();
        assert!(served.admit("kitchen", 0));
        assert!((1..100_000).all(|nonce| served.admit("hall", nonce)));
        assert!(!served.admit("kitchen", 0));
        assert!((100_000..101_000).all(|nonce| served.admit(&nonce.to_string(), nonce)));
        assert_eq!(served.0.len(), REMEMBERED);
    }
}
