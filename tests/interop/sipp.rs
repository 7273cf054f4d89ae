//! SIPp as the terminal of Push OTA 2.3 §8.4.3.

use crate::kamailio::push;
use crate::support::initiator::entity;
use crate::support::sip::{Core, Msrp, sdp_answer};
use crate::support::*;

fn receive(method: &str) -> String {
    let tag = r#"<ereg regexp="icsi.omapush.*pusheventapp=.wml.ua" search_in="hdr" header="Accept-Contact:" check_it="true" assign_to="tag"/>"#;
    let check = if matches!(method, "MESSAGE" | "INVITE") {
        format!(r#"<action>{tag}</action>"#)
    } else {
        String::new()
    };
    format!(r#"<recv request="{method}">{check}</recv>"#)
}

fn answer(status: &str, sdp: &str) -> String {
    let tag = if status == "200 Done" { "" } else { ";tag=456248" };
    let number = if status.starts_with("487") { "CSeq: 1 INVITE" } else { "[last_CSeq:]" };
    let typed = if sdp.is_empty() { "" } else { "Content-Type: application/sdp\n" };
    format!(
        "<send><![CDATA[\nSIP/2.0 {status}\n[last_Via:]\n[last_From:]\n[last_To:]{tag}\n[last_Call-ID:]\n{number}\n\
         Contact: <sip:alice@[local_ip]:[local_port]>\n{typed}Content-Length: [len]\n\n{}]]></send>",
        sdp.replace('\r', "")
    )
}

#[test]
fn each_answer_of_a_terminal_and_its_silence_end_a_push_in_the_right_state() {
    let (message, invite, ack) = (receive("MESSAGE"), receive("INVITE"), receive("ACK"));
    let (bye, silence) =
        (receive("BYE") + &answer("200 Done", ""), r#"<pause milliseconds="2000"/>"#);
    let accepted = |port| format!("{invite}{}{ack}{bye}", answer("200 OK", &sdp_answer(port)));
    let cancelled = [
        answer("180 Ringing", ""),
        receive("CANCEL"),
        answer("200 OK", ""),
        answer("487 Terminated", ""),
    ]
    .concat();
    let cases = [
        ("unconfirmed", format!("{message}{}", answer("200 OK", "")), "delivered 1000"),
        ("unconfirmed", format!("{message}{}", answer("415 Unsupported", "")), "aborted 5238"),
        ("unconfirmed", format!("{message}{}", answer("604 Nowhere", "")), "undeliverable 2003"),
        ("oneshot", format!("{message}{silence}"), "timeout 4000"),
        ("confirmed", accepted(8888), "delivered 1000"),
        ("confirmed", accepted(8888), "timeout 4000"),
        ("confirmed", accepted(0), "aborted 5235"),
        ("confirmed", format!("{invite}{}{ack}", answer("603 Decline", "")), "aborted 5235"),
        ("confirmed", format!("{invite}{cancelled}{ack}"), "timeout 4000"),
        ("confirmed", format!("{invite}{silence}"), "timeout 4000"),
    ];
    for (method, steps, outcome) in cases {
        let (site, [own, terminal]) = (Site::new(), [controller::free_tcp_port(), free_port()]);
        let table = format!(
            "[sip]\nlisten = \"127.0.0.1:{own}\"\nproxy = \"127.0.0.1:{terminal}\"\ntrusted = \"127.0.0.3\"\nt1 = \"25ms\"\nsession_idle = \"100ms\""
        );
        site.write("pushcast.toml", format!("listen = \"127.0.0.1:0\"\n{table}"));
        site.write("channels/.keep", "");
        site.write("terminal.xml", format!("<?xml version=\"1.0\"?>\n<scenario>{steps}<Reference variables=\"tag\"/></scenario>"));
        let line = format!(
            "-sf terminal.xml -i 127.0.0.1 -p {terminal} -mp 6000 -m 1 -nostdin -trace_msg -message_file log"
        );
        let (sipp, gateway) = (site.start("sipp", &line), site.serve());
        eventually("SIPp listened", || {
            (!site.run("ss", &format!("-Hlun sport = {terminal}")).stdout.is_empty()).then_some(())
        });
        assert_eq!(Core::on("127.0.0.3", ([127, 0, 0, 1], own).into()).register("alice", 600), 200);
        std::thread::scope(|scope| {
            // SIPp has no MSRP.
            if (method, outcome) == ("confirmed", "delivered 1000") {
                scope.spawn(|| {
                    let offered = || {
                        Some(site.text("log").split_once("a=path:")?.1.lines().next()?.to_owned())
                    };
                    assert_eq!(
                        Msrp::open(&eventually("there was an offer", offered)).0.take(200, "").body,
                        b"hi"
                    );
                });
            }
            assert_eq!(push(&site, &gateway, "", method, &entity("a", "hi")), outcome, "{steps}");
        });
        sipp.wait().ok();
    }
}
