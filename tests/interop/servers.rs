//! A PostgreSQL and an S3 server that belong to one test.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::support::controller::free_tcp_port;
use crate::support::{Process, Site, eventually};

/// Debian's, on every address of its host.
pub struct Postgres {
    site: Site,
    pub port: u16,
    server: Option<Process>,
}

impl Postgres {
    pub fn start(site: &Site) -> Self {
        std::fs::create_dir(site.path("pg")).unwrap();
        std::fs::set_permissions(site.path(""), PermissionsExt::from_mode(0o755)).unwrap();
        site.run("chown", "postgres pg").ok();
        let mut this = Self { site: site.clone(), port: free_tcp_port(), server: None };
        site.write("password", "sesame");
        this.run(
            "initdb",
            "-D pg -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync",
        )
        .wait()
        .ok();
        site.write("pg/pg_hba.conf", "host all all all scram-sha-256\n");
        this.resume();
        this
    }

    fn run(&self, program: &str, line: &str) -> Process {
        let versions =
            std::fs::read_dir("/usr/lib/postgresql").unwrap().map(|entry| entry.unwrap().path());
        let program: PathBuf = versions.max().unwrap().join("bin").join(program);
        let mut command =
            self.site.command("setpriv", "--reuid postgres --regid postgres --clear-groups");
        Process::start(command.arg(program).args(line.split(' ')))
    }

    pub fn resume(&mut self) {
        let line = format!(
            "-D pg -h 0.0.0.0 -p {} -c unix_socket_directories= -c shared_buffers=16MB -F",
            self.port
        );
        self.server.insert(self.run("postgres", &line)).await_line("ready to accept connections");
    }

    /// Without a word to its clients, as in a crash.
    pub fn halt(&mut self) {
        if let Some(server) = self.server.take() {
            server.signal(Signal::QUIT);
            server.wait();
        }
    }

    /// The line for `pushcast.toml`.
    pub fn setting(&self, host: &str) -> String {
        format!("database = \"postgres://postgres:sesame@{host}:{}/postgres\"\n", self.port)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.halt();
    }
}

/// The `s3s-fs` crate's, which checks signatures and keeps the bucket `files` in the folder `s3/files`.
pub struct S3 {
    pub port: u16,
    pub server: Process,
}

impl S3 {
    pub fn start(site: &Site, port: u16) -> Self {
        std::fs::create_dir_all(site.path("s3/files")).unwrap();
        let server = site.start(
            "s3s-fs",
            &format!("--host 127.0.0.1 --port {port} --access-key key --secret-key sesame s3"),
        );
        eventually("it listened", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
        Self { port, server }
    }

    /// The end of `pushcast.toml`.
    pub fn settings(&self) -> String {
        format!(
            "content = \"s3://files/ours\"\n[s3]\nendpoint = \"http://127.0.0.1:{}\"\nkey_id = \"key\"\nsecret = \"sesame\"\n",
            self.port
        )
    }
}
