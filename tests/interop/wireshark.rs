//! Wireshark's reading of our packets, and our reading of its captures.

use crate::support::*;

/// Captures on host 2 what `work` sends to port 3400.
fn capture(lan: &Lan, options: &str, work: impl FnOnce()) {
    let mut dumpcap = lan.host(2).start("dumpcap", &format!("{options} -q -w capture"));
    dumpcap.await_line("File: capture");
    work();
    // A marker on another port shows that everything before it is in the file.
    lan.site.write("marker", "");
    eventually("the capture caught up", || {
        lan.host(1).pushcast("send marker --to 239.9.9.9:9 --interface eth0").ok();
        let file = std::fs::read(lan.site.path("capture")).unwrap();
        file.windows(14).any(|window| window == b"file:///marker").then_some(())
    });
    dumpcap.stop().ok();
}

fn fields(lan: &Lan, filter: &str, names: &str) -> Vec<String> {
    let names: String = names.split(' ').map(|name| format!(" -e {name}")).collect();
    let line = format!(
        "-r capture -d udp.port==3400,alc -o alc.lct.codepoint_as_fec_id:TRUE -T fields -E separator=,{names} -Y"
    );
    let ended = Process::start(
        lan.site.command("tshark", &line).arg(format!("udp.port == 3400 && ({filter})")),
    )
    .wait()
    .ok();
    let mut rows: Vec<_> = ended.stdout.lines().map(String::from).collect();
    rows.dedup();
    rows
}

#[track_caller]
fn assert_nothing_malformed(lan: &Lan) {
    let faulty = "!alc || _ws.malformed || _ws.expert.severity >= warning";
    assert_eq!(fields(lan, faulty, "frame.number _ws.expert.message"), [""; 0]);
}

#[test]
fn tshark_reads_an_mbms_channel_as_it_was_configured() {
    let lan = Lan::new(2);
    let keys = "interface = \"eth0\"\ntsi = 513\nttl = 9\ndscp = 46\nmtu = 1200\ngzip = true";
    lan.site.write("channels/news.toml", format!("[mbms]\ngroup = \"239.1.1.1:3400\"\n{keys}"));
    lan.site.write("a.bin", noise(1, 100_000));
    lan.site.write("b.txt", prose(1, 10_000));
    lan.site.write("empty", "");
    let gateway = lan.host(1).serve();
    capture(&lan, "-i eth0", || {
        ["a.bin", "b.txt", "empty"]
            .iter()
            .for_each(|name| drop(gateway.push(&format!("news {name} --wait"))))
    });

    assert_nothing_malformed(&lan);
    assert_eq!(
        fields(
            &lan,
            "alc",
            "ip.ttl ip.dsfield.dscp rmt-lct.tsi rmt-lct.fsize.tsi rmt-lct.fsize.toi"
        ),
        ["9,46,513,2,2"]
    );
    assert_eq!(fields(&lan, "ip.len >= 1200", "ip.len"), ["1200"]);
    assert_eq!(
        fields(&lan, "rmt-lct.toi == 0", "rmt-lct.flute_version rmt-lct.fdt_instance_id"),
        ["1,0", "1,1", "1,2"]
    );
    // 100,000 bytes are 87 symbols of 1,156, in blocks of 44 and 43.
    assert_eq!(
        fields(
            &lan,
            "rmt-lct.toi == 1 && rmt-lct.flags.close_object == 1",
            "rmt-fec.sbn rmt-fec.esi"
        ),
        ["1,0x0000002a"]
    );
    assert_has(
        &fields(&lan, "rmt-lct.fdt_instance_id == 1", "xml.attribute")[0],
        "Content-Encoding=\"gzip\"",
    );
}

#[test]
fn tshark_reads_plain_flute_of_every_width_over_ipv6() {
    let lan = Lan::new(2);
    lan.site.write("a", noise(1, 20_000));
    capture(&lan, "-i eth0", || {
        for tsi in [1u64, 70_000, 1 << 40] {
            let line = format!(
                "send a --to [ff15::1]:3400 --interface eth0 --flute-version 2 --ttl 5 --dscp 10 --tsi {tsi}"
            );
            lan.host(1).pushcast(&line).ok();
        }
    });
    assert_nothing_malformed(&lan);
    assert_eq!(fields(&lan, "alc", "ipv6.hlim ipv6.tclass.dscp"), ["5,10"]);
    assert_eq!(fields(&lan, "ipv6.plen >= 1460", "ipv6.plen"), ["1460"]);
    assert_eq!(
        fields(&lan, "rmt-lct.fdt_instance_id", "rmt-lct.flute_version rmt-lct.fsize.tsi"),
        ["2,2", "2,4", "2,6"]
    );
    assert_eq!(
        fields(&lan, "rmt-lct.flags.close_session == 1", "rmt-lct.fsize.tsi rmt-lct.fsize.toi"),
        ["4,0", "6,2"]
    );
}

#[test]
fn our_receiver_replays_dumpcaps_files_with_fragments_and_all() {
    for format in ["-i eth0", "-i eth0 -P", "-i any -y LINUX_SLL -P", "-i any -y LINUX_SLL2"] {
        let lan = Lan::new(2);
        let sendings = [
            ("v4", "239.1.1.1:3400", 1500),
            ("v6", "[ff15::1]:3400", 1500),
            ("big4", "239.1.1.1:3400", 5000),
            ("big6", "[ff15::1]:3400", 5000),
        ];
        capture(&lan, format, || {
            for (name, group, mtu) in sendings {
                lan.site.write(name, noise(mtu, 500_000));
                lan.host(1)
                    .pushcast(&format!("send {name} --to {group} --interface eth0 --mtu {mtu}"))
                    .ok();
            }
        });
        lan.site.run(RECEIVER, "capture --out out").ok();
        sendings.iter().for_each(|(name, _, mtu)| {
            lan.site.assert_holds(&format!("out/{name}"), noise(*mtu, 500_000))
        });
    }
}

#[test]
fn a_capture_of_batches_that_offload_has_not_yet_cut_up_replays_too() {
    let lan = Lan::new(2);
    lan.host(1).run("ethtool", "-K eth0 tx-udp-segmentation on").ok();
    lan.site.write("a", noise(1, 1_000_000));
    capture(&lan, "-i eth0 -B 32", || {
        drop(
            lan.host(1).pushcast("send a --to 239.1.1.1:3400 --interface eth0 --rate 400Mbit").ok(),
        )
    });
    assert!(!fields(&lan, "frame.len > 16000", "frame.len").is_empty());
    lan.site.run(RECEIVER, "capture --out out").ok();
    lan.site.assert_holds("out/a", noise(1, 1_000_000));
}

#[test]
fn tshark_reads_each_fec_scheme() {
    let lan = Lan::new(2);
    lan.site.write("a", noise(1, 100_000));
    capture(&lan, "-i eth0", || {
        for fec in ["raptor", "raptorq", "reed-solomon"] {
            lan.host(1)
                .pushcast(&format!("send a --to 239.1.1.1:3400 --interface eth0 --fec {fec}"))
                .ok();
        }
    });
    assert_nothing_malformed(&lan);
    assert_eq!(fields(&lan, "rmt-lct.toi > 0", "rmt-lct.codepoint"), ["1", "6", "5"]);
}
