//! A machine on a network of our own, in a namespace that is made for it.

use std::process::{Command, Stdio};

use super::program::Scratch;
use super::{Child, wait_until};

/// A process that holds a network namespace.
pub struct Machine {
    holder: Child,
    pub home: Scratch,
}

impl Machine {
    fn held_by(mut unshare: Command) -> Self {
        let holder = Child(
            unshare
                .args(["--net", "cat"])
                .stdin(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let program = format!("/proc/{}/comm", holder.0.id());
        wait_until("it has its namespace", || {
            std::fs::read_to_string(&program).unwrap() == "cat\n"
        });
        Self {
            holder,
            home: Scratch::new(),
        }
    }

    /// The namespace of users lets anyone run this, and not only root.
    pub fn switch() -> Self {
        let mut unshare = Command::new("unshare");
        unshare.arg("--map-root-user");
        let switch = Self::held_by(unshare);
        switch.ip("link add lan up type bridge mcast_snooping 0");
        switch
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        let holder = self.holder.0.id().to_string();
        command.args([
            "--target",
            &holder,
            "--user",
            "--net",
            "--preserve-credentials",
            program,
        ]);
        command
            .current_dir(self.home.path(""))
            .env("HOME", self.home.path(""));
        command
            .env_remove("XDG_CONFIG_HOME")
            .env_remove("XDG_STATE_HOME");
        command
    }

    pub fn ip(&self, arguments: &str) {
        let status = self.command("ip").args(arguments.split(' ')).status();
        assert!(status.unwrap().success(), "ip {arguments}");
    }

    pub fn plug_in(&self, number: u8) -> Self {
        let machine = Self::held_by(self.command("unshare"));
        let holder = machine.holder.0.id();
        self.ip(&format!(
            "link add port{number} up master lan type veth peer name eth0 netns {holder}"
        ));
        for setting in [
            "link set lo up",
            "link set eth0 up",
            &format!("address add 192.0.2.{number}/24 dev eth0"),
        ] {
            machine.ip(setting);
        }
        machine
    }

    pub fn audiosync(&self, arguments: &str) -> Command {
        let mut command = self.command(env!("CARGO_BIN_EXE_audiosync"));
        command.args(arguments.split(' '));
        command
    }

    pub fn start(&self, arguments: &str, log: &str) -> Child {
        let log = std::fs::File::create(self.home.path(log)).unwrap();
        Child(self.audiosync(arguments).stderr(log).spawn().unwrap())
    }

    /// All that it prints.
    #[track_caller]
    pub fn succeed(&self, arguments: &str) -> String {
        let output = self.audiosync(arguments).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{arguments}: {text}");
        text
    }
}
