//! The `audiosync` program in a scratch folder.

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

    /// Standard output and standard error of a run that must succeed.
    #[track_caller]
    pub fn succeed(&self, arguments: &str) -> (String, String) {
        let output = self.command(arguments).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        assert!(output.status.success(), "{arguments}: {err}");
        (out, err)
    }

    #[track_caller]
    pub fn fail(&self, arguments: &str, cause: &str) {
        let output = self.command(arguments).output().unwrap();
        let err = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && err.contains(cause),
            "{arguments}: {err}"
        );
    }

    pub fn sox(&self, arguments: &str) {
        let mut sox = Command::new("sox");
        assert!(
            sox.current_dir(self.0.path())
                .arg("-V1")
                .args(arguments.split(' '))
                .status()
                .unwrap()
                .success()
        );
    }
}
