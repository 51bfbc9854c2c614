//! The page in Chromium, judged by what leaves the speakers.

use gstaudiosync::device::sim::room::Microphone;
use gstaudiosync::system::monotonic;

use crate::support::browser::{Browser, END, HOME, PAGE_DOWN};
use crate::support::home::Home;

fn open(home: &Home, scheme: &str, flags: &[&str]) -> Browser {
    Browser::open(
        &format!("{scheme}://127.0.0.1:{}/", home.page_port()),
        flags,
    )
}

#[test]
fn a_volume_and_a_move_are_heard_and_show_in_another_page() {
    let mut home = Home::new();
    home.tones("a.wav", 10, [440, 440]);
    (home.scratch).ffmpeg("-i a.wav -metadata title=<img/src=x/onerror=alert(1)> a.flac");
    home.tones("hum.raw", 60, [300, 300]);
    home.serve("a.flac process:///cat?params={}hum.raw&name=<i>hum --repeat");
    home.play("a", "", "");
    home.play("b", "", "");
    let [page, other] = [(); 2].map(|()| open(&home, "http", &[]));

    page.type_into("[aria-label='Volume of a']", &PAGE_DOWN.repeat(5));
    home.wait_for_tones("a", &[(440, 0.0625)]);
    other.wait_until("$('[aria-label=\"Volume of a\"]').value == 50");

    let whole = "[aria-label='Volume of all of House']";
    page.type_into(whole, HOME);
    home.wait_for_tones("b", &[(440, 0.0)]);
    std::thread::sleep(std::time::Duration::from_secs(2));
    page.type_into(whole, END);
    home.wait_for_tones("b", &[(440, 0.5)]);

    page.click("[aria-label='Settings of b']");
    page.type_into("#speaker-dialog [name=title]", "<b>&amp;");
    page.click("#speaker-dialog option[value='']");
    page.click("#speaker-dialog [type=submit]");
    page.wait_until("document.activeElement == $('.zone:nth-child(2) .more')");
    other.click(".zone:nth-child(2) option[value='<i>hum']");
    home.wait_for_tones("b", &[(440, 0.0), (300, 0.5)]);
    home.wait_for_tones("a", &[(440, 0.0625), (300, 0.0)]);
    page.wait_until("$('.zone:nth-child(2) select').value == '<i>hum'");
    assert_eq!(
        other.evaluate("$('.zone:nth-child(2) h3').innerText"),
        "b<b>&amp;"
    );
    assert_eq!(
        page.evaluate("$('.title').innerText"),
        "<img/src=x/onerror=alert(1)>"
    );
    assert_eq!(
        page.evaluate("$('main :is(img, b, i)')"),
        serde_json::Value::Null
    );
    assert_eq!(page.evaluate("document.documentElement.scrollWidth"), 390);

    page.click(".zone [aria-label=Pause]");
    home.wait_for_tones("a", &[(440, 0.0), (300, 0.0)]);
    home.speakers.pop();
    page.click("nav [data-tab=timing]");
    page.wait_until("$('#devices').innerText.includes('It is not connected') && $('.line').getTotalLength() >= 0 && !$('figure').hidden");
    home.server = None;
    page.wait_until("$('#link').innerText.includes('The server does not answer')");
}

#[test]
fn calibrate_shows_its_progress_and_brings_the_speakers_into_step() {
    let mut home = Home::new();
    home.ticks("ticks.wav");
    home.serve("ticks.wav --repeat --group-size 0");
    home.play(
        "a",
        "ppm=80,latency-ms=12,",
        "--mic sim:hears=a@0,hears=b@3",
    );
    home.play(
        "b",
        "ppm=-80,latency-ms=135,",
        "--mic sim:hears=b@0,hears=a@3",
    );
    let page = open(&home, "http", &[]);
    home.wait_until_apart(["a", "b"], 123_000);
    page.click("nav [data-tab=calibration]");
    page.click("#calibrate");
    page.wait_until("!$('#calibration-progress').hidden && $('#calibration-progress').value > 0");
    page.wait_until("$('#calibration-news').innerText.startsWith('Done')");
    home.wait_until_apart(["a", "b"], 0);
    assert_eq!(
        page.evaluate("$('#summary').innerText"),
        "2 speakers calibrated"
    );
}

/// Chromium's microphone can only play a file, so that is made beforehand, from a walk like the page's.
#[test]
fn a_walk_is_recorded_in_the_page_over_https_or_sent_as_a_memo() {
    const SECONDS: usize = 36;
    let mut home = Home::new();
    home.ticks("ticks.wav");
    home.serve("ticks.wav --repeat --group-size 0");
    home.play("a", "latency-ms=12,", "");
    home.play("b", "latency-ms=135,", "");
    home.succeed("pause");
    let start = monotonic::now().seconds();
    home.succeed(&format!("calibrate --walk --duration {SECONDS}"));
    let [a, b] = ["a", "b"].map(|name| home.scratch.path(name).display().to_string());
    for (name, metres) in [("far", 4.43), ("near", 2.715)] {
        let seat = Microphone::described(&format!("hears={a}@1,hears={b}@{metres},ppm=100"));
        let memo = seat.unwrap().record(start, SECONDS * 48_000);
        std::fs::write(home.scratch.path("memo.raw"), bytemuck::cast_slice(&memo)).unwrap();
        home.scratch
            .sox(&format!("-t f32 -r 48000 -c 1 memo.raw -b 16 {name}.wav"));
    }
    home.succeed("resume");

    let microphone = format!(
        "--use-file-for-fake-audio-capture={}%noloop",
        home.scratch.path("far.wav").display()
    );
    let page = open(
        &home,
        "https",
        &[
            "--use-fake-device-for-media-stream",
            "--use-fake-ui-for-media-stream",
            &microphone,
        ],
    );
    page.click("nav [data-tab=calibration]");
    page.click("#walk-open");
    page.click("[name=aim][value=seat]");
    page.click("#walk-next");
    page.wait_until("$('#walk-step').innerText.startsWith('Lay the phone')");
    assert_eq!(home.status()["calibration"]["is_walking"], true);
    page.click("#walk-next");
    page.wait_until("$('#walk-step').innerText.includes('2 speakers now arrives there together')");
    // The further one plays earlier, by the time that sound takes for the difference.
    home.wait_until_apart(["a", "b"], -10_000);

    page.click("#walk-close");
    page.type_into("#memo", home.scratch.path("near.wav").to_str().unwrap());
    home.wait_until_apart(["a", "b"], -5000);
    page.type_into("#memo", home.scratch.path("ticks.wav").to_str().unwrap());
    page.wait_until("$('#memo-news').innerText.includes(\"has no speaker's blinks\")");
}
