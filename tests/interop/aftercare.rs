//! Repair, reports and schedules on separate hosts, through real loss and against other servers.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use rustix::process::Signal;

use crate::support::packets::{file_until, unix_now};
use crate::support::*;

const GATEWAY: &str = "listen = \"198.51.100.1:8080\"\naccount = [{name = \"boss\", secret = \"boss\", role = \"operator\"}]";
const AS_BOSS: &str = "--gateway http://boss:boss@198.51.100.1:8080";

fn gateway(lan: &Lan, channel: &str) -> Gateway {
    lan.site.write("pushcast.toml", GATEWAY);
    lan.site.write("channels/news.toml", format!("{channel}\ninterface = \"eth0\""));
    lan.host(1).serve()
}

#[test]
fn three_receivers_get_a_file_through_loss_with_no_fec_and_a_stopped_one_is_named() {
    for bearer in ["[mbms]\nrepair = true", "[bcast]\nrepair = \"byte-ranges\""] {
        let (lan, bytes) = (Lan::new(4), noise(1, 3_000_000));
        let keys =
            "group = \"232.1.1.1:3400\"\nrate = \"50Mbit\"\nreports = true\nreport_window = \"8s\"";
        let gateway = gateway(&lan, &format!("{bearer}\n{keys}"));
        let receivers = [2, 3, 4].map(|n| {
            lan.drop_at(n, "meta l4proto udp numgen random mod 100 < 10");
            lan.host(n)
                .receiver(&format!("{}/channels/news --out out{n} --name kiosk{n}", gateway.url))
        });
        ["a", "b"].iter().for_each(|name| lan.site.write(name, &bytes));
        let push = lan
            .host(1)
            .pushcast(&format!("push news a --wait --json {AS_BOSS}"))
            .ok()
            .json()
            .remove(0);
        let status = lan
            .host(1)
            .pushcast(&format!("status {} {AS_BOSS}", push["push_id"].as_str().unwrap()))
            .ok();
        for n in [2, 3, 4] {
            assert!(lan.dropped_at(n) > 100);
            lan.site.assert_holds(&format!("out{n}/a"), &bytes);
            assert!(status.stdout.lines().any(|line| line.starts_with("  confirmed")
                && line.contains(&format!("kiosk{n}  198.51.100.{n}"))));
        }
        let share = push["repair_bytes"].as_f64().unwrap() / (3.0 * bytes.len() as f64);
        assert!((0.07..0.15).contains(&share), "{share}");

        receivers[1].signal(Signal::STOP);
        let ended = lan
            .host(1)
            .pushcast(&format!("push news b --wait {AS_BOSS}"))
            .fails_with("not delivered");
        assert_has(&ended.stdout, "2 of 3 confirmed");
        let missing: Vec<_> = ended.stdout.lines().skip(1).collect();
        assert!(
            matches!(missing[..], [line] if line.starts_with("  silent") && line.contains("kiosk3")),
            "{missing:?}"
        );
    }
}

#[test]
fn a_receiver_is_in_the_group_only_within_the_window() {
    for group in ["232.1.1.1", "[ff3e::8000:1]"] {
        let lan = Lan::new(2);
        let gateway =
            gateway(&lan, &format!("sessions_only = true\n[mbms]\ngroup = \"{group}:3400\""));
        lan.site.write("a", "hi");
        lan.host(1).pushcast(&format!("schedule news a --start +4s --stop +5s {AS_BOSS}")).ok();
        let mut receiver =
            lan.host(2).receiver(&format!("{}/channels/news --out out", gateway.url));
        let joined =
            || lan.host(2).run("ip", "maddress").stdout.contains(group.trim_matches(['[', ']']));
        assert!(!joined());
        receiver.await_line("out/a");
        eventually("it left", || (!joined()).then_some(()));
    }
}

#[test]
fn our_client_repairs_by_byte_ranges_from_nginx() {
    let (lan, bytes) = (Lan::new(1), noise(1, 200_500));
    let site = lan.host(1);
    site.write("www/a", &bytes);
    let root = site.path("").display().to_string();
    site.write(
        "nginx.conf",
        format!(
        "user root; daemon off; master_process off; pid {root}pid; error_log stderr; events {{}}
         http {{ access_log {root}log; server {{ listen 127.0.0.1:8080; root {root}www; }} }}"
    ),
    );
    let _nginx = site.start("nginx", &format!("-c {root}nginx.conf -e stderr"));
    let head = eventually("nginx answered", || {
        Some(site.run("curl", "-sI --noproxy * http://127.0.0.1:8080/a"))
            .filter(|e| e.code == Some(0))
    })
    .stdout;
    let tag = head.split_once("ETag: \"").unwrap().1.split('"').next().unwrap();

    let parts = [
        (
            "usd",
            r#"<bundleDescription><userServiceDescription serviceId="urn:a"><deliveryMethod
            sessionDescriptionURI="sdp" associatedProcedureDescriptionURI="adpd"/></userServiceDescription></bundleDescription>"#,
        ),
        ("sdp", "v=0\nm=application 3400 FLUTE/UDP 0\nc=IN IP4 127.0.0.1"),
        (
            "adpd",
            r#"<associatedProcedureDescription><postFileRepair randomTimePeriod="0">
            <serviceURI>http://127.0.0.1:8080/none</serviceURI></postFileRepair></associatedProcedureDescription>"#,
        ),
    ];
    let parts: String = parts
        .iter()
        .map(|(name, text)| format!("--b\nContent-Location: {name}\n\n{text}\n"))
        .collect();
    site.write("service", format!("Content-Type: multipart/related; boundary=b\n\n{parts}--b--\n"));
    let receiver = site.receiver("service --out out --count 1");

    let entry = format!(
        r#"Content-MD5="{}" xmlns:m="urn:3GPP:metadata:2012:MBMS:FLUTE:FDT" m:File-ETag="{tag}"><m:Alternate-Content-Location-1>
        <m:Alternate-Content-Location>http://127.0.0.1:8080/a</m:Alternate-Content-Location>
        </m:Alternate-Content-Location-1></File><other"#,
        BASE64_STANDARD.encode(Md5::digest(&bytes))
    );
    // The FDT expires at once, which ends the delivery.
    for (index, packet) in file_until(unix_now() + 3, 1, "a", &entry, &bytes)
        .iter()
        .enumerate()
        .filter(|(index, _)| index % 5 != 1)
    {
        site.write(&format!("packets/{index:03}"), packet);
    }
    site.write(
        "send.sh",
        "for packet in packets/*; do cat $packet > /dev/udp/127.0.0.1/3400; done",
    );
    site.run("bash", "send.sh").ok();
    receiver.wait().ok();
    site.assert_holds("out/a", &bytes);
    assert_has(&site.text("log"), "\"GET /a HTTP/1.1\" 206");
}

#[test]
fn curl_resumes_a_download_from_our_repair_server() {
    let (site, bytes) = (Site::with_channel(&group(), "repair = true"), noise(1, 900_000));
    site.write("a", &bytes);
    site.write("part", &bytes[..12_345]);
    let gateway = site.serve();
    let id = gateway.push("news a --wait");
    site.run(
        "curl",
        &format!("-fsS --noproxy * -C - -o part {}/channels/news/repair/mbms/{id}", gateway.url),
    )
    .ok();
    site.assert_holds("part", &bytes);
}
