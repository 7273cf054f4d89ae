//! The files that broadcasters write.

use crate::support::*;

const GROUP: &str = "[mbms]\ngroup = \"239.255.0.1:3400\"\n";

#[test]
fn init_writes_files_that_pass_check_and_overwrites_nothing() {
    let site = Site::new();
    site.pushcast("check").fails_with("`pushcast init` makes one");
    site.pushcast("init here").ok();
    assert_has(
        &site.pushcast("check --config here/pushcast.toml").ok().stdout,
        "news on 239.255.0.1:3400 TSI 1",
    );
    site.write("here/pushcast.toml", "# mine");
    site.pushcast("init here").fails_with("exist already");
    site.assert_holds("here/pushcast.toml", "# mine");
}

#[test]
fn every_example_channel_delivers_a_file() {
    let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/channels")).unwrap();
    let mut count = 0;
    for path in examples.map(|entry| entry.unwrap().path()) {
        let (site, name) = (Site::new(), path.file_stem().unwrap().to_str().unwrap());
        // On a free port, in case this machine is running the example itself.
        let text = std::fs::read_to_string(&path).unwrap();
        let group = text.split("group = \"").nth(1).unwrap().split('"').next().unwrap();
        let free = format!("{}:{}", group.split_once(':').unwrap().0, free_port());
        site.write(&format!("channels/{name}.toml"), text.replace(group, &free));
        site.write("pushcast.toml", "listen = \"127.0.0.1:0\"");
        site.write("a", prose(1, 50_000));
        let gateway = site.serve();
        let receiver = gateway.receiver(name, "--out out --count 1");
        gateway.push(&format!("{name} a"));
        assert_has(&receiver.wait().ok().stderr, "source=127.0.0.1");
        site.assert_holds("out/a", prose(1, 50_000));
        count += 1;
    }
    assert!(count >= 3);
}

#[test]
fn a_fault_in_a_channel_is_named_with_its_file_line_and_remedy() {
    let site = Site::new();
    for (text, message) in [
        (
            "repair = \"yes\"",
            "3: \"yes\" is not a kind of repair; use one of symbols, byte-ranges, true, false",
        ),
        (
            "reports = 1",
            "3: \"1\" is not a type of report; use one of RAck, StaR, StaR-all, StaR-only",
        ),
        ("report_window = \"10ms\"", "3: report_window is too short"),
        ("repair_window = \"1s\"", "3: repair_window is shorter than report_window"),
        ("carousel = \"1s\"", "3: a bearer has no carousel"),
        (
            "[bcast]\ngroup = \"239.255.0.2:1\"\nmd5 = false",
            "5: md5 is how receivers and reports tell BCAST pushes apart",
        ),
        (
            "tsi = 70000",
            "3: tsi 70000 does not fit MBMS's 16 bits; use 0-65535, or a [flute] bearer",
        ),
        ("tsi = -1", "3: \"-1\" is not a TSI; use 0-"),
        ("\nrte = \"1Mbit\"", "4: unknown key `rte`, expected one of `group`"),
        ("rate = \"20MB\"", "3: \"20MB\" could be bits or bytes; write it like \"20Mbit\""),
        ("rate = 20Mbit", "3: string values must be quoted"),
        (
            "fec = \"raptorq\"",
            "3: fec \"raptorq\" is not in TS 26.346, so MBMS devices cannot decode it",
        ),
        ("fec = \"null\"\nredundancy = \"20%\"", "4: redundancy needs repair symbols"),
        ("redundancy = 0.2", "3: \"0.2\" is not a redundancy; write it like \"20%\""),
        ("rate = \"1kbit\"", "3: rate 1kbit would send little but FDTs; raise it or fdt_lifetime"),
        ("ttl = 300", "3: 300 is out of range; use a whole number, 0-255"),
        ("dscp = 64", "3: dscp 64 does not fit 6 bits; use 0-63"),
        ("mtu = 100", "3: mtu 100 leaves no room for data; use 256-65535"),
        ("flute_version = 2", "3: flute_version must be 1 for MBMS; use a [flute] bearer"),
        ("gzip = \"yes\"", "3: invalid type: string \"yes\", expected a boolean"),
        ("md5 = \"sha1\"", "3: \"sha1\" is not a choice of digest; use"),
        ("[flute]\ntsi = 2", "3: `group` is missing; add it"),
        ("[flute]\ngroup = \"239.255.0.1\"", "4: \"239.255.0.1\" is not an IP address with a port"),
        (
            "[flute]\ngroup = \"239.255.0.1:3400\"",
            "3: 239.255.0.1:3400 TSI 1 is taken by channels/news.toml:1",
        ),
    ] {
        site.write("channels/news.toml", format!("{GROUP}{text}\n"));
        site.pushcast("check").fails_with(&format!("channels/news.toml:{message}"));
    }
    site.write("channels/news.toml", "title = \"News\"");
    site.pushcast("check").fails_with("channels/news.toml:1: the channel has no bearer; add");
    site.write("channels/news.toml", format!("clients = [\"kiosk\"]\n{GROUP}"));
    site.pushcast("serve").fails_with("channels/news.toml:1: \"kiosk\" is no client account; add");
}

#[test]
fn a_fault_in_the_gateways_file_is_named_likewise() {
    let site = Site::with_channel(&group(), "");
    let account = "[[account]]\nname = \"a\"\nrole = \"operator\"\n";
    for (text, message) in [
        (
            "\nlisten = \"0.0.0.0:8080\"".into(),
            "2: on 0.0.0.0:8080 anyone could push; add an [[account]]",
        ),
        ("public_url = \"example.org\"".into(), "1: this cannot be the root of channel URIs"),
        ("lisen = 1".into(), "1: unknown key `lisen`"),
        (account.to_owned(), "2: give this account either secret or secret_file"),
        (format!("{account}secret = 12345"), "4: put the secret in quotes"),
        (format!("{account}secret_file = \"absent\""), "4: cannot read absent"),
        (format!("{account}secret = \"x\"\n{account}secret = \"y\""), "6: there are two accounts"),
        ("[tls]\ncertificate = \"a\"\nkey = \"b\"".into(), "1: cannot read a certificate from a"),
    ] {
        site.write("pushcast.toml", text);
        site.pushcast("serve").fails_with(&format!("pushcast.toml:{message}"));
    }
    site.pushcast("check --config absent.toml").fails_with("absent.toml: cannot be read");
}

#[test]
fn two_channels_cannot_share_a_group_port_and_tsi() {
    let site = Site::new();
    site.write("channels/a.toml", GROUP);
    site.write("channels/b.toml", format!("{GROUP}tsi = 2"));
    site.pushcast("check").ok();
    site.write("channels/c.toml", GROUP.replace("mbms", "flute"));
    site.write("channels/my news.toml", GROUP);
    let ended = site
        .pushcast("check")
        .fails_with("channels/c.toml:1: 239.255.0.1:3400 TSI 1 is taken by channels/a.toml:1");
    assert_has(&ended.stderr, "\"my news\" is not a channel name");
}
