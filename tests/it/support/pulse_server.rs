//! A PulseAudio server of our own, without hardware.

use std::process::{Command, Stdio};

use super::{Child, wait_until};

/// Its default source hears its default sink, a stereo null sink named `wire`.
pub struct PulseServer {
    _process: Child,
    pub folder: tempfile::TempDir,
}

impl PulseServer {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("socket");
        let process = Command::new("pulseaudio")
            .args([
                "-n",
                "--daemonize=no",
                "--exit-idle-time=-1",
                "--use-pid-file=no",
                "--disable-shm",
            ])
            .args([
                "-L",
                "module-null-sink sink_name=wire rate=96000 format=float32le norewinds=1",
                "-L",
            ])
            .arg(format!(
                "module-native-protocol-unix auth-anonymous=1 socket={}",
                socket.display()
            ))
            .envs(["HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"].map(|name| (name, folder.path())))
            .stderr(Stdio::null())
            .spawn()
            .expect("scripts/setup installs pulseaudio");
        wait_until("PulseAudio listens", || socket.exists());
        Self {
            _process: Child(process),
            folder,
        }
    }

    pub fn spawn(&self, command: &mut Command) -> Child {
        Child(self.client(command).spawn().unwrap())
    }

    pub fn client<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let address = format!("unix:{}", self.folder.path().join("socket").display());
        command
            .env("PULSE_SERVER", address)
            .env("PULSE_COOKIE", self.folder.path().join("cookie"))
    }

    /// Plays test pulses with the right channel 1.5 ms late.
    pub fn play_pulses(&self) -> Child {
        let line = "drifttestsrc delays=<0,1500000> ! audio/x-raw,rate=96000 ! pulsesink buffer-time=1000000";
        self.spawn(&mut super::gst_launch(line, self.folder.path()))
    }
}
