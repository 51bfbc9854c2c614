//! Snapcast's control API, as its clients use it and as they get it wrong.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};

use crate::support::home::{Controller, Home};
use crate::support::{PATIENCE, wait_until};

fn with_two_speakers() -> Home {
    let mut home = Home::new();
    home.tones("a.wav", 10, [440, 440]);
    home.serve("a.wav --repeat");
    home.play("a", "", "");
    home.play("b", "", "");
    home
}

/// The status and the body of the answer. `head` is the request's first line and its headers.
fn http(port: u16, head: &str, body: &[u8]) -> (u16, String) {
    let mut connection = TcpStream::connect(("127.0.0.1", port)).unwrap();
    connection.set_read_timeout(Some(PATIENCE.into())).unwrap();
    let length = if head.contains("Length") {
        String::new()
    } else {
        format!("Content-Length: {}\r\n", body.len())
    };
    let head = format!("{head}\r\n{length}Connection: close\r\n\r\n");
    connection
        .write_all(&[head.as_bytes(), body].concat())
        .unwrap();
    let mut answer = String::new();
    connection.read_to_string(&mut answer).unwrap();
    (
        answer[9..12].parse().unwrap(),
        answer.split_once("\r\n\r\n").unwrap().1.to_owned(),
    )
}

fn request(method: &str, params: Value) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string()
}

#[test]
fn music_assistants_sequence_plays_its_stream_and_frees_the_port() {
    let mut home = Home::new();
    home.tones("song.raw", 4, [440, 440]);
    home.serve("");
    home.play("a", "", "");
    let mut assistant = Controller::new(&home);
    let uri = |port: u16| json!({"streamUri": format!("tcp://0.0.0.0:{port}?sampleformat=48000:16:2&idle_threshold=60000&name=Music Assistant - a")});
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let refused = assistant.ask("Stream.AddStream", uri(port));
    assert!(
        refused["error"]["message"]
            .as_str()
            .unwrap()
            .contains("cannot listen on 127.0.0.1:"),
        "{refused}"
    );
    drop(taken);

    let id = assistant.call("Stream.AddStream", uri(port))["id"].take();
    let server = assistant.call("Server.GetStatus", Value::Null)["server"].take();
    let stream = &server["streams"][1];
    assert_eq!(
        [&id, &stream["id"], &stream["uri"]["query"]["name"]],
        ["Music Assistant - a"; 3]
    );
    assert_eq!(
        [
            &stream["uri"]["host"],
            &stream["uri"]["path"],
            &stream["status"]
        ],
        [&format!("0.0.0.0:{port}"), "", "idle"]
    );
    let group = &server["groups"][0]["id"];
    assistant.call("Group.SetStream", json!({"id": group, "stream_id": id}));

    let player =
        format!("-re -f s16le -ar 48000 -ac 2 -i song.raw -f s16le tcp://127.0.0.1:{port}");
    std::thread::scope(|scope| {
        scope.spawn(|| home.scratch.ffmpeg(&player));
        assistant.wait_for("Stream.OnUpdate", |own| {
            own["id"] == id && own["stream"]["status"] == "playing"
        });
        home.wait_for_tones("a", &[(440, 0.5)]);
    });
    assistant.wait_for("Stream.OnUpdate", |own| {
        own["id"] == id && own["stream"]["status"] == "idle"
    });
    assistant.call(
        "Group.SetStream",
        json!({"id": group, "stream_id": "default"}),
    );
    assistant.call("Stream.RemoveStream", json!({"id": id}));
    drop(TcpListener::bind(("127.0.0.1", port)).unwrap());
    assistant.call("Stream.AddStream", uri(port));
}

#[test]
fn the_caller_gets_the_answer_and_the_others_the_notification() {
    let mut home = with_two_speakers();
    let [mut caller, mut other] = [(); 2].map(|()| Controller::new(&home));
    let server = caller.call("Server.GetStatus", Value::Null);
    let zone = &server["server"]["groups"][0]["id"];
    for (method, told, id, field, value) in [
        (
            "Client.SetVolume",
            "Client.OnVolumeChanged",
            &json!("a"),
            "volume",
            json!({"muted": true, "percent": 30}),
        ),
        (
            "Client.SetLatency",
            "Client.OnLatencyChanged",
            &json!("a"),
            "latency",
            json!(25),
        ),
        (
            "Client.SetName",
            "Client.OnNameChanged",
            &json!("b"),
            "name",
            json!("Küche 🎵"),
        ),
        (
            "Client.SetChannel",
            "Client.OnChannelChanged",
            &json!("b"),
            "channel",
            json!("left"),
        ),
        ("Group.SetMute", "Group.OnMute", zone, "mute", json!(true)),
        (
            "Group.SetName",
            "Group.OnNameChanged",
            zone,
            "name",
            json!("Below"),
        ),
        (
            "Group.SetStream",
            "Group.OnStreamChanged",
            zone,
            "stream_id",
            json!("playlist"),
        ),
    ] {
        let params = json!({"id": id, field: value});
        assert_eq!(caller.call(method, params.clone()), json!({field: value}));
        assert_eq!(other.wait_for(told, |_| true), params);
    }
    // The other one waits, since a positive latency means playing earlier.
    assert_eq!(home.status()["devices"][1]["correction_ms"], 25.0);

    let answer = caller.call("Group.SetClients", json!({"id": zone, "clients": ["b"]}));
    let groups = other.wait_for("Server.OnUpdate", |_| true)["server"]["groups"].take();
    assert_eq!(
        [
            &groups[0]["clients"][0]["id"],
            &groups[1]["clients"][0]["id"],
            &groups[1]["stream_id"]
        ],
        ["b", "a", "playlist"]
    );
    assert_eq!(answer["server"]["groups"][1]["id"], groups[1]["id"]);
    let is_of_sources = |told: &Value| told["method"].as_str().unwrap().starts_with("Stream.");
    assert!(caller.told.iter().all(is_of_sources), "{:?}", caller.told);

    home.play("c", "", "");
    other.wait_for("Server.OnUpdate", |own| own.to_string().contains("\"c\""));
    other.wait_for("Client.OnConnect", |own| own["id"] == "c");
    home.speakers.pop().unwrap().interrupt();
    other.wait_for("Client.OnDisconnect", |own| {
        own["client"]["connected"] == false
    });
    caller.call(
        "Stream.Control",
        json!({"id": "default", "command": "pause"}),
    );
    caller.wait_for("Stream.OnProperties", |own| {
        own["properties"]["playbackStatus"] == "paused"
    });
}

#[test]
fn mistakes_get_their_codes_and_change_nothing() {
    let home = with_two_speakers();
    let mut controller = Controller::new(&home);
    let before = home.status()["zones"].take();
    for (line, code) in [
        ("{\"id\": 1".to_owned(), -32700),
        ("[".repeat(5000), -32700),
        ("[]".to_owned(), -32600),
        ("7".to_owned(), -32600),
        (
            "{\"id\": 1, \"method\": \"Server.GetStatus\"}".to_owned(),
            -32600,
        ),
        (request("Client.Explode", json!({})), -32601),
        (request("House.GetToken", json!({})), -32601),
        (request("Client.SetVolume", json!(["a"])), -32602),
        (
            request("Client.SetVolume", json!({"id": "a", "volume": 5})),
            -32602,
        ),
        (
            request(
                "Client.SetVolume",
                json!({"id": "a", "volume": {"percent": 101, "muted": true}}),
            ),
            -32602,
        ),
        (
            request(
                "Client.SetVolume",
                json!({"id": "a", "volume": {"percent": -1e300}}),
            ),
            -32602,
        ),
        (
            request("Client.SetLatency", json!({"id": "a", "latency": -1e300})),
            -32602,
        ),
        (
            request("Client.SetName", json!({"id": "a", "name": "x\u{1b}[2J"})),
            -32602,
        ),
        (
            request("Client.SetChannel", json!({"id": "a", "channel": "lfet"})),
            -32602,
        ),
        (
            request("Client.SetName", json!({"id": "z", "name": "x"})),
            -32603,
        ),
        (
            request(
                "Group.SetClients",
                json!({"id": "zone-1", "clients": ["a", "z"]}),
            ),
            -32603,
        ),
        (
            request("Group.SetStream", json!({"id": "zone-1", "stream_id": "z"})),
            -32603,
        ),
        (
            request(
                "Stream.AddStream",
                json!({"streamUri": "process:///bin/true?name=x"}),
            ),
            -32602,
        ),
        (
            request("Stream.RemoveStream", json!({"id": "playlist"})),
            -32603,
        ),
        (
            request("House.Announce", json!({"audio": "/etc/passwd"})),
            -32602,
        ),
    ] {
        assert_eq!(controller.say(&line)["error"]["code"], code, "{line:.80}");
    }
    assert_eq!(home.status()["zones"], before);

    let unanswered =
        json!({"jsonrpc": "2.0", "method": "Client.SetName", "params": {"id": "a", "name": "x"}});
    let answers = controller.say(&format!(
        "[{unanswered},{},1]",
        request("Client.GetStatus", json!({"id": "a"}))
    ));
    assert_eq!(answers[0]["result"]["client"]["config"]["name"], "x");
    assert_eq!(
        (
            answers.as_array().unwrap().len(),
            &answers[1]["error"]["code"]
        ),
        (2, &json!(-32600))
    );
    assert!(
        controller
            .say(&" ".repeat(65_535))
            .to_string()
            .contains("at most 64 KiB")
    );
}

#[test]
fn both_ports_take_post_and_websockets_but_not_from_other_sites() {
    let home = with_two_speakers();
    let rename = |name: &str| request("Client.SetName", json!({"id": "a", "name": name}));
    for port in [home.control_port(), home.page_port()] {
        let (mut socket, _) =
            tungstenite::connect(format!("ws://127.0.0.1:{port}/jsonrpc")).unwrap();
        socket.send(rename("first").into()).unwrap();
        let mut wait_for =
            |words: &str| while !socket.read().unwrap().to_string().contains(words) {};
        wait_for("\"result\":{\"name\":\"first\"}");
        let post = |headers: &str, name: &str| {
            http(
                port,
                &format!("POST /jsonrpc HTTP/1.1\r\n{headers}"),
                rename(name).as_bytes(),
            )
            .0
        };
        assert_eq!(post("Host: localhost", "second"), 200);
        wait_for("Client.OnNameChanged");
        assert_eq!(post("Host: rebound.example", "third"), 403);
        assert_eq!(
            post("Host: localhost\r\nOrigin: https://other.example", "third"),
            403
        );
        let upgrade =
            "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nOrigin: https://other.example";
        assert_eq!(
            http(
                port,
                &format!("GET /jsonrpc HTTP/1.1\r\nHost: localhost\r\n{upgrade}"),
                b""
            )
            .0,
            403
        );
        assert_eq!(
            http(
                port,
                "POST /jsonrpc HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999",
                b""
            )
            .0,
            413
        );
    }

    // Once it has been taken for a plain controller, which a notification shows.
    let mut browser = TcpStream::connect(("127.0.0.1", home.control_port())).unwrap();
    browser.set_nonblocking(true).unwrap();
    wait_until("it is told", || {
        !home.succeed("volume b 90").is_empty() && browser.read(&mut [0]).is_ok()
    });
    browser.set_nonblocking(false).unwrap();
    // It goes in one piece, because the server hangs up after the first line.
    let post = format!(
        "POST / HTTP/1.1\r\nHost: localhost\r\n\r\n{}\n",
        rename("third")
    );
    browser.write_all(post.as_bytes()).unwrap();
    let _ = browser.read_to_end(&mut Vec::new());
    assert_eq!(home.status()["zones"][0]["speakers"][0]["name"], "second");
}

#[test]
fn an_upload_cannot_have_the_server_fetch_anything() {
    let home = with_two_speakers();
    let bait = TcpListener::bind("127.0.0.1:0").unwrap();
    bait.set_nonblocking(true).unwrap();
    let url = format!("http://{}/a", bait.local_addr().unwrap());
    for list in [
        format!(
            "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:2,\n{url}.ts\n#EXT-X-ENDLIST\n"
        ),
        format!("#EXTM3U\n#EXT-X-STREAM-INF:PROGRAM-ID=1,BANDWIDTH=64000\n{url}.m3u8\n"),
    ] {
        let (status, said) = http(
            home.page_port(),
            "POST /recording HTTP/1.1\r\nHost: localhost",
            list.as_bytes(),
        );
        assert!(
            status == 422 && said.starts_with("the file is not audio"),
            "{said}"
        );
        std::fs::write(home.scratch.path("list"), list).unwrap();
        home.fail("announce list", "the file is not audio");
    }
    assert!(bait.accept().is_err());
}

#[test]
fn a_controller_that_reads_nothing_holds_up_nobody_and_catches_up() {
    let home = with_two_speakers();
    let [mut busy, mut slow] = [(); 2].map(|()| Controller::new(&home));
    let name = |number: usize| {
        request(
            "Client.SetName",
            json!({"id": "a", "name": format!("{number}{}", "é".repeat(90))}),
        )
    };
    for round in 0..80 {
        let batch = Vec::from_iter((0..200).map(|number| name(200 * round + number)));
        assert_eq!(
            busy.say(&format!("[{}]", batch.join(",")))
                .as_array()
                .unwrap()
                .len(),
            200
        );
    }
    busy.call(
        "Client.SetVolume",
        json!({"id": "a", "volume": {"percent": 50}}),
    );
    home.wait_for_tones("a", &[(440, 0.0625)]);
    let server = slow.wait_for("Server.OnUpdate", |own| {
        own["server"]["groups"][0]["clients"][0]["config"]["volume"]["percent"] == 50
    });
    assert!(server.to_string().contains("15999é"));
}

#[test]
fn two_controllers_that_set_one_volume_together_both_end_on_the_servers() {
    let home = with_two_speakers();
    let mut both = [(); 2].map(|()| Controller::new(&home));
    for _ in 0..40 {
        let set = |controller: &mut Controller, percent: u8| {
            controller.call(
                "Client.SetVolume",
                json!({"id": "a", "volume": {"percent": percent}}),
            );
            controller.told.clear();
        };
        let [first, second] = &mut both;
        std::thread::scope(|scope| {
            scope.spawn(|| set(first, 10));
            set(second, 90);
        });
        for (controller, own) in both.iter_mut().zip([10, 90]) {
            let status = controller.call("Client.GetStatus", json!({"id": "a"}));
            let told = controller
                .told
                .iter()
                .rfind(|own| own["method"] == "Client.OnVolumeChanged");
            let known = told.map_or(json!(own), |own| own["params"]["volume"]["percent"].clone());
            assert_eq!(known, status["client"]["config"]["volume"]["percent"]);
        }
    }
}

#[test]
fn repeat_can_be_turned_on_when_the_list_has_all_been_read_and_stop_goes_to_the_start() {
    let mut home = Home::new();
    home.tones("a.wav", 4, [440, 440]);
    home.serve("a.wav");
    let mut controller = Controller::new(&home);
    controller.call(
        "Stream.SetProperty",
        json!({"id": "playlist", "property": "loopStatus", "value": "playlist"}),
    );
    home.play("a", "", "");
    wait_until("it starts over", || {
        home.scratch
            .read("serve.log")
            .matches("Playing a.wav")
            .count()
            > 1
    });
    controller.call(
        "Stream.Control",
        json!({"id": "playlist", "command": "stop"}),
    );
    home.wait_for_tones("a", &[(440, 0.0)]);
    assert!(home.status()["sources"][1]["position_s"].as_f64().unwrap() < 0.05);
}
