//! `kill -9` at random moments, with two receivers behind 10% loss.

use std::collections::{BTreeMap, HashSet};
use std::io::Write;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::Value;

use crate::rig::{ENVELOPED, Rig, Setting};
use crate::support::{Process, api, eventually, noise, prose};
use crate::witness::{INITIATOR, RELAY, Witness};
use crate::{rng, rounds};

const OUTS: [&str; 2] = ["one", "two"];

/// A file that an initiator has tried to push. Its name is its number.
struct File {
    number: usize,
    channel: &'static str,
    len: usize,
    is_enveloped: bool,
    /// Once the push is acknowledged.
    id: Option<String>,
}

impl File {
    fn content(&self) -> Vec<u8> {
        (if self.channel == "packed" { prose } else { noise })(self.number as u64, self.len)
    }

    fn target(&self) -> String {
        format!("{}/files/{}?notify=http://{INITIATOR}/done", self.channel, self.number)
    }

    fn headers(&self) -> String {
        format!(
            "Idempotency-Key: {}\r\n{}",
            self.number,
            if self.is_enveloped { ENVELOPED } else { "" }
        )
    }

    fn push(&mut self) -> String {
        self.id.insert(api::push(&self.target(), &self.headers(), &self.content())).clone()
    }
}

struct Trial {
    /// Before the rig, so that they end before their folder does.
    gateway: Option<Process>,
    receivers: [Option<Process>; 2],
    rig: Rig,
    rng: Rng,
    witness: Arc<Witness>,
    files: Vec<File>,
    /// The receivers' files that have been compared.
    compared: HashSet<String>,
    began: Instant,
}

impl Trial {
    fn new() -> Self {
        let rig = Rig::new("allowed_hosts = [\"127.0.0.1\"]\nwebhook_secret = \"key\"");
        let both = "rate = \"60Mbit\"\nreports = true\nreport_window = \"4s\"";
        rig.channel("plain", 1, "127.0.0.1", &format!("{both}\nrepair = true"));
        let packed =
            "repair = \"byte-ranges\"\ngzip = true\nfec = \"reed-solomon\"\nredundancy = \"5%\"";
        rig.channel("packed", 2, "127.0.0.1", &format!("{both}\n{packed}"));
        rig.lan.drop_at(1, "meta l4proto udp numgen random mod 100 < 10");
        let (gateway, receivers, files, compared) = Default::default();
        let (rng, witness, began) = (rng(), Witness::start(), Instant::now());
        let mut this = Self { gateway, receivers, rig, rng, witness, files, compared, began };
        this.restart();
        this
    }

    /// Starts whatever is not running.
    fn restart(&mut self) {
        self.gateway.get_or_insert_with(|| self.rig.gateway(Setting::Plain));
        let sources = format!("http://{RELAY}/channels/plain http://{RELAY}/channels/packed");
        for (receiver, out) in self.receivers.iter_mut().zip(OUTS) {
            receiver.get_or_insert_with(|| self.rig.receiver(1, Setting::Plain, &sources, out));
        }
    }

    fn file(&mut self, channel: &'static str, len: usize) -> &mut File {
        let (number, is_enveloped) = (self.files.len(), self.rng.u8(..4) == 0);
        self.files.push(File { number, channel, len, is_enveloped, id: None });
        &mut self.files[number]
    }

    /// Pushes a small file, a compressed one, and one that is sure to need repair, whose ID it returns.
    fn push_some(&mut self) -> String {
        let lens = [0..3000, 0..300_000, 300_000..2_500_000].map(|range| self.rng.usize(range));
        self.file("plain", lens[0]).push();
        self.file("packed", lens[1]).push();
        self.file("plain", lens[2]).push()
    }

    /// The moment of a fault, which is why it is a time and no event.
    fn pause(&mut self, most_milliseconds: u64) {
        sleep(Duration::from_micros(self.rng.u64(..most_milliseconds * 1000)));
    }

    fn during_sending(&mut self) {
        let id = self.push_some();
        api::await_status(&id, "began", |push| push["broadcast_bytes"] != 0);
        self.pause(300);
    }

    /// Until such a request has come, and a little longer.
    fn during(&mut self, request: &'static str) {
        let trap = self.witness.watch_for(request);
        self.push_some();
        trap.wait();
        self.pause(10);
    }

    /// Half are cut short. Of the rest, the answer may or may not have come.
    fn kill_during_upload(&mut self) {
        let (len, is_whole, is_retried) =
            (self.rng.usize(1..1_000_000), self.rng.bool(), self.rng.u8(..4) > 0);
        let sent = if is_whole { len } else { self.rng.usize(..len) };
        let file = self.file("plain", len);
        let request = format!("PUT /api/v1/channels/{}", file.target());
        let mut stream = api::begin(&request, &file.headers(), len).unwrap();
        stream.write_all(&file.content()[..sent]).unwrap();
        self.pause(30);
        self.gateway = None;
        let file = self.files.last_mut().unwrap();
        let reply = api::finish(stream, b"").ok().filter(|reply| reply.body.ends_with('}'));
        file.id = reply.map(|reply| reply.json(202)["push_id"].as_str().unwrap().into());
        self.restart();
        if is_retried {
            let file = self.files.last_mut().unwrap();
            let (first, again) = (file.id.clone(), file.push());
            assert!(first.is_none_or(|first| first == again), "one key made two pushes");
        }
    }

    /// Nothing but the files that were pushed may be there, each whole and under its own name.
    fn compare_new_files(&mut self) {
        for out in OUTS {
            for name in self.rig.list(out) {
                let number: usize = name.parse().unwrap_or_else(|_| panic!("{out} has {name}"));
                if self.compared.insert(format!("{out}/{name}")) {
                    self.rig.assert_holds(&format!("{out}/{name}"), self.files[number].content());
                }
            }
        }
    }

    /// A push's state is true, the initiator is told it, and in the end everyone has the file.
    fn check(&self, file: &File, id: &str) -> Value {
        let push = api::ended(id);
        for member in push["recipients"].as_array().unwrap() {
            let copy =
                self.rig.path(&format!("{}/{}", member["name"].as_str().unwrap(), file.number));
            assert!(member["state"] != "confirmed" || copy.exists(), "{push}");
        }
        let counts = ["members", "confirmed"].map(|key| push["reports"][key].as_u64().unwrap());
        assert!(
            counts[0] == 2
                && (push["state"] == "timeout" || push["state"] == "delivered" && counts[1] == 2),
            "{push}"
        );
        let told = eventually("the initiator was told", || {
            self.witness.told.lock().unwrap().get(id).cloned()
        });
        assert!(told.iter().all(|state| *state == push["state"]), "{told:?} for {push}");
        api::await_status(id, "was confirmed by both", |push| push["reports"]["confirmed"] == 2);
        OUTS.iter().for_each(|out| {
            self.rig.assert_holds(&format!("{out}/{}", file.number), file.content())
        });
        push["state"].clone()
    }

    fn conclude(mut self, victim: &str, kills: usize) {
        let mut states = BTreeMap::<String, usize>::new();
        for file in &self.files {
            let state = file.id.as_ref().map_or("unacknowledged".into(), |id| self.check(file, id));
            *states.entry(state.as_str().unwrap().into()).or_default() += 1;
        }
        self.compare_new_files();
        for stored in self.rig.list("data/content") {
            api::status(stored.split('.').next().unwrap());
        }
        self.receivers.iter_mut().for_each(|receiver| drop(receiver.take().unwrap().stop().ok()));
        let megabytes = self.files.iter().map(|file| file.len).sum::<usize>() / 1_000_000;
        println!(
            "{victim}: {kills} kills in {:.0?}; {megabytes} MB in pushes: {states:?}",
            self.began.elapsed()
        );
    }
}

#[test]
fn the_gateway_is_killed_and_no_acknowledged_push_is_lost() {
    let (mut trial, kills) = (Trial::new(), rounds(12, 200));
    for round in 0..kills {
        match round % 4 {
            0 => trial.kill_during_upload(),
            1 => trial.during_sending(),
            2 => trial.during("/repair/"),
            _ => trial.during("POST /done"),
        }
        if round % 4 > 0 {
            trial.gateway = None;
        }
        trial.restart();
        trial.compare_new_files();
    }
    trial.conclude("the gateway", kills);
}

#[test]
fn the_receivers_are_killed_and_get_every_file_and_keep_no_wrong_one() {
    let (mut trial, kills) = (Trial::new(), rounds(9, 200));
    for round in 0..kills {
        match round % 3 {
            0 => trial.during_sending(),
            1 => trial.during("/repair/"),
            _ => trial.during("/reports"),
        }
        trial.receivers = [None, None];
        trial.compare_new_files();
        trial.restart();
    }
    trial.conclude("both receivers", kills);
}
