//! The TOML file of flags, and the files that a server keeps.

use gstaudiosync::server::house::store;

use crate::support::home::Home;
use crate::support::program::{Scratch, free_port};
use crate::support::wait_until;

fn write(scratch: &Scratch, name: &str, bytes: impl AsRef<[u8]>) {
    let path = scratch.path(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn one_file_sets_up_both_ends_and_a_flag_goes_before_it() {
    let scratch = Scratch::new();
    let text = format!(
        "port = {}\r\nkey_file = 'secret'\r\n[serve]\r\nsources = ['a.wav']\r\nrepeat = true\r\nlatency = 3\r\npage-port = 0\r\n\
         [play]\r\nname = 'Büro'\r\ndevice = 'sim:'\r\nchannel = 'left'\r\n",
        free_port()
    );
    let as_notepad_saves_it = "\u{feff}"
        .encode_utf16()
        .chain(text.encode_utf16())
        .flat_map(u16::to_le_bytes);
    write(
        &scratch,
        "config/audiosync/config.toml",
        Vec::from_iter(as_notepad_saves_it),
    );
    scratch.succeed("signal -o config/audiosync/a.wav --duration 1");
    scratch.succeed("keygen -o config/audiosync/secret");
    let _ends = [
        scratch.spawn("serve", "serve.log"),
        scratch.spawn("play --channel mono", "play.log"),
    ];
    wait_until("it has joined", || {
        let (_, status, _) = scratch.run("status");
        status.contains("Büro: volume 100, mono") && status.contains("The latency is 3000 ms")
    });
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let scratch = Scratch::new();
    for (text, cause) in [
        (
            "[serve]\n\nlatancy = '1s'",
            "line 3: [serve] has no key \"latancy\"",
        ),
        (
            "[play]\ncodec = 'opus'",
            "line 2: [play] has no key \"codec\"",
        ),
        (
            "# Ours\n[server]\nport = 1",
            "line 2: there is no section \"server\"",
        ),
        (
            "volume = 3",
            "line 1: neither serve nor play has a flag \"volume\"",
        ),
        ("[serve]\ncodec = 'mp3'", "line 2: invalid value 'mp3'"),
        ("[serve]\nlatency = 500", "line 2: --latency must be from"),
        ("port = 70000", "line 1: invalid value '70000'"),
        (
            "[serve]\nrepeat = 'no'",
            "line 2: 'repeat' must be true or false",
        ),
        (
            "[play]\nname = ['a']",
            "line 2: 'name' must be one number, or one text",
        ),
        ("[serve]\nlatency = 1s", "line 2: "),
        ("port = 1\nport = 2", "line 2: duplicate key"),
        (
            "key-file = 'a'\nkey_file = 'b'",
            "line 2: 'key_file' is given twice",
        ),
    ] {
        write(&scratch, "a.toml", text);
        scratch.fail("serve --config a.toml", &format!("a.toml, {cause}"));
    }
    scratch.fail("play --config gone.toml", "cannot read gone.toml");
}

#[test]
fn the_first_version_of_the_house_file_opens_whole() {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/house-v1.json");
    let layout = store::read(&path).unwrap().unwrap();
    let mut saved = serde_json::to_value(&layout).unwrap();
    saved["version"] = 1.into();
    assert_eq!(
        saved,
        serde_json::from_slice::<serde_json::Value>(&std::fs::read(path).unwrap()).unwrap()
    );
    assert_eq!(
        (
            layout.speakers["left"].volume,
            layout.zones[1].name.as_str()
        ),
        (35, "Küche")
    );
}

#[test]
fn a_damaged_house_file_is_kept_and_the_music_plays() {
    let mut home = Home::new();
    write(&home.scratch, "kept/house.json", "{\"version\": 1, \"speak");
    home.tones("a.wav", 5, [440, 440]);
    home.serve("a.wav --repeat --state-dir kept");
    home.play("a", "", "");
    home.wait_for_line("house.json cannot be read");
    home.wait_for_line("is kept as");
    home.wait_for_tones("a", &[(440, 0.5)]);
    assert_eq!(
        home.scratch.read("kept/house.json.damaged-1"),
        "{\"version\": 1, \"speak"
    );
    assert!(
        store::read(&home.scratch.path("kept/house.json"))
            .unwrap()
            .is_some()
    );
}

#[test]
fn a_channel_that_was_edited_by_hand_is_read_or_refused() {
    let scratch = Scratch::new();
    let read = |word: &str| {
        write(
            &scratch,
            "house.json",
            include_str!("../data/house-v1.json").replace("mono", word),
        );
        store::read(&scratch.path("house.json"))
            .map(|own| own.unwrap().speakers["kitchen"].played_channel().name())
    };
    assert_eq!(read(" Mono").unwrap(), "mono");
    assert!(
        read("centre")
            .unwrap_err()
            .to_string()
            .contains("is no channel at line 8")
    );
}
