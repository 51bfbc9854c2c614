//! Headless Chromium, driven through chromedriver.

use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{Child, wait_until};

/// WebDriver's codes for keys.
pub const PAGE_DOWN: &str = "\u{e00f}";
pub const END: &str = "\u{e010}";
pub const HOME: &str = "\u{e011}";
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

pub struct Browser {
    agent: ureq::Agent,
    session: String,
    _driver: Child,
}

impl Browser {
    /// With a phone's width. `flags` are Chromium's.
    pub fn open(url: &str, flags: &[&str]) -> Self {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let mut driver = Command::new("chromedriver");
        let driver = Child(
            driver
                .arg(format!("--port={port}"))
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        );
        wait_until("chromedriver listens", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--disable-component-update",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        arguments.extend(flags);
        // Its sandbox does not start under root.
        arguments.extend(
            rustix::process::geteuid()
                .is_root()
                .then_some("--no-sandbox"),
        );
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false);
        let mut browser = Self {
            agent: agent.build().into(),
            session: format!("http://127.0.0.1:{port}/session"),
            _driver: driver,
        };
        let options = json!({"args": arguments, "mobileEmulation": {"deviceMetrics": {"width": 390, "height": 1400, "touch": false}}});
        let wanted = json!({"acceptInsecureCerts": true, "goog:chromeOptions": options});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": url}));
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let mut response = self
            .agent
            .post(format!("{}{path}", self.session))
            .send_json(&body)
            .unwrap();
        let mut answer: Value = response.body_mut().read_json().unwrap();
        assert!(response.status().is_success(), "{path} {body}: {answer}");
        answer["value"].take()
    }

    /// The value of a JavaScript expression, in which `$` finds an element.
    pub fn evaluate(&self, expression: &str) -> Value {
        let script = format!(
            "const $ = (selector) => document.querySelector(selector); return {expression}"
        );
        self.post("/execute/sync", json!({"script": script, "args": []}))
    }

    #[track_caller]
    pub fn wait_until(&self, expression: &str) {
        wait_until(expression, || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            self.evaluate(expression) == true
        });
    }

    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        let element = format!("$({})", json!(selector));
        self.wait_until(&format!(
            "({element}?.closest('select') ?? {element})?.checkVisibility()"
        ));
        self.evaluate(&format!("{element}.scrollIntoView({{block: 'center'}})"));
        let found = self.evaluate(&element);
        self.post(
            &format!("/element/{}/{action}", found[ELEMENT].as_str().unwrap()),
            body,
        );
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    #[track_caller]
    pub fn type_into(&self, selector: &str, keys: &str) {
        self.act(selector, "value", json!({"text": keys}));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = json!({"script": "return document.body.innerText", "args": []});
            let text = self
                .agent
                .post(format!("{}/execute/sync", self.session))
                .send_json(script);
            eprintln!("{:?}", text.map(|mut own| own.body_mut().read_to_string()));
        }
        let _ = self.agent.delete(&self.session).call();
    }
}
