//! Against a real sound server.

use crate::support::pulse_server::PulseServer;
use crate::support::{assert_drifts, gst_launch, parse_rows, wait_until};

#[test]
fn the_launch_line_of_the_c_element_measures_a_live_source() {
    let server = PulseServer::start();
    let _player = server.play_pulses();
    let csv = server.folder.path().join("drift.csv");
    let line = format!(
        "pulsesrc ! audio/x-raw,rate=96000 ! driftmeasure ! filesink buffer-mode=unbuffered location={}",
        csv.display()
    );
    let _meter = server.spawn(&mut gst_launch(&line, server.folder.path()));
    let mut rows = Vec::new();
    wait_until("three values", || {
        rows = parse_rows(&std::fs::read_to_string(&csv).unwrap_or_default());
        // A busy machine may lose audio, and then a cell is rightly empty.
        rows.retain(|row| row[1].is_some());
        rows.len() >= 3
    });
    assert_drifts(&rows, rows.len(), &[Some(1_500_000)], 100);
}
