//! A receiver that is killed in the middle of a large file, and another that carries on.

use std::sync::Mutex;

use super::*;
use crate::proto::flute::receiver::{Bookmark, Shelf};

/// Keeps the last bookmark as text, with the spool as it was then.
#[derive(Clone, Default)]
struct Disk(Arc<Mutex<Option<Kept>>>);

/// The bytes of a file, and its bookmark.
type Kept = (Vec<u8>, String);

impl Shelf<Memory> for Disk {
    fn note(&self, spool: &Memory, bookmark: &Bookmark) {
        let text = serde_json::to_string(bookmark).unwrap();
        *self.0.lock().unwrap() = Some((spool.bytes().clone(), text));
    }

    fn put(&self, spool: &Memory, bookmark: Bookmark) {
        self.note(spool, &bookmark);
    }

    fn take(&self, is_wanted: &dyn Fn(&Bookmark) -> bool) -> Option<(Memory, Bookmark)> {
        let read = |text: &str| serde_json::from_str(text).unwrap();
        let (bytes, text) = self.0.lock().unwrap().take_if(|(_, text)| is_wanted(&read(text)))?;
        Some((bytes.into(), read(&text)))
    }
}

impl Disk {
    fn listener(&self) -> Listener {
        let mut listener = Listener::new();
        listener.receiver.set_shelf(self.clone());
        listener
    }

    /// What a receiver leaves that is killed after these packets.
    fn after(packets: &[Vec<u8>]) -> Self {
        let disk = Self::default();
        disk.listener().hear(packets).assert_got(&[]);
        assert!(disk.is_empty());
        disk.listener().hear(packets).receiver.note_progress();
        disk
    }

    fn is_empty(&self) -> bool {
        self.0.lock().unwrap().is_none()
    }
}

fn sending(fec: Fec, toi: u64, bytes: &[u8], adjust: fn(&mut Object)) -> Packets {
    let protection = Protection::new(fec, Default::default(), 1);
    let mut station =
        Station::numbered_from(sender::Config { protection, ..config(Profile::Mbms) }, toi, toi);
    station.add_with("a", bytes, adjust);
    station.all()
}

/// Two random shares of the data, each with the FDT.
fn split(packets: Packets) -> [Packets; 2] {
    let (fdts, data): (Packets, Packets) = packets.into_iter().partition(|packet| is_fdt(packet));
    let mut rng = fastrand::Rng::with_seed(1);
    let shares: (Packets, Packets) = data.into_iter().partition(|_| rng.u8(..10) < 6);
    [shares.0, shares.1].map(|share| [&fdts[..1], &share].concat())
}

#[test]
fn what_came_before_the_crash_is_not_needed_again_even_under_another_toi() {
    let bytes = noise(1, 2_500_000);
    for fec in [Fec::Null, Fec::Raptor, Fec::RaptorQ, Fec::ReedSolomon] {
        let [before, _] = split(sending(fec, 1, &bytes, |_| {}));
        let [_, after] = split(sending(fec, 7, &bytes, |_| {}));
        Listener::new().hear(&after).assert_got(&[]);
        Disk::after(&before).listener().hear(&after).assert_got(&[("a", &bytes)]);
    }
}

#[test]
fn a_spool_that_was_damaged_meanwhile_fails_its_digest_and_the_next_pass_brings_the_file() {
    let bytes = noise(1, 2_500_000);
    let packets = sending(Fec::Null, 1, &bytes, |_| {});
    let disk = Disk::after(&packets[..1000]);
    disk.0.lock().unwrap().as_mut().unwrap().0[500] ^= 1;
    let mut listener = disk.listener();
    listener.hear(&packets).assert_got(&[]);
    assert_eq!(listener.faults, [Fault::WrongDigest]);
    listener.hear(&packets).assert_got(&[("a", &bytes)]);
}

#[test]
fn other_content_and_another_code_start_afresh_and_a_file_with_no_digest_is_not_kept() {
    let [old, new] = [1, 2].map(|seed| noise(seed, 2_500_000));
    let first = &sending(Fec::Null, 1, &old, |_| {})[..1000];
    for (fec, bytes) in [(Fec::Null, &new), (Fec::Raptor, &old)] {
        let disk = Disk::after(first);
        disk.listener().hear(sending(fec, 1, bytes, |_| {})).assert_got(&[("a", bytes)]);
        assert!(!disk.is_empty());
    }
    let unsummed = sending(Fec::Null, 1, &old, |object| object.file.md5 = None);
    assert!(Disk::after(&unsummed[..1000]).is_empty());
}

#[test]
fn a_bookmark_that_names_blocks_that_cannot_be_is_passed_over() {
    let bytes = noise(1, 2_500_000);
    let packets = sending(Fec::Null, 1, &bytes, |_| {});
    let faults = [
        ("frontier", "4000000000"),
        ("blocks", "[[4000000000,[1]]]"),
        ("blocks", "[[0,[1]]]"),
        ("blocks", "[[20,[]]]"),
        ("blocks", "[[20,[1]],[20,[1]]]"),
    ];
    for (key, value) in faults {
        let disk = Disk::after(&packets[..1000]);
        if let Some((_, text)) = &mut *disk.0.lock().unwrap() {
            let mut bookmark: serde_json::Value = serde_json::from_str(text).unwrap();
            bookmark[key] = serde_json::from_str(value).unwrap();
            *text = bookmark.to_string();
        }
        let mut listener = disk.listener();
        listener.hear(&packets).assert_got(&[("a", &bytes)]);
        assert_eq!(listener.receiver.counts().resumed, 0, "{value}");
    }
}
