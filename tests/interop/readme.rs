//! Runs the commands that README.md shows, read from the file itself: the lines of its code blocks,
//! and the commands in its text. Each section starts in an empty folder on a host of its own.

use std::fs;
use std::path::Path;

use crate::support::{Lan, PUSHCAST, Process, Site, assert_has, eventually, noise};

/// The files that the commands may name.
const FILES: [&str; 4] = ["report.pdf", "site/index.html", "site/css/main.css", "photos/1.jpg"];
/// The commands that a test cannot run from within, each with the script and the words that do.
const RUN_ELSEWHERE: [(&str, &str, &str); 3] = [
    ("cargo test", ".ci/run", "isolated cargo test --frozen\n"),
    ("cargo doc --open", ".ci/run", "cargo doc "),
    ("cargo install --locked --path .", "tools/packaging/check", "cargo_install --path "),
];

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

enum Step<'a> {
    Command(&'a str),
    /// A `key = value` in the text, for the channel that `init` wrote.
    Setting(&'a str),
}

fn steps(section: &str) -> Vec<Step<'_>> {
    let (mut steps, mut in_block) = (Vec::new(), false);
    for line in section.lines().map(str::trim).filter(|line| !line.is_empty()) {
        if line.starts_with("```") {
            assert!(in_block || line == "```sh", "this test cannot run a block of {line}");
            in_block = !in_block;
        } else if in_block {
            steps.push(Step::Command(line.split(" #").next().unwrap().trim_end()));
        } else {
            assert!(line.matches('`').count() % 2 == 0, "code runs over the line's end: {line}");
            steps.extend(line.split('`').skip(1).step_by(2).filter_map(|code| {
                let (_, rest) = code.split_once(' ')?;
                Some(if rest.starts_with("= ") { Step::Setting(code) } else { Step::Command(code) })
            }));
        }
    }
    steps
}

/// Someone who follows one section.
struct Reader {
    site: Site,
    /// What runs in other terminals, by its command.
    running: Vec<(String, Process)>,
    must_restart: bool,
    inbox: Option<String>,
    push_id: Option<String>,
    files_received: usize,
}

impl Reader {
    fn new(site: Site) -> Self {
        (0..).zip(FILES).for_each(|(seed, name)| site.write(name, noise(seed, 100_000)));
        let running = Vec::new();
        Self { site, running, must_restart: false, inbox: None, push_id: None, files_received: 0 }
    }

    fn follow(&mut self, step: &Step<'_>) {
        match *step {
            Step::Setting(setting) => {
                let channel = "channels/news.toml";
                self.site.write(channel, format!("{}{setting}\n", self.site.text(channel)));
                self.must_restart = true;
            }
            Step::Command(line) => {
                if std::mem::take(&mut self.must_restart) {
                    self.stop_all().iter().for_each(|line| self.enter(line));
                }
                self.enter(line);
            }
        }
    }

    fn enter(&mut self, line: &str) {
        println!("$ {line}");
        if let Some((_, script, words)) = RUN_ELSEWHERE.iter().find(|known| known.0 == line) {
            return assert_has(&read(script), words);
        }
        let mut line = line.replacen("cargo run --release -- ", "pushcast ", 1);
        if line.contains("PUSH-ID") {
            line = line.replace("PUSH-ID", self.push_id.as_ref().expect("nothing has been pushed"));
        }
        let words: Vec<_> = line.split_whitespace().collect();
        match words[..] {
            ["pushcast", "serve", ..] => drop(self.leave_running(&line, "listening on ")),
            ["pushcast", "demo", ..] if words.contains(&"--keep") => {
                let said = self.leave_running(&line, "The console is at ");
                let url = said.split(' ').next().unwrap();
                let page = self.site.run("curl", &format!("-fsS --noproxy * {url}")).ok();
                assert_has(&page.stdout, "<title>");
            }
            ["pushcast-receiver", ..] => {
                self.inbox = words.windows(2).find(|w| w[0] == "--out").map(|w| w[1].to_owned());
                self.leave_running(&line, "listening to ");
            }
            ["pushcast", command, ref arguments @ ..] => {
                let said = self.start(&line).wait().ok().stdout;
                match command {
                    "demo" => assert_has(&said, "verified"),
                    "push" => self.push_id = said.split_whitespace().next().map(Into::into),
                    "status" => assert_has(&said, "delivered"),
                    _ => {}
                }
                arguments.iter().for_each(|argument| self.await_files(argument));
            }
            _ => panic!("README.md shows `{line}`; teach this test to run it"),
        }
    }

    /// Through a shell, so that quoting means what it would to a reader.
    fn start(&self, line: &str) -> Process {
        let programs = Path::new(PUSHCAST).parent().unwrap().display();
        let path = format!("{programs}:{}", std::env::var("PATH").unwrap());
        Process::start(self.site.command("sh", "-c").arg(format!("exec {line}")).env("PATH", path))
    }

    fn leave_running(&mut self, line: &str, ready: &str) -> String {
        let mut process = self.start(line);
        let rest = process.await_line(ready);
        self.running.push((line.into(), process));
        rest
    }

    /// Waits for the files that an argument names, if it names any.
    fn await_files(&mut self, argument: &str) {
        for name in FILES.iter().filter(|name| Path::new(name).starts_with(argument)) {
            let copy = format!("{}/{name}", self.inbox.as_ref().expect("no receiver is running"));
            eventually(&format!("{copy} arrived"), || self.site.path(&copy).exists().then_some(()));
            self.site.assert_holds(&copy, fs::read(self.site.path(name)).unwrap());
            self.files_received += 1;
        }
    }

    /// Returns their commands, in the order that they were started.
    fn stop_all(&mut self) -> Vec<String> {
        let lines = self.running.iter().map(|(line, _)| line.clone()).collect();
        self.running.drain(..).rev().for_each(|(_, process)| drop(process.stop().ok()));
        lines
    }
}

#[test]
fn the_commands_in_the_readme_do_what_it_says() {
    let readme = read("README.md");
    let mut files_received = 0;
    for steps in readme.split("\n## ").map(steps).filter(|steps| !steps.is_empty()) {
        let lan = Lan::pair();
        let mut reader = Reader::new(lan.host(1));
        steps.iter().for_each(|step| reader.follow(step));
        reader.stop_all();
        files_received += reader.files_received;
    }
    assert!(files_received >= FILES.len(), "the README no longer sends each of {FILES:?}");
}
