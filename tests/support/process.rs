//! A child process whose output can be waited for, and which dies with the test.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{assert_has, eventually};

pub struct Process {
    child: Child,
    stdout: Stream,
    stderr: Stream,
}

/// Each line, with the time at which it came.
struct Stream(Arc<Mutex<Vec<(Instant, String)>>>, Option<JoinHandle<()>>);

impl Stream {
    fn new(pipe: impl Read + Send + 'static) -> Self {
        let lines = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::clone(&lines);
        let reader = thread::spawn(move || {
            for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                shared
                    .lock()
                    .unwrap()
                    .push((Instant::now(), String::from_utf8_lossy(&line).into()));
            }
        });
        Self(lines, Some(reader))
    }

    fn so_far(&self) -> String {
        self.0.lock().unwrap().iter().flat_map(|(_, line)| [line, "\n"]).collect()
    }

    fn whole(&mut self) -> String {
        self.1.take().unwrap().join().unwrap();
        self.so_far()
    }
}

impl Process {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let child =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let (stdout, stderr) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
        Self { child, stdout: Stream::new(stdout), stderr: Stream::new(stderr) }
    }

    /// Waits for the `count`th line of either output that holds `text`, and returns the rest of it.
    #[track_caller]
    pub fn await_nth(&mut self, count: usize, text: &str) -> String {
        eventually(&format!("the program said {text:?}"), || {
            let ended = self.child.try_wait().unwrap().is_some()
                && [&self.stdout, &self.stderr].iter().all(|s| s.1.as_ref().unwrap().is_finished());
            let all = self.stdout.so_far() + &self.stderr.so_far();
            let found = all.lines().filter_map(|line| line.split_once(text)).nth(count - 1);
            assert!(found.is_some() || !ended, "the program ended without saying {text:?}");
            found.map(|(_, rest)| rest.to_owned())
        })
    }

    #[track_caller]
    pub fn await_line(&mut self, text: &str) -> String {
        self.await_nth(1, text)
    }

    /// When line `number` of standard output came, counting from 1, if it has.
    pub fn time_of_line(&self, number: usize) -> Option<Instant> {
        Some(self.stdout.0.lock().unwrap().get(number - 1)?.0)
    }

    /// When the first line of standard output that holds `text` came, if one has.
    pub fn time_of(&self, text: &str) -> Option<Instant> {
        Some(self.stdout.0.lock().unwrap().iter().find(|(_, line)| line.contains(text))?.0)
    }

    /// One of the process's files under /proc; empty once it has ended.
    pub fn proc_file(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.child.id())).unwrap_or_default()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(mut self) -> Ended {
        let status = eventually("the program ended", || self.child.try_wait().unwrap());
        Ended { code: status.code(), stdout: self.stdout.whole(), stderr: self.stderr.whole() }
    }

    #[track_caller]
    pub fn stop(self) -> Ended {
        self.signal(Signal::TERM);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- a program said:\n{}{}", self.stdout.so_far(), self.stderr.so_far());
        }
    }
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts an orderly failure that says `cause`.
    #[track_caller]
    pub fn fails_with(self, cause: &str) -> Self {
        assert!(matches!(self.code, Some(1 | 2)), "{self:?}");
        assert_has(&self.stderr, cause);
        self
    }

    pub fn json(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
