//! Against a real PipeWire. Its outputs have no tape, so how exact it is belongs to a benchmark.

use crate::support::pipewire_server::PipeWireServer;
use crate::support::{Child, gst_launch, parse_rows, wait_until};

/// Plays pulses at 44.1 kHz with the right channel 1.5 ms late. It logs to the file `log`.
fn play(server: &PipeWireServer, device: &str) -> Child {
    let line = format!(
        "drifttestsrc interval=500000000 delays=<0,1500000> ! audio/x-raw,rate=44100 \
         ! syncaudiosink device={device} latency-time=50000"
    );
    let log = std::fs::File::create(server.folder.path().join("log")).unwrap();
    let mut command = gst_launch(&line, server.folder.path());
    Child(
        server
            .client(command.env("GST_DEBUG", "syncaudiosink:4"))
            .stderr(log)
            .spawn()
            .unwrap(),
    )
}

fn wait_for_log(server: &PipeWireServer, text: &str) {
    let log = server.folder.path().join("log");
    wait_until(text, || {
        std::fs::read_to_string(&log).unwrap().contains(text)
    });
}

fn wait_for_pulses(server: &PipeWireServer, output: &str) {
    let file = server.folder.path().join("heard.wav");
    let _ = std::fs::remove_file(&file);
    let _recorder = server.spawn(&format!(
        "pw-record --target {output} -P stream.capture.sink=true --format f32 heard.wav"
    ));
    let measure = format!("{} measure heard.wav", env!("CARGO_BIN_EXE_audiosync"));
    wait_until(&format!("pulses come from {output}"), || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        let rows = parse_rows(&server.ask(&measure));
        rows.iter()
            .any(|row| row[1].is_some_and(|drift| drift.abs_diff(1_500_000) < 3000))
    });
}

#[test]
fn the_default_follows_quantum_rate_default_output_and_a_restart() {
    let mut server = PipeWireServer::start();
    let _player = play(&server, "default");
    wait_for_log(&server, "backend: \"pipewire\"");
    wait_for_log(
        &server,
        "runs with Setup { format: Format { sample: F32le, rate: 48000",
    );
    wait_for_pulses(&server, "kitchen");
    assert!(
        !server
            .ask("pw-cli info syncaudiosink")
            .contains("node.latency")
    );

    server.ask("pw-metadata -n settings 0 clock.force-quantum 4096");
    wait_for_pulses(&server, "kitchen");
    server.ask("pw-metadata -n settings 0 clock.force-rate 96000");
    wait_for_log(&server, "rate: 96000");
    server.ask(r#"pw-metadata 0 default.configured.audio.sink {"name":"hall"} Spa:String:JSON"#);
    wait_for_pulses(&server, "hall");
    server.restart();
    server.ask(r#"pw-metadata 0 default.configured.audio.sink {"name":"kitchen"} Spa:String:JSON"#);
    wait_for_pulses(&server, "kitchen");
}

#[test]
fn each_listed_output_plays_and_one_that_is_not_there_is_refused() {
    let server = PipeWireServer::start();
    let program = env!("CARGO_BIN_EXE_audiosync");
    let list = server.ask(&format!("{program} devices"));
    let line = list.lines().find(|line| line.contains("=hall")).unwrap();
    let words = Vec::from_iter(line.split_whitespace());
    assert_eq!(words[..2], ["pipewire:NODE=hall", "exact"]);
    let player = play(&server, words[0]);
    wait_for_pulses(&server, "hall");
    drop(player);
    let player = play(&server, "alias");
    wait_for_pulses(&server, "kitchen");
    drop(player);
    assert!(!play(&server, "pipewire:NODE=cellar").ends_well());
}

#[test]
fn an_input_that_is_not_there_is_refused_and_not_replaced_by_the_default() {
    let server = PipeWireServer::start();
    for line in ["check --device sim: --mic", "measure --duration 1 --source"] {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_audiosync"));
        command.args(line.split(' ')).arg("pipewire:NODE=nosuch");
        let said = server.client(&mut command).output().unwrap().stderr;
        let said = String::from_utf8(said).unwrap();
        assert!(
            said.contains("PipeWire has no input 'pipewire:NODE=nosuch'"),
            "{said}"
        );
    }
}
