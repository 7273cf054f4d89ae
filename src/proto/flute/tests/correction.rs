//! Forward error correction through random and burst loss, reordering and late joining.

use std::collections::HashSet;

use fastrand::Rng;

use super::*;
use crate::proto::flute::fec::{Layout, Oti, PayloadId};

const CODES: [Fec; 3] = [Fec::Raptor, Fec::RaptorQ, Fec::ReedSolomon];

/// With short packets, so that a few hundred kilobytes make several blocks.
fn coded(fec: Fec, redundancy: &str, passes: u32) -> sender::Config {
    let protection = Protection::new(fec, redundancy.parse().unwrap(), passes);
    sender::Config { protection, passes, max_datagram: 228, ..plain() }
}

fn packets_for(config: sender::Config, bytes: &[u8]) -> Packets {
    let mut station = Station::new(config);
    station.add("a", bytes);
    let packets = station.all();
    assert!(packets.iter().all(|packet| packet.len() <= config.max_datagram.into()));
    packets
}

/// The layout that the FDT announces, and the ID of each packet of the file.
fn survey(packets: &[Vec<u8>]) -> (Layout, Vec<PayloadId>) {
    let fdt = packets.iter().take_while(|packet| is_fdt(packet));
    let document: Vec<u8> = fdt.flat_map(|packet| packet[36..].to_vec()).collect();
    let (_, file) = FdtInstance::read(&document).unwrap().0.files.remove(0);
    let layout =
        Layout::new(Oti::from_attributes(file.content_length.unwrap(), file.fec).unwrap()).unwrap();
    let data = packets.iter().filter(|packet| !is_fdt(packet));
    (layout, data.map(|packet| PayloadId::read(&layout, &packet[12..]).unwrap().0).collect())
}

#[test]
fn objects_of_every_size_survive_random_loss() {
    for fec in CODES {
        for len in [0, 1, 12, 13, 207, 208, 209, 1000, 20_000, 212_993, 1_500_000] {
            let (mut rng, bytes) = (Rng::with_seed(len as u64), noise(1, len));
            let packets = packets_for(coded(fec, "25%", 1), &bytes);
            let mut listener = Listener::new();
            listener.hear(packets.iter().filter(|_| rng.u8(..10) > 0)).assert_got(&[("a", &bytes)]);
            assert!(len < 20_000 || listener.decodings > 0);
        }
    }
}

#[test]
fn small_files_and_their_fdts_survive_the_loss_that_a_large_file_does() {
    for (fec, redundancy) in [
        (Fec::Raptor, "20%"),
        (Fec::RaptorQ, "20%"),
        (Fec::ReedSolomon, "20%"),
        (Fec::RaptorQ, "150%"),
    ] {
        let (config, mut rng) = (coded(fec, redundancy, 1), Rng::with_seed(1));
        let (mut station, mut listener) = (Station::new(config), Listener::new());
        for index in 0..600 {
            station.add(&index.to_string(), &noise(index, 1 + index as usize * 3));
            // One at a time, so that each depends on an FDT of its own.
            listener.hear(station.all().iter().filter(|_| rng.f64() >= config.protection.loss()));
        }
        assert!(config.protection.loss() > 0.075);
        assert_eq!(listener.files.len(), 600, "{fec}: {:?}", listener.incomplete());
    }
}

#[test]
fn a_burst_longer_than_a_blocks_repair_is_spread_over_the_blocks() {
    for fec in CODES {
        let bytes = noise(1, 1_000_000);
        let packets = packets_for(coded(fec, "20%", 1), &bytes);
        // A block has at most 205 repair symbols.
        for start in [0, 1777, packets.len() - 1500] {
            let rest = packets[..start].iter().chain(&packets[start + 700..]);
            Listener::new().hear(rest).assert_got(&[("a", &bytes)]);
        }
    }
}

#[test]
fn bursts_with_reordering_and_doubles_are_survived_however_late_the_jobs_run() {
    for (seed, fec) in (0..12).zip(CODES.into_iter().cycle()) {
        let (mut rng, bytes) = (Rng::with_seed(seed), noise(seed, 700_001));
        let mut packets = packets_for(coded(fec, "30%", 1), &bytes);
        // Gilbert's model: bursts of 20 packets on average, and 7% lost in all.
        let mut bad = false;
        packets.retain(|_| {
            bad ^= rng.u32(..if bad { 20 } else { 260 }) == 0;
            !bad
        });
        packets.extend(packets.clone().into_iter().step_by(9));
        let reach = if seed < 6 { 300 } else { packets.len() };
        packets.chunks_mut(reach).for_each(|chunk| rng.shuffle(chunk));

        let (mut listener, mut running) = (Listener::new(), Vec::new());
        for packet in packets {
            listener.queue([packet]);
            running.extend(std::iter::from_fn(|| listener.receiver.poll_job()));
            if !running.is_empty() && rng.u32(..100) == 0 {
                let job = running.swap_remove(rng.usize(..running.len()));
                listener.receiver.handle_finished(job.run(&mut listener.workbench));
            }
        }
        running
            .into_iter()
            .for_each(|job| listener.receiver.handle_finished(job.run(&mut listener.workbench)));
        listener.work();
        listener.assert_got(&[("a", &bytes)]);
    }
}

#[test]
fn a_block_that_arrives_whole_is_never_decoded() {
    for fec in CODES {
        let (bytes, mut listener) = (noise(1, 1_000_000), Listener::new());
        let mut packets = packets_for(coded(fec, "20%", 1), &bytes);
        listener.hear(&packets).assert_got(&[("a", &bytes)]);
        assert_eq!((listener.decodings, listener.receiver.counts().lost), (0, 0));

        packets.remove(100);
        let mut listener = Listener::new();
        listener.queue(&packets);
        assert_eq!(
            std::iter::from_fn(|| listener.receiver.poll_job())
                .filter(|job| job.is_coding())
                .count(),
            1
        );
    }
}

#[test]
fn each_pass_carries_fresh_repair_symbols_and_they_add_up() {
    for fec in CODES {
        let bytes = noise(1, 400_000);
        let packets = packets_for(coded(fec, "40%", 4), &bytes);
        let (layout, ids) = survey(&packets);
        let is_repair = |id: &PayloadId| id.esi >= layout.block_len(id.sbn);
        let repair: Vec<_> =
            ids.iter().filter(|id| is_repair(id)).map(|id| (id.sbn, id.esi)).collect();
        assert_eq!(repair.iter().collect::<HashSet<_>>().len(), repair.len(), "{fec}");

        // With no source symbol at all, and no pass that would do alone.
        let mut ids = ids.iter();
        let only_repair =
            packets.iter().filter(|packet| is_fdt(packet) || is_repair(ids.next().unwrap()));
        Listener::new().hear(only_repair).assert_got(&[("a", &bytes)]);
    }
}

#[test]
fn a_late_joiner_adds_the_end_of_one_pass_to_the_start_of_the_next() {
    for fec in CODES {
        let (mut rng, bytes) = (Rng::with_seed(1), noise(1, 900_000));
        let packets = packets_for(coded(fec, "20%", 2), &bytes);
        let heard = &packets[packets.len() / 4..packets.len() * 4 / 5];
        Listener::new()
            .hear(heard.iter().filter(|_| rng.u8(..10) > 0))
            .assert_got(&[("a", &bytes)]);
    }
}

#[test]
fn too_much_loss_is_reported_as_the_symbols_still_needed() {
    let packets = packets_for(coded(Fec::RaptorQ, "20%", 1), &noise(1, 208 * 1024));
    let mut listener = Listener::new();
    let first = packets.iter().position(|packet| !is_fdt(packet)).unwrap();
    listener.hear(&packets[..first]).hear(&packets[first + 300..]).assert_got(&[]);
    assert_eq!(listener.incomplete(), [Fault::Missing { missing: 300 - 205, total: 1024 }]);
}

#[test]
fn mbms_keeps_raptors_sub_blocks_under_256_kb() {
    let protection = Protection::new(Fec::Raptor, Default::default(), 1);
    let (mut rng, bytes) = (Rng::with_seed(1), noise(1, 2_900_001));
    let packets = packets_for(sender::Config { protection, ..config(Profile::Mbms) }, &bytes);
    let (layout, _) = survey(&packets);
    let sizes: Vec<_> =
        layout.sub_blocks(0).map(|sub| sub.columns.len() as u32 * layout.block_len(0)).collect();
    assert!(sizes.len() == 6 && sizes.iter().all(|&size| size < 256_000), "{sizes:?}");
    Listener::new().hear(packets.iter().filter(|_| rng.u8(..10) > 0)).assert_got(&[("a", &bytes)]);
}

#[test]
fn a_block_too_large_for_memory_is_worked_in_strips() {
    let (mut rng, bytes) = (Rng::with_seed(1), noise(1, 30_000_001));
    let packets = packets_for(
        sender::Config { max_datagram: 60_000, ..coded(Fec::RaptorQ, "20%", 1) },
        &bytes,
    );
    assert_eq!(survey(&packets).0.sub_blocks(0).count(), 3);
    Listener::new().hear(packets.iter().filter(|_| rng.u8(..10) > 0)).assert_got(&[("a", &bytes)]);
}

/// The `flute` crate's programs do not offer ID 129, so the packets are rewritten from ID 5, whose
/// code is the same (RFC 5510 §7).
#[test]
fn reed_solomon_is_received_as_small_block_systematic_too() {
    let (mut rng, bytes) = (Rng::with_seed(1), noise(1, 100_000));
    let packets = packets_for(coded(Fec::ReedSolomon, "25%", 1), &bytes);
    let (layout, ids) = survey(&packets);
    let attributes = format!(
        r#"FEC-OTI-FEC-Encoding-ID="129" FEC-OTI-FEC-Instance-ID="0" FEC-OTI-Encoding-Symbol-Length="208"
        FEC-OTI-Maximum-Source-Block-Length="204" {}"#,
        md5_attribute(&bytes)
    );
    let rewritten = packets.iter().filter(|packet| !is_fdt(packet)).zip(ids).map(
        |(packet, PayloadId { sbn, esi })| {
            let id =
                [sbn.to_be_bytes(), (layout.block_len(sbn) << 16 | esi).to_be_bytes()].concat();
            [&packet[..3], &[129], &packet[4..12], &id, &packet[16..]].concat()
        },
    );
    let mut listener = Listener::new();
    listener.hear(fdt(1, &entry_with(1, "a", bytes.len(), &attributes)));
    listener.hear(rewritten.filter(|_| rng.u8(..10) > 0)).assert_got(&[("a", &bytes)]);
}

#[test]
fn a_forged_repair_symbol_delivers_nothing() {
    let mut packets = packets_for(coded(Fec::ReedSolomon, "20%", 1), &noise(1, 30_000));
    let first = packets.iter().position(|packet| !is_fdt(packet)).unwrap();
    let k = survey(&packets).0.block_len(0) as usize;
    packets[first + k][100] ^= 1;
    packets.remove(first);
    let mut listener = Listener::new();
    listener.hear(packets).assert_got(&[]);
    assert_eq!(listener.faults, [Fault::WrongDigest]);
}

#[test]
fn impossible_parameters_and_symbols_are_counted_and_never_decoded() {
    let packet = |codepoint: u8, fti: &[u8], payload: &[u8]| {
        [
            &[0x10, 0x10, 3 + fti.len() as u8 / 4, codepoint, 0, 0, 0, 0, 0, 1, 0, codepoint],
            fti,
            payload,
        ]
        .concat()
    };
    let raptorq = |tail: [u8; 6]| [&[64, 4, 0, 0, 0x10, 0, 0, 0], &tail[..], &[0, 0]].concat();
    let mut listener = Listener::new();
    // T, Z, N and Al: each zero in turn, T unaligned, N too high, and K past 56,403.
    for tail in [
        [0, 0, 9, 0, 1, 4],
        [1, 0, 0, 0, 1, 4],
        [1, 0, 9, 0, 0, 4],
        [1, 0, 9, 0, 1, 0],
        [1, 1, 9, 0, 1, 4],
        [1, 0, 9, 0, 65, 4],
        [0, 4, 1, 0, 1, 4],
    ] {
        listener.hear([packet(6, &raptorq(tail), &[0; 260])]);
    }
    listener.hear([packet(2, &raptorq([1, 0, 9, 0, 1, 4]), &[0; 260])]);
    assert_eq!(listener.dropped(Dropped::BadFec), 8);

    let reed_solomon = [64, 3, 0, 0, 0, 0, 0, 8, 0, 4, 200, 255];
    let raptor_of_two = [64, 4, 0, 0, 0, 0, 0, 8, 0, 0, 0, 4, 0, 1, 1, 4];
    listener.hear([
        packet(5, &reed_solomon, &[0, 0, 0, 255, 1, 2, 3, 4]),
        packet(5, &reed_solomon, &[0, 0, 0, 2, 1, 2, 3]),
        packet(5, &reed_solomon, &[0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 7, 8]),
        packet(1, &raptor_of_two, &[0, 0, 0, 2, 1, 2, 3, 4]),
    ]);
    assert_eq!((listener.dropped(Dropped::Misfit), listener.decodings), (4, 0));
}

#[test]
fn damaged_coded_sessions_cause_no_panic() {
    for (seed, fec) in (0..900).zip(CODES.into_iter().cycle()) {
        let mut rng = Rng::with_seed(seed);
        let (len, t, [z, n]) = (rng.u8(1..), 4 * rng.u8(1..4), [rng.u8(1..4), rng.u8(1..3)]);
        let mut fti = match fec {
            Fec::Raptor => vec![64, 4, 0, 0, 0, 0, 0, len, 0, 0, 0, t, 0, z, n, 4],
            Fec::RaptorQ => vec![64, 4, 0, 0, 0, 0, len, 0, 0, t, z, 0, n, 4, 0, 0],
            _ => vec![64, 3, 0, 0, 0, 0, 0, len, 0, t, rng.u8(..), 255],
        };
        if rng.bool() {
            let at = rng.usize(6..fti.len());
            fti[at] = rng.u8(..);
        }
        // As an FDT or as a file.
        let toi = rng.u8(..2);
        let start = [
            0x10,
            0x10,
            4 + fti.len() as u8 / 4,
            fec.encoding_id(),
            0,
            0,
            0,
            0,
            0,
            1,
            0,
            toi,
            192,
            0x10,
            0,
            1,
        ];
        let mut listener = Listener::new();
        for _ in 0..150 {
            let (sbn, esi) = (rng.u8(..3), rng.u8(..));
            let id = match fec {
                Fec::Raptor => [0, sbn, 0, esi],
                Fec::RaptorQ => [sbn, 0, 0, esi],
                _ => [0, 0, sbn, esi],
            };
            let symbols =
                noise(seed, usize::from(t) * rng.usize(1..3) - usize::from(rng.u8(..8) == 0));
            listener.hear([[&start[..], &fti, &id, &symbols].concat()]);
        }
        listener.assert_got(&[]);
        assert!(listener.incomplete().len() <= 1);
    }
}

#[test]
fn loss_of_every_nth_packet_does_not_fall_in_step_with_the_interleaving() {
    let bytes = noise(1, 20 * 212 * 208);
    let packets = packets_for(coded(Fec::ReedSolomon, "20%", 1), &bytes);
    for period in [15, 20, 25, 40] {
        let rest = packets.iter().enumerate().filter(|(index, _)| index % period != 3);
        Listener::new().hear(rest.map(|(_, packet)| packet)).assert_got(&[("a", &bytes)]);
    }
}

#[test]
fn a_low_redundancy_protects_small_files_too() {
    let (mut rng, mut station) = (Rng::with_seed(1), Station::new(coded(Fec::Raptor, "2%", 1)));
    for index in 0..500 {
        station.add(&index.to_string(), &noise(index, 1500));
    }
    assert_eq!(
        Listener::new().hear(station.all().iter().filter(|_| rng.u8(..200) > 0)).files.len(),
        500
    );
}

#[test]
fn waiting_decodings_count_against_the_receivers_memory_and_end_with_their_objects() {
    let mut listener = Listener::new();
    for toi in 1..=40 {
        // 56,403 symbols of one byte, and as many repair symbols in one packet.
        let head = [
            0x10, 0x10, 7, 6, 0, 0, 0, 0, 0, 1, 0, toi, 64, 4, 0, 0, 0, 0xdc, 0x53, 0, 0, 1, 1, 0,
            1, 1, 0, 0,
        ];
        listener.now = listener.now + SECOND;
        listener.queue([[&head[..], &[0, 0, 0xdc, 0x53], &[0; 56_403]].concat()]);
    }
    assert!(listener.incomplete().len() < 25);
    let first = listener.receiver.poll_job().unwrap();
    assert!(first.is_coding() && !first.is_quick());
}
