//! Packets that are lost, late, reordered or doubled.

use super::*;

fn packets_for(config: sender::Config, bytes: &[u8]) -> Packets {
    let mut station = Station::new(config);
    station.add("a", bytes);
    station.all()
}

#[test]
fn losing_any_one_fdt_packet_loses_nothing() {
    for len in [0, 10, 50_000] {
        let bytes = noise(1, len);
        let packets = packets_for(sender::Config { max_datagram: 228, ..plain() }, &bytes);
        for lost in (0..packets.len()).filter(|&index| is_fdt(&packets[index])) {
            let rest = packets[..lost].iter().chain(&packets[lost + 1..]);
            Listener::new().hear(rest).assert_got(&[("a", &bytes)]);
        }
    }
}

#[test]
fn data_that_comes_before_its_fdt_is_kept() {
    let bytes = noise(1, 500_000);
    let (fdts, data): (Packets, Packets) =
        packets_for(plain(), &bytes).into_iter().partition(|p| is_fdt(p));
    let mut listener = Listener::new();
    assert_eq!(listener.hear(data).incomplete(), [Fault::Undescribed]);
    listener.hear(fdts).assert_got(&[("a", &bytes)]);
}

#[test]
fn data_with_its_own_fec_parameters_needs_no_holding_however_long_it_is() {
    let (bytes, mut listener) = (noise(1, 6_000_000), Listener::new());
    listener.hear(object_packets(1, &fti(bytes.len()), &bytes));
    listener.hear(fdt(1, &entry(1, "a", &bytes))).assert_got(&[("a", &bytes)]);
}

#[test]
fn a_receiver_that_joins_in_the_middle_finishes_in_the_next_pass() {
    let bytes = noise(1, 2_500_000);
    let packets = packets_for(sender::Config { passes: 2, ..plain() }, &bytes);
    let (first, second) = packets.split_at(packets.len() / 2);
    let mut listener = Listener::new();
    let [Fault::Missing { missing: 599, total: 1722 }] =
        listener.hear(&first[600..]).incomplete()[..]
    else {
        panic!("{:?}", listener.incomplete());
    };
    listener.hear(second).assert_got(&[("a", &bytes)]);
}

#[test]
fn any_order_and_any_repetition_gives_the_file_once() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let bytes = noise(seed, rng.usize(..1_500_000));
        let mut packets = packets_for(plain(), &bytes);
        packets.extend(packets.clone().into_iter().filter(|_| rng.bool()));
        // Shuffled as a whole, or only among neighbours.
        let reach = if seed % 2 == 0 { packets.len() } else { 40 };
        packets.chunks_mut(reach).for_each(|chunk| rng.shuffle(chunk));
        Listener::new().hear(packets).assert_got(&[("a", &bytes)]);
    }
}

#[test]
fn passes_add_up_through_random_loss() {
    for seed in 0..10 {
        let (mut rng, bytes) = (fastrand::Rng::with_seed(seed), noise(seed, 1_200_000));
        let packets = packets_for(sender::Config { passes: 7, ..plain() }, &bytes);
        Listener::new()
            .hear(packets.iter().filter(|_| rng.u8(..10) > 0))
            .assert_got(&[("a", &bytes)]);
    }
}

#[test]
fn lost_packets_are_counted_whether_or_not_a_later_pass_brings_them() {
    let bytes = noise(1, 300_000);
    for passes in [1, 2] {
        let mut packets = packets_for(sender::Config { passes, ..plain() }, &bytes);
        packets.drain(100..107);
        packets.swap(20, 30);
        let mut listener = Listener::new();
        assert_eq!(listener.hear(packets).receiver.counts().lost, 7);
        assert_eq!(listener.files.len(), passes as usize - 1);
    }
}

#[test]
fn an_unfinished_file_is_given_up_after_an_hour_of_silence() {
    let mut listener = Listener::new();
    listener.hear(&announced(1, 1, "a", &[7; 250])[..4]);
    for (seconds, faults) in [(3000, 0), (3601, 1)] {
        listener.receiver.handle_tick(start() + seconds * SECOND);
        listener.work();
        assert_eq!((listener.faults.len(), listener.incomplete().len()), (faults, 1 - faults));
    }
}
