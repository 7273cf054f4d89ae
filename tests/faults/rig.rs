//! A gateway on host 1 of a network of its own, where the test's thread is too.

use std::fs;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{Lan, PUSHCAST, Process, RECEIVER, Site, api, eventually};

/// Keys for a channel that repairs and reports, and whose members ask often what they have missed.
pub const CARED_FOR: &str = "repair = true\nreports = true\nreport_window = \"3s\"";
/// A header that puts a file into an envelope.
pub const ENVELOPED: &str = "Content-Language: en\r\n";
pub const ON_LOOPBACK: &str = "http://127.0.0.1:8080/channels";

/// What a program is run with, in mounts of its own.
#[derive(Clone, Copy)]
pub enum Setting {
    Plain,
    /// A folder is on a small disk.
    Disk(&'static str),
    /// Its time of day follows a file, which [`Rig::set_clock`] writes.
    Clock(&'static str),
}

pub struct Rig {
    pub lan: Lan,
}

impl Deref for Rig {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.lan.site
    }
}

impl Rig {
    /// `keys` go at the end of `pushcast.toml`.
    pub fn new(keys: &str) -> Self {
        let lan = Lan::new(2);
        lan.enter(1);
        let usual = "listen = \"0.0.0.0:8080\"\npublic_url = \"http://198.51.100.1:8080\"\nregistration_lifetime = \"7d\"";
        lan.site.write("pushcast.toml", format!("{usual}\n{}\n{keys}\n", api::ACCOUNT));
        Self { lan }
    }

    /// Its packets go to port 3400 + `n`.
    pub fn channel(&self, name: &str, n: u16, interface: &str, keys: &str) {
        let place = format!("group = \"239.1.1.{n}:{}\"\ninterface = \"{interface}\"", 3400 + n);
        self.write(&format!("channels/{name}.toml"), format!("[flute]\n{place}\n{keys}\n"));
    }

    pub fn gateway(&self, setting: Setting) -> Process {
        self.launch(self, setting, &format!("{PUSHCAST} serve"), (1, "listening on "))
    }

    /// `sources` has spaces between them. Further options may follow the folder in `out`.
    pub fn receiver(&self, host: usize, setting: Setting, sources: &str, out: &str) -> Process {
        let line =
            format!("{RECEIVER} {sources} --name {} --out {out}", out.split(' ').next().unwrap());
        self.launch(
            &self.lan.host(host),
            setting,
            &line,
            (sources.split(' ').count(), "listening to "),
        )
    }

    fn launch(&self, site: &Site, setting: Setting, line: &str, ready: (usize, &str)) -> Process {
        let before = match setting {
            Setting::Plain => String::new(),
            Setting::Disk(folder) => {
                format!("mkdir {folder} && mount -t tmpfs -o size=64m small {folder} &&")
            }
            // The library leaves files in /dev/shm when its process is killed.
            Setting::Clock(file) => {
                self.set_clock(file, "+0");
                format!(
                    "mount -t tmpfs own /dev/shm && LD_PRELOAD={} FAKETIME_TIMESTAMP_FILE=$PWD/{file} \
                     FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1",
                    faketime().display()
                )
            }
        };
        let mut command: Command = site.command("unshare", "--mount bash -c");
        let mut process = Process::start(command.arg(format!("{before} exec {line}")));
        process.await_nth(ready.0, ready.1);
        process
    }

    /// To an offset such as "+2h".
    pub fn set_clock(&self, file: &str, offset: &str) {
        self.write("clock.new", offset);
        fs::rename(self.path("clock.new"), self.path(file)).unwrap();
    }

    pub fn ip(&self, host: usize, line: &str) {
        self.lan.host(host).run("ip", line).ok();
    }

    #[track_caller]
    pub fn await_file(&self, name: &str, expected: &[u8]) {
        await_file(self.path(name), expected);
    }
}

#[track_caller]
pub fn await_file(path: PathBuf, expected: &[u8]) {
    let bytes = eventually(&format!("{} arrived", path.display()), || fs::read(&path).ok());
    assert!(bytes == expected, "{} has other bytes", path.display());
}

fn faketime() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").unwrap().flatten();
    let mut places = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
    places.find(|place| place.exists()).expect("libfaketime is not installed")
}
