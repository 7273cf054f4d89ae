//! Cell broadcast against a real base station controller, with Wireshark reading along.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use crate::capture::Capture;
use crate::support::*;

fn start_controller(site: &Site) -> Process {
    site.write("bsc.cfg", include_str!("osmo-bsc.cfg"));
    site.start("osmo-bsc", "-c bsc.cfg")
}

/// The rows of the controller's own table for its first cell, less the count of broadcasts so far.
fn scheduled() -> Option<Vec<String>> {
    let mut vty = TcpStream::connect("127.0.0.1:4242").ok()?;
    vty.write_all(b"show bts 0 smscb basic\r\n").ok()?;
    let (mut vty, mut said) = (BufReader::new(vty), Vec::new());
    // Up to the prompt after the table.
    while !said.contains(&b'|') && vty.read_until(b'>', &mut said).ok()? > 0 {}
    let said = String::from_utf8_lossy(&said);
    let rows = said.split_once("|----\r\n")?.1.lines().filter(|line| line.contains('|'));
    Some(
        rows.map(|row| {
            row.split('|')
                .map(str::trim)
                .enumerate()
                .filter(|(n, _)| *n != 5)
                .map(|(_, cell)| cell)
                .collect::<Vec<_>>()
                .join(" ")
        })
        .collect(),
    )
}

#[track_caller]
fn await_schedule(expected: &[String]) {
    eventually(&format!("the controller had {expected:?}"), || {
        scheduled().filter(|rows| rows == expected)
    });
}

#[test]
fn osmo_bsc_takes_a_write_a_replacement_and_a_kill_and_is_written_again_after_a_restart() {
    let site = Site::with_centre(
        "cbsp = \"127.0.0.1:48049\"\nkeep_alive = \"1s\"",
        "period = \"6s\"\ncount = \"until-expiry\"\nexpiry = \"30d\"",
    );
    site.write("two-pages", noise(1, 100));
    let capture = Capture::start(&site, "tcp port 48049", "");
    let (controller, gateway) = (start_controller(&site), site.serve());
    let row = |status: &serde_json::Value| {
        format!("03e9 {:04x} 2 Normal 3 65535 95", status["cbs"]["serial"].as_u64().unwrap())
    };

    let id = gateway.push("news two-pages --wait");
    let first = gateway.status(&id);
    assert_eq!(first["reason"], "cbs: bsc: no broadcast channel (cause 9) in 901-70-0018-0002");
    await_schedule(&[row(&first)]);
    eventually("a status query brought a count", || {
        gateway.status(&id)["cbs"]["controllers"][0]["cells"][0]["broadcasts"].as_u64()
    });

    // The cell has no room for both, so this waits.
    let area = "WAPPUSH=901-70-0017/TYPE=PLMN-LAI";
    let waiting = gateway.push(&format!("{area} two-pages"));
    eventually("it was put off", || {
        gateway.status(&waiting)["reason"].as_str()?.contains("no capacity (cause 6)").then_some(())
    });
    gateway
        .run(&format!("cancel {id}"))
        .fails_with("its repeats by cell broadcast are being stopped");
    let second = gateway.ended(&waiting);
    assert_eq!(
        (&second["state"], &second["reason"]),
        (&"delivered".into(), &serde_json::Value::Null)
    );
    await_schedule(&[row(&second)]);

    let url = format!("{}/api/v1/files/two-pages?to={area}&replace={waiting}", gateway.url);
    let replacement = site.run("curl", &format!("-fsS -T two-pages {url}")).ok().json().remove(0);
    let replacement = replacement["pushes"][0]["push_id"].as_str().unwrap();
    let third = gateway.ended(replacement);
    assert_eq!(third["cbs"]["serial"], second["cbs"]["serial"].as_u64().unwrap() + 1);
    await_schedule(&[row(&third)]);

    drop(controller);
    let _controller = start_controller(&site);
    await_schedule(&[row(&third)]);
    gateway.run(&format!("cancel {replacement}")).fails_with("are being stopped");
    await_schedule(&[]);
    let unknown = gateway.push("WAPPUSH=901-70-0099-0001/TYPE=PLMN-CGI two-pages");
    assert_has(gateway.ended(&unknown)["reason"].as_str().unwrap(), "unknown cell");

    capture.await_packet("cbsp.lac == 0x99");
    capture.assert_sound("tcp.dstport == 48049 && tcp.len > 0", "cbsp");
    let ours =
        |filter: &str, field| capture.values(&format!("tcp.dstport == 48049 && ({filter})"), field);
    assert_eq!(ours("cbsp", "cbsp.msg_type"), ["1", "10", "22", "4"], "and never a RESET");
    assert_eq!(ours("cbsp.msg_type == 1", "cbsp.rep_period"), ["3"]);
    assert_eq!(ours("cbsp.msg_type == 1 && cbsp.old_serial_nr", "cbsp.message_id"), ["0x03e9"]);
}
