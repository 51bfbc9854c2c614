//! A PipeWire of our own, with a session manager and without hardware.

use std::process::{Command, Stdio};

use super::{Child, wait_until};

/// Two stereo outputs, `kitchen` and `hall`, of which the first is the default.
fn configuration() -> String {
    let modules = "protocol-native metadata spa-node-factory client-node access adapter link-factory session-manager";
    let modules = modules
        .split(' ')
        .map(|name| format!("{{ name = libpipewire-module-{name} }}"));
    let outputs = [("kitchen", 2000), ("hall", 1000)].map(|(name, priority)| {
        format!(
            "{{ factory = adapter, args = {{ factory.name = support.null-audio-sink, node.name = {name}, \
             media.class = Audio/Sink, audio.position = [ FL FR ], priority.session = {priority} }} }}"
        )
    });
    format!(
        "context.properties = {{ core.daemon = true, core.name = pipewire-0 }}
        context.spa-libs = {{ audio.convert.* = audioconvert/libspa-audioconvert, support.* = support/libspa-support }}
        context.modules = [ {} ]
        context.objects = [ {} ]",
        Vec::from_iter(modules).join(" "),
        outputs.join(" ")
    )
}

pub struct PipeWireServer {
    daemons: Vec<Child>,
    _bus: Option<Child>,
    pub folder: tempfile::TempDir,
}

impl PipeWireServer {
    pub fn start() -> Self {
        let mut server = Self {
            daemons: Vec::new(),
            _bus: None,
            folder: tempfile::tempdir().unwrap(),
        };
        server.write("server.conf", &configuration());
        server.write(
            "asound.conf",
            "pcm.default { type plug slave.pcm { type pipewire } }
            pcm.alias { type pipewire playback_node 0 }",
        );
        // These keep WirePlumber 0.4 away from the machine's own devices.
        let scripts = ".config/wireplumber";
        let parts = "load_module('metadata') default_access.enable() device_defaults.enable()";
        server.write(&format!("{scripts}/main.lua.d/90-enable-all.lua"), parts);
        server.write(&format!("{scripts}/bluetooth.lua.d/90-enable-all.lua"), "");
        server._bus =
            Some(server.spawn(&format!("dbus-daemon --session --address {}", server.bus())));
        wait_until("the bus listens", || {
            server.folder.path().join("bus").exists()
        });
        server.restart();
        server
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }

    fn bus(&self) -> String {
        format!("unix:path={}/bus", self.folder.path().display())
    }

    pub fn restart(&mut self) {
        self.daemons.clear();
        let folder = self.folder.path().display();
        self.daemons
            .push(self.spawn(&format!("pipewire -c {folder}/server.conf")));
        wait_until("PipeWire answers", || {
            self.ask("pw-cli ls Node").contains("hall")
        });
        let has_profiles = self.ask("wireplumber --help").contains("--profile");
        let profile = if has_profiles { "--profile policy" } else { "" };
        self.daemons
            .push(self.spawn(&format!("wireplumber {profile}")));
        wait_until("there is a default output", || {
            self.ask("pw-metadata 0 default.audio.sink")
                .contains("name")
        });
    }

    /// Has `command` see nothing of the machine's own sound.
    pub fn client<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let folder = self.folder.path();
        for name in [
            "PIPEWIRE_REMOTE",
            "PIPEWIRE_RUNTIME_DIR",
            "XDG_CONFIG_HOME",
            "XDG_STATE_HOME",
        ] {
            command.env_remove(name);
        }
        command
            .envs(["HOME", "XDG_RUNTIME_DIR"].map(|name| (name, folder)))
            .envs(
                ["DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"]
                    .map(|name| (name, self.bus())),
            )
            .env("PULSE_SERVER", format!("unix:{}/none", folder.display()))
            .env("ALSA_CONFIG_PATH", folder.join("asound.conf"))
            .current_dir(folder)
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        self.client(command.args(words)).stderr(Stdio::null());
        command
    }

    pub fn spawn(&self, line: &str) -> Child {
        Child(
            self.command(line)
                .spawn()
                .expect("scripts/setup installs it"),
        )
    }

    pub fn ask(&self, line: &str) -> String {
        String::from_utf8(self.command(line).output().unwrap().stdout).unwrap()
    }
}
