//! Files that repair completes.

use super::*;
use crate::proto::flute::fec::PayloadId;
use crate::proto::flute::receiver::{Lack, Need};
use crate::proto::flute::{Filter, SessionId};

/// Serves what the listener asks for, and returns the number of symbols.
fn repair(listener: &mut Listener, lack: &Lack, bytes: &[u8]) -> usize {
    let (source, mut count, mut symbols) = (Memory::from(bytes.to_vec()), 0, Vec::new());
    while let Need::Symbols(layout, runs) = listener.receiver.need(lack, 50_000, listener.now) {
        for run in runs {
            count += run.esis.len();
            layout
                .read_symbols(
                    &source,
                    run.sbn,
                    run.esis.clone(),
                    0..layout.symbol_len(),
                    &mut symbols,
                )
                .unwrap();
            listener.receiver.mend(lack, PayloadId { sbn: run.sbn, esi: run.esis.start }, &symbols);
        }
        listener.work();
    }
    count
}

#[test]
fn repair_asks_only_for_what_fec_leaves_open() {
    let bytes = noise(1, 1_000_000);
    for fec in [Fec::Null, Fec::Raptor, Fec::RaptorQ, Fec::ReedSolomon] {
        let protection = Protection::new(fec, Default::default(), 1);
        let mut station = Station::new(sender::Config { protection, ..config(Profile::Mbms) });
        station.add("a", &bytes);
        let (mut rng, mut packets) = (fastrand::Rng::with_seed(2), station.all());
        packets.retain(|p| is_fdt(p) || header(p).close_object || rng.u8(..100) >= 30);
        let mut listener = Listener::new();
        listener.hear(&packets).assert_got(&[]);
        let [lack] = &listener.lacks.clone()[..] else { panic!("{fec}: {:?}", listener.lacks) };
        let came = packets.iter().filter(|packet| !is_fdt(packet)).count();
        let short = lack.file.layout().unwrap().symbols() as usize - came;
        let asked = repair(&mut listener, lack, &bytes);
        listener.assert_got(&[("a", &bytes)]);
        assert!(
            (short..=short + if fec == Fec::Raptor { 12 } else { 0 }).contains(&asked),
            "{fec}: {asked} for {short}"
        );
    }
}

#[test]
fn a_delivery_also_ends_with_its_fdt_and_with_its_window_and_is_told_once() {
    let mut station = Station::new(plain());
    station.add("a", &noise(1, 5000));
    let mut packets = station.all();
    packets.retain(|packet| !header(packet).close_object);
    let ends: [fn(&mut Listener); 2] = [
        |listener| listener.receiver.handle_tick(start() + 400 * SECOND),
        |listener| listener.receiver.end_deliveries(Filter::default()),
    ];
    for end in ends {
        let mut listener = Listener::new();
        assert!(listener.hear(&packets).lacks.is_empty());
        for _ in 0..2 {
            end(&mut listener);
            listener.work();
        }
        assert_eq!(
            listener.lacks.iter().map(|lack| &lack.failed_blocks[..]).collect::<Vec<_>>(),
            [[(3, 4)]]
        );
    }
}

#[test]
fn a_push_is_forgotten_once_its_fdt_has_expired_and_any_other_file_is_not() {
    for (push_id, deliveries) in [(Some("1"), 2), (None, 1)] {
        let (bytes, mut listener) = (noise(1, 5000), Listener::new());
        for seconds in [0, 200, 1000] {
            let mut station = Station::new(plain());
            station.now = start() + seconds * SECOND;
            listener.receiver.handle_tick(station.now);
            station.add_with("a", &bytes, |object| object.file.push_id = push_id.map(Into::into));
            station.send_to(&mut listener);
        }
        assert_eq!(listener.files.len(), deliveries);
    }
}

#[test]
fn a_file_whose_every_fdt_was_lost_is_adopted_with_the_packets_that_came() {
    let (mut station, bytes) = (Station::new(plain()), noise(1, 50_000));
    station.add_with("a", &bytes, |object| object.file.push_id = Some("1".into()));
    let (fdts, data): (Packets, Packets) =
        station.all().into_iter().partition(|packet| is_fdt(packet));
    let (toi, file) =
        FdtInstance::read(&Header::read(&fdts[0]).unwrap().1[4..]).unwrap().0.files.remove(0);
    let mut listener = Listener::new();
    listener.hear(&data[2..]);
    let session = SessionId {
        tsi: Tsi(1),
        source: listener.from.ip(),
        destination: ([239, 255, 0, 1], 3400).into(),
    };
    let lack =
        listener.receiver.adopt(session, toi, file.clone(), start().instant, start()).unwrap();
    assert_eq!(repair(&mut listener, &lack, &bytes), 2);
    listener.assert_got(&[("a", &bytes)]);
    assert!(listener.receiver.adopt(session, toi, file, start().instant, start()).is_none());
    assert!(listener.receiver.incomplete().is_empty());
}
