//! A folder in which the programs run, on this host or in a network namespace.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Ended, PUSHCAST, Process, RECEIVER, eventually};

#[derive(Clone)]
pub struct Site {
    folder: Arc<TempDir>,
    namespace: Option<String>,
}

impl Site {
    pub fn new() -> Self {
        Self { folder: Arc::new(TempDir::new().unwrap()), namespace: None }
    }

    /// A site for a gateway on a free port, with the channel `news` sending MBMS on loopback.
    pub fn with_channel(group: &str, keys: &str) -> Self {
        let site = Self::new();
        site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\n");
        site.write_channel("news", "mbms", group, keys);
        site
    }

    /// The same folder, seen from a namespace.
    pub fn inside(&self, namespace: &str) -> Self {
        Self { folder: Arc::clone(&self.folder), namespace: Some(namespace.into()) }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Puts a line at the top of a file, where it is in no table.
    pub fn prepend(&self, name: &str, line: &str) {
        self.write(name, format!("{line}\n{}", self.text(name)));
    }

    pub fn write_channel(&self, name: &str, bearer: &str, group: &str, keys: &str) {
        let text = format!("[{bearer}]\ngroup = \"{group}\"\ninterface = \"127.0.0.1\"\n{keys}\n");
        self.write(&format!("channels/{name}.toml"), text);
    }

    #[track_caller]
    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn assert_holds(&self, name: &str, expected: impl AsRef<[u8]>) {
        let bytes = fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
        assert!(bytes == expected.as_ref(), "{name} has other bytes ({} of them)", bytes.len());
    }

    /// Every file and link under `folder`, but for the receiver's own.
    pub fn list(&self, folder: &str) -> Vec<String> {
        let root = self.path(folder);
        let walk = walkdir::WalkDir::new(&root).sort_by_file_name().into_iter();
        let found = walk.filter_entry(|entry| entry.file_name() != ".pushcast").map(Result::unwrap);
        let files = found.filter(|entry| !entry.file_type().is_dir());
        files.map(|entry| entry.path().strip_prefix(&root).unwrap().display().to_string()).collect()
    }

    /// `line` is split at spaces.
    pub fn command(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(if self.namespace.is_some() { "ip" } else { program });
        if let Some(namespace) = &self.namespace {
            command.args(["netns", "exec", namespace, program]);
        }
        for variable in ["GATEWAY", "ACCOUNT", "SECRET", "CA_FILE", "LOG"] {
            command.env_remove(format!("PUSHCAST_{variable}"));
        }
        command.current_dir(self.folder.path()).args(line.split_whitespace());
        command
    }

    #[track_caller]
    pub fn start(&self, program: &str, line: &str) -> Process {
        Process::start(&mut self.command(program, line))
    }

    #[track_caller]
    pub fn run(&self, program: &str, line: &str) -> Ended {
        self.start(program, line).wait()
    }

    #[track_caller]
    pub fn pushcast(&self, line: &str) -> Ended {
        self.run(PUSHCAST, line)
    }

    /// `pushcast send` to a group on loopback.
    #[track_caller]
    pub fn send(&self, group: &str, line: &str) -> Ended {
        self.pushcast(&format!("send --to {group} --interface 127.0.0.1 {line}"))
    }

    /// Starts a receiver, and waits until it listens.
    #[track_caller]
    pub fn receiver(&self, line: &str) -> Process {
        let mut receiver = self.start(RECEIVER, line);
        receiver.await_line("listening to ");
        receiver
    }

    /// A receiver of a group on loopback, writing into `out`.
    #[track_caller]
    pub fn listen(&self, group: &str, line: &str) -> Process {
        self.receiver(&format!("flute://{group} --interface 127.0.0.1 --out out {line}"))
    }

    #[track_caller]
    pub fn serve(&self) -> Gateway {
        self.serve_by(&mut self.command(PUSHCAST, "serve"))
    }

    #[track_caller]
    pub fn serve_by(&self, command: &mut Command) -> Gateway {
        let mut process = Process::start(command);
        let line = process.await_line("listening on ");
        let (address, public) = line.split_once(" as ").unwrap();
        let url = format!("{}://{address}", public.split_once(':').unwrap().0);
        Gateway { site: self.clone(), process, url, reloads: 0 }
    }
}

pub struct Gateway {
    site: Site,
    pub process: Process,
    pub url: String,
    reloads: usize,
}

impl Gateway {
    /// Runs a command of `pushcast` against this gateway.
    #[track_caller]
    pub fn run(&self, line: &str) -> Ended {
        self.site.pushcast(&format!("{line} --gateway {}", self.url))
    }

    /// Pushes one file, and returns the push's ID.
    #[track_caller]
    pub fn push(&self, line: &str) -> String {
        self.run(&format!("push {line} --json")).ok().json()[0]["push_id"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn status(&self, id: &str) -> serde_json::Value {
        self.run(&format!("status {id} --json")).ok().json().remove(0)
    }

    /// The status of a push, once it is no longer pending.
    #[track_caller]
    pub fn ended(&self, id: &str) -> serde_json::Value {
        eventually("the push ended", || {
            Some(self.status(id)).filter(|push| push["state"] != "pending")
        })
    }

    /// A registered receiver of a channel.
    #[track_caller]
    pub fn receiver(&self, channel: &str, line: &str) -> Process {
        self.site.receiver(&format!("{}/channels/{channel} {line}", self.url))
    }

    /// Kills it. The next one takes its port, and so is the same gateway to its clients.
    #[track_caller]
    pub fn crash(self) {
        let address = self.url.trim_start_matches("http://");
        self.site.write(
            "pushcast.toml",
            self.site.text("pushcast.toml").replace("127.0.0.1:0", address),
        );
        self.process.signal(Signal::KILL);
        self.process.wait();
    }

    /// Sends SIGHUP, and returns what follows "reloaded" in the log: nothing, unless it failed.
    #[track_caller]
    pub fn reload(&mut self) -> String {
        self.process.signal(Signal::HUP);
        self.reloads += 1;
        self.process.await_nth(self.reloads, "reloaded")
    }
}
