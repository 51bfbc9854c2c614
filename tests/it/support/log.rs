//! What the elements log at level 5.

use std::sync::{Mutex, Once};

use gst::prelude::*;

static LINES: Mutex<Vec<(String, String)>> = Mutex::new(Vec::new());

/// Collects it from now on, for all tests.
pub fn listen() {
    static ONCE: Once = Once::new();
    super::init();
    ONCE.call_once(|| {
        if std::env::var_os("GST_DEBUG").is_none() {
            gst::log::remove_default_log_function();
        }
        gst::log::set_active(true);
        gst::log::set_threshold_from_string("syncaudiosink:5,lighthouse*:5", false);
        gst::log::add_log_function(|_, _, _, _, _, object, message| {
            if let Some((object, text)) = object.zip(message.get()) {
                LINES
                    .lock()
                    .unwrap()
                    .push((object.to_string(), text.to_string()));
            }
        });
    });
}

/// Waits until `element` has logged these words in this order.
pub fn wait_for_story(element: &gst::Element, story: &[&str]) {
    super::wait_until(&format!("the log says {story:?}"), || {
        let lines = LINES.lock().unwrap();
        let mut own = lines.iter().filter(|(name, _)| *name == element.name());
        story
            .iter()
            .all(|words| own.any(|(_, line)| line.contains(words)))
    });
}
