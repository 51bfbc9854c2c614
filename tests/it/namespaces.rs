//! Machines on one network, each in a namespace that the test makes.

use crate::support::home::amplitude;
use crate::support::namespace::Machine;
use crate::support::{Child, wait_until};

impl Machine {
    /// Returns the server, its join code and its link.
    fn serve(&self, hertz: u32) -> (Child, String, String) {
        (self.home).sox(&format!(
            "-n -r 48000 -b 16 -c 2 a.wav synth 5 sine {hertz} vol 0.5"
        ));
        let server = self.start(
            "serve a.wav --repeat --latency 2s --address 0.0.0.0",
            "serve.log",
        );
        wait_until("it listens", || {
            self.home.read("serve.log").contains("made itself")
        });
        let log = self.home.read("serve.log");
        let after = |words: &str| {
            log.split_once(words)
                .unwrap()
                .1
                .lines()
                .next()
                .unwrap()
                .to_owned()
        };
        (server, after("audiosync join "), after("The page is at "))
    }

    fn play(&self, name: &str) -> Child {
        self.start(
            &format!("play --name {name} --device sim:tape=tape"),
            "play.log",
        )
    }

    fn wait_for(&self, hertz: f64, level: f64) {
        let is_heard = || (amplitude(&self.home.path("tape"), 0, hertz) - level).abs() < 0.005;
        wait_until(&format!("{hertz} Hz at {level}"), is_heard);
    }

    /// The status of an HTTP request.
    fn fetch(&self, arguments: &[&str]) -> String {
        let mut curl = self.command("curl");
        curl.args([
            "--noproxy",
            "*",
            "--insecure",
            "--output",
            "/dev/null",
            "--write-out",
            "%{http_code}",
        ]);
        String::from_utf8(curl.args(arguments).output().unwrap().stdout).unwrap()
    }
}

#[test]
fn three_speakers_find_their_server_by_its_code_also_after_it_has_moved() {
    let switch = Machine::switch();
    let [ours, neighbours] = [1, 2].map(|number| switch.plug_in(number));
    let (_theirs, other_code, _) = neighbours.serve(880);
    let (mut server, code, _) = ours.serve(440);
    assert_ne!(code, other_code);
    let rooms = [11, 12, 13].map(|number| switch.plug_in(number));
    rooms[0].succeed(&format!("join {other_code}"));
    let mut speakers = Vec::new();
    for (room, name) in std::iter::zip(&rooms, ["a", "b", "c"]) {
        let said = room.succeed(&format!("join {}", code.to_lowercase()));
        assert_eq!(
            said.contains("the last house is kept"),
            name == "a",
            "{said}"
        );
        speakers.push(room.play(name));
    }
    // The server's own machine needs no code.
    speakers.push(ours.play("d"));
    (rooms.iter().chain([&ours])).for_each(|room| room.wait_for(440.0, 0.5));

    ours.ip("address del 192.0.2.1/24 dev eth0");
    ours.ip("address add 192.0.2.77/24 dev eth0");
    for room in &rooms {
        wait_until("it has followed", || {
            room.home
                .read("play.log")
                .contains("Connected to 192.0.2.77:4953")
        });
    }
    rooms[0].succeed("volume house 50");
    rooms.iter().for_each(|room| room.wait_for(440.0, 0.0625));
    assert!(server.interrupt());
    assert_eq!(ours.serve(440).1, code);
    assert!(!neighbours.home.read("serve.log").contains("another key"));
}

#[test]
fn off_loopback_the_page_takes_https_and_the_token() {
    let switch = Machine::switch();
    let [server, phone] = [1, 2].map(|number| switch.plug_in(number));
    let (_server, code, link) = server.serve(440);
    let (site, token) = link.split_once("/#").unwrap();
    assert_eq!(site, "https://192.0.2.1:4950");
    let api = format!("{site}/jsonrpc");
    let call =
        |token: &str, url: &str| phone.fetch(&["--oauth2-bearer", token, "--data", "[1]", url]);
    assert_eq!(
        [
            call(token, &api),
            call("guess", &api),
            call(token, &api.replace("https", "http"))
        ],
        ["200", "401", "307"]
    );
    for (path, status) in [
        ("", "200"),
        ("events", "401"),
        ("recording", "401"),
        ("../key", "404"),
    ] {
        assert_eq!(
            phone.fetch(&["--path-as-is", &format!("{site}/{path}")]),
            status,
            "{path}"
        );
    }
    assert_eq!(phone.fetch(&["http://192.0.2.1:1705/jsonrpc"]), "000");
    let invitation = server.succeed("invite");
    assert!(
        invitation.contains(&code) && invitation.contains(&link),
        "{invitation}"
    );
}
