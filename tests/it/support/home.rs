//! A server and its speakers on loopback, as processes whose simulated cards keep tapes.

use std::f64::consts::TAU;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use gstaudiosync::device::sim::tape::Tape;
use gstaudiosync::system::monotonic;
use serde_json::{Value, json};

use super::program::{Scratch, free_port};
use super::speaker::{system_time, ticks_on};
use super::{Child, PATIENCE, wait_until};

pub struct Home {
    pub server: Option<Child>,
    pub speakers: Vec<Child>,
    pub scratch: Scratch,
    access: String,
}

impl Drop for Home {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.scratch.read("serve.log"));
        }
    }
}

/// The amplitude of `hertz` in the last tenth of a second on a tape.
pub fn amplitude(tape: &std::path::Path, channel: usize, hertz: f64) -> f64 {
    let Ok(tape) = Tape::open(tape) else {
        return 0.0;
    };
    let air = tape.air();
    let end = air.at(monotonic::now().seconds()) as i64;
    let samples = tape.played(channel, end - (air.slope / 10.0) as i64..end);
    let part = |wave: fn(f64) -> f64| {
        let phases = (0..).map(|frame| TAU * hertz * f64::from(frame) / air.slope);
        std::iter::zip(&samples, phases)
            .map(|(sample, phase)| sample * wave(phase))
            .sum::<f64>()
    };
    2.0 * part(f64::sin).hypot(part(f64::cos)) / samples.len().max(1) as f64
}

impl Home {
    pub fn new() -> Self {
        super::init();
        Self {
            server: None,
            speakers: Vec::new(),
            scratch: Scratch::new(),
            access: format!("--port {}", free_port()),
        }
    }

    /// A file with a sine of amplitude 0.5 on each side.
    pub fn tones(&self, name: &str, seconds: u32, [left, right]: [u32; 2]) {
        (self.scratch).sox(&format!(
            "-D -n -r 48000 -b 16 -c 2 {name} synth {seconds} sine {left} sine {right} vol 0.5"
        ));
    }

    /// A file that [`Self::wait_until_apart`] can be measured on.
    pub fn ticks(&self, name: &str) {
        (self.scratch).succeed(&format!(
            "signal -o {name} --duration 10 --interval 500ms --plain --channels 2"
        ));
    }

    /// `{}` stands for the scratch folder.
    pub fn serve(&mut self, arguments: &str) {
        let arguments = arguments.replace("{}", self.scratch.path("").to_str().unwrap());
        let command = format!(
            "serve {arguments} --latency 2s --page-port 0 --control-port 0 {}",
            self.access
        );
        self.server = Some(self.scratch.spawn(&command, "serve.log"));
        self.wait_for_line("The control API is at");
    }

    pub fn wait_for_line(&self, words: &str) {
        wait_until(words, || self.scratch.read("serve.log").contains(words));
    }

    /// `card` has settings such as `ppm=80,`.
    pub fn play(&mut self, name: &str, card: &str, flags: &str) {
        let command = format!(
            "play --name {name} --device sim:{card}tape={name} {flags} {}",
            self.access
        );
        self.speakers
            .push(self.scratch.spawn(&command, &format!("{name}.log")));
        self.wait_for_line(&format!("{name} has joined"));
    }

    #[track_caller]
    pub fn succeed(&self, arguments: &str) -> String {
        self.scratch
            .succeed(&format!("{arguments} {}", self.access))
            .0
    }

    #[track_caller]
    pub fn fail(&self, arguments: &str, cause: &str) {
        self.scratch
            .fail(&format!("{arguments} {}", self.access), cause);
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.succeed("status --json")).unwrap()
    }

    fn port_after(&self, words: &str) -> u16 {
        let log = self.scratch.read("serve.log");
        let mut digits = log
            .split_once(words)
            .unwrap()
            .1
            .split(|own: char| !own.is_ascii_digit());
        digits.next().unwrap().parse().unwrap()
    }

    pub fn page_port(&self) -> u16 {
        self.port_after("The page is at http://127.0.0.1:")
    }

    pub fn control_port(&self) -> u16 {
        self.port_after("The control API is at 127.0.0.1:")
    }

    /// Until the speaker's left side has each of the `tones`, given as hertz and amplitude.
    #[track_caller]
    pub fn wait_for_tones(&self, speaker: &str, tones: &[(u32, f64)]) {
        wait_until(&format!("{speaker} plays {tones:?}"), || {
            (tones.iter()).all(|&(hertz, wanted)| {
                let found = amplitude(&self.scratch.path(speaker), 0, hertz.into());
                (found - wanted).abs() < 0.01 * wanted + 2e-4
            })
        });
    }

    /// Until three new ticks in a row leave `second` so many µs after `first`, to within 100.
    #[track_caller]
    pub fn wait_until_apart(&self, [first, second]: [&str; 2], micros: i64) {
        let since = system_time();
        wait_until(&format!("{second} is {micros} µs after {first}"), || {
            std::thread::sleep(std::time::Duration::from_millis(400));
            let ticks = |name| {
                Tape::open(&self.scratch.path(name)).map_or(Vec::new(), |own| ticks_on(&own))
            };
            let later = ticks(second);
            let is_matched = |tick: &i64| {
                *tick > since
                    && later
                        .iter()
                        .any(|own| (own - tick - 1000 * micros).abs() < 100_000)
            };
            ticks(first)
                .windows(3)
                .any(|three| three.iter().all(is_matched))
        });
    }
}

/// A client of the control API by plain TCP.
pub struct Controller {
    pub connection: BufReader<TcpStream>,
    /// The notifications that have come.
    pub told: Vec<Value>,
}

impl Controller {
    pub fn new(home: &Home) -> Self {
        let connection = TcpStream::connect(("127.0.0.1", home.control_port())).unwrap();
        connection.set_read_timeout(Some(PATIENCE.into())).unwrap();
        let mut controller = Self {
            connection: BufReader::new(connection),
            told: Vec::new(),
        };
        controller.call("Server.GetRPCVersion", Value::Null);
        controller
    }

    fn read(&mut self) -> Value {
        let mut line = String::new();
        self.connection.read_line(&mut line).unwrap();
        assert!(line.ends_with("\r\n") && line.is_ascii(), "{line:?}");
        serde_json::from_str(&line).unwrap()
    }

    /// The answer to one line.
    pub fn say(&mut self, line: &str) -> Value {
        self.connection
            .get_mut()
            .write_all(format!("{line}\r\n").as_bytes())
            .unwrap();
        loop {
            match self.read() {
                told if told.get("method").is_some() => self.told.push(told),
                answer => return answer,
            }
        }
    }

    pub fn ask(&mut self, method: &str, params: Value) -> Value {
        self.say(
            &json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params}).to_string(),
        )
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        let mut answer = self.ask(method, params);
        assert_eq!(
            (&answer["id"], &answer["error"]),
            (&json!(7), &Value::Null),
            "{method}"
        );
        answer["result"].take()
    }

    /// The parameters of the first such notification. Those before it are dropped.
    pub fn wait_for(&mut self, method: &str, is_it: impl Fn(&Value) -> bool) -> Value {
        loop {
            let mut told = if self.told.is_empty() {
                self.read()
            } else {
                self.told.remove(0)
            };
            assert!(told.get("id").is_none());
            if told["method"] == method && is_it(&told["params"]) {
                return told["params"].take();
            }
        }
    }
}
