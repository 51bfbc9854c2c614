//! `process://`: a program that writes raw PCM to its standard output, and is kept running.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group, set_parent_process_death_signal};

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

/// The program that runs, with all that it has started.
#[derive(Clone, Default)]
pub struct Family(Arc<Mutex<Option<Pid>>>);

impl Family {
    pub fn end(&self, signal: Signal) {
        if let Some(group) = self.0.lock().unwrap().take() {
            // It fails only if all have ended.
            let _ = kill_process_group(group, signal);
        }
    }
}

impl Program {
    fn run_once(
        &self,
        format: SampleFormat,
        inlet: &Inlet,
        family: &Family,
    ) -> io::Result<ExitStatus> {
        let mut command = Command::new(&self.path);
        command
            .args(&self.arguments)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::piped());
        if !self.shows_errors {
            command.stderr(Stdio::null());
        }
        // However the server ends, the program does too.
        let tie = || Ok(set_parent_process_death_signal(Some(Signal::TERM))?);
        // SAFETY: it is one system call, and touches no memory.
        let mut child = unsafe { command.pre_exec(tie) }.spawn()?;
        *family.0.lock().unwrap() = Some(Pid::from_child(&child));
        let output = child.stdout.take().expect("it was asked for");
        let read = Reader::new(format).read_to_end(output, inlet);
        std::thread::sleep(GRACE);
        family.end(Signal::KILL);
        // It may have left its group. This fails only if it has ended.
        let _ = child.kill();
        let status = child.wait();
        read.and(status)
    }

    pub fn run(&self, format: SampleFormat, inlet: &Inlet, family: &Family) {
        let name = self.path.display();
        inlet.keep_trying(|| match self.run_once(format, inlet, family) {
            Ok(status) => format!("{name} has ended ({status})"),
            Err(why) => format!("cannot run {name}: {why}"),
        })
    }
}
