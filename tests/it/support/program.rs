//! The `audiosync` program in a scratch folder.

use std::net::UdpSocket;
use std::process::Command;

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_audiosync"));
        command
            .current_dir(self.0.path())
            .env("no_proxy", "127.0.0.1")
            .env("XDG_CONFIG_HOME", self.path("config"))
            .env("XDG_STATE_HOME", self.path("state"))
            .args(arguments.split_whitespace());
        command
    }

    /// Starts a run in the background, with its standard error in the file `log`.
    pub fn spawn(&self, arguments: &str, log: &str) -> super::Child {
        let log = std::fs::File::create(self.path(log)).unwrap();
        super::Child(self.command(arguments).stderr(log).spawn().unwrap())
    }

    /// Empty if there is no such file.
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// The exit status, standard output and standard error of a run.
    pub fn run(&self, arguments: &str) -> (i32, String, String) {
        let output = self.command(arguments).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        (output.status.code().unwrap(), out, err)
    }

    /// Standard output and standard error of a run that must succeed.
    #[track_caller]
    pub fn succeed(&self, arguments: &str) -> (String, String) {
        let (status, out, err) = self.run(arguments);
        assert_eq!(status, 0, "{arguments}: {err}");
        (out, err)
    }

    #[track_caller]
    pub fn fail(&self, arguments: &str, cause: &str) {
        let (status, _, err) = self.run(arguments);
        assert!(status != 0 && err.contains(cause), "{arguments}: {err}");
    }

    pub fn sox(&self, arguments: &str) {
        self.tool("sox", &format!("-V1 {arguments}"));
    }

    pub fn ffmpeg(&self, arguments: &str) {
        self.tool("ffmpeg", &format!("-v error -nostdin -y {arguments}"));
    }

    fn tool(&self, program: &str, arguments: &str) {
        let mut tool = Command::new(program);
        tool.current_dir(self.0.path()).args(arguments.split(' '));
        assert!(tool.status().unwrap().success(), "{program} {arguments}");
    }
}

/// A port that is free, and the next one too.
pub fn free_port() -> u16 {
    let attempt = || {
        let socket = UdpSocket::bind("127.0.0.1:0").ok()?;
        let port = socket.local_addr().ok()?.port();
        UdpSocket::bind(("127.0.0.1", port.checked_add(1)?))
            .ok()
            .map(|_| port)
    };
    std::iter::repeat_with(attempt).flatten().next().unwrap()
}
