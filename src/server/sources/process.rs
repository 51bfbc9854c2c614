//! `process://`: a program that writes raw PCM to its standard output, and is kept running.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;

use super::inlet::Inlet;
use super::raw::{Reader, SampleFormat};

/// How long a program may take to end once it has closed its output.
const GRACE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq)]
pub struct Program {
    pub path: PathBuf,
    pub arguments: Vec<OsString>,
    pub shows_errors: bool,
}

impl Program {
    fn run_once(&self, format: SampleFormat, inlet: &Inlet) -> io::Result<ExitStatus> {
        let mut command = Command::new(&self.path);
        command
            .args(&self.arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::piped());
        if !self.shows_errors {
            command.stderr(Stdio::null());
        }
        // However the server ends, the program does too.
        let tie = || {
            Ok(rustix::process::set_parent_process_death_signal(Some(
                rustix::process::Signal::TERM,
            ))?)
        };
        // SAFETY: it is one system call, and touches no memory.
        let mut child = unsafe { command.pre_exec(tie) }.spawn()?;
        let output = child.stdout.take().expect("it was asked for");
        let read = Reader::new(format).read_to_end(output, inlet);
        std::thread::sleep(GRACE);
        // It fails only if the program has ended.
        let _ = child.kill();
        let status = child.wait();
        read.and(status)
    }

    pub fn run(&self, format: SampleFormat, inlet: &Inlet) {
        let name = self.path.display();
        inlet.keep_trying(|| match self.run_once(format, inlet) {
            Ok(status) => format!("{name} has ended ({status})"),
            Err(why) => format!("cannot run {name}: {why}"),
        })
    }
}
