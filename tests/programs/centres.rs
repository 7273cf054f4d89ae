//! What the gateway asks of controllers and of osmo-cbc, and what it makes of their answers.

use std::io::Write;
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::pap::assert_code;
use crate::support::controller::*;
use crate::support::initiator::*;
use crate::support::*;

const WRITE: u8 = 0x01;
const KILL: u8 = 0x04;
const QUERY: u8 = 0x0a;

fn port() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let key = format!("cbsp = \"{}\"", listener.local_addr().unwrap());
    (listener, key)
}

fn connected(keys: &str) -> (Gateway, Controller) {
    let (listener, centre) = port();
    (Site::with_centre(&centre, keys).serve(), Controller::accept(&listener))
}

impl Gateway {
    fn start_push(&self, name: &str) -> String {
        self.put(name, &[], "x").is(202).json()["push_id"].as_str().unwrap().into()
    }

    #[track_caller]
    fn await_reason(&self, id: &str, text: &str) -> Value {
        let says =
            |status: &Value| status["reason"].as_str().is_some_and(|reason| reason.contains(text));
        eventually(&format!("the status said {text:?}"), || Some(self.status(id)).filter(says))
    }
}

#[test]
fn a_push_is_delivered_once_accepted_and_then_replaced_and_killed() {
    let (gateway, mut controller) = connected("period = \"20s\"\ncount = 5");
    assert_code(&gateway.submit("1", "", r#"priority="high""#, &entity("a", "x")), 1001);
    let first = controller.expect(WRITE);
    assert_has(&first.body, "04000106 1200 0500 06000b 070005 1301 0c95".replace(' ', "").as_str());
    assert_eq!(gateway.state("1"), "pending");
    controller.send(WRITE + 1, &first.body[..12]);
    assert_eq!(gateway.final_state("1"), "delivered");

    assert_code(
        &gateway.submit(
            "2",
            r#"replace-push-id="1" replace-method="pending-only""#,
            "",
            &entity("a", "y"),
        ),
        2008,
    );
    assert_code(&gateway.submit("2", r#"replace-push-id="1""#, "", &entity("a", "y")), 1001);
    let second = controller.grant(WRITE);
    assert_eq!(
        (second.serial(), &second.body[12..18]),
        (first.serial() + 1, &*format!("02{:04x}", first.serial()))
    );
    assert_eq!(gateway.final_state("2"), "delivered");

    let beside = gateway.start_push("b?priority=low");
    let third = controller.grant(WRITE);
    assert!(third.serial() >> 4 != first.serial() >> 4 && third.body.contains("12000501"));
    assert_eq!(gateway.cancel("2"), "2008");
    assert_eq!(controller.grant(KILL).serial(), second.serial());
    gateway
        .run(&format!("cancel {beside}"))
        .fails_with("its repeats by cell broadcast are being stopped");
    assert_eq!(
        (controller.grant(KILL).serial(), gateway.state("2")),
        (third.serial(), "delivered".into())
    );
}

#[test]
fn failures_and_counts_are_told_cell_by_cell() {
    let (gateway, mut controller) =
        connected("cells = [\"901-70-0017\", \"901-70-0018\"]\nperiod = \"2s\"\ncount = 99");
    let id = gateway.start_push("a");
    let write = controller.expect(WRITE);
    assert_has(&write.body, "04000b0409f107001709f1070018");
    controller.fail(&write, "09 0009 00 09f107 0018 0002 09  04 0008 00 09f107 0017 0001");
    let status = gateway.ended(&id);
    assert_eq!(
        [&status["state"], &status["reason"]],
        ["delivered", "cbs: bsc: no broadcast channel (cause 9) in 901-70-0018-0002"]
    );
    let query = controller.expect(QUERY);
    assert_has(&query.body, "0400080009f10700170001");
    controller
        .send(QUERY + 1, &format!("{} 08 000b 00 09f107 0017 0001 0007 00", &query.body[..12]));
    controller.expect(QUERY);
    let shown = gateway.run(&format!("status {id}")).ok().stdout;
    assert_has(
        &shown,
        "bsc: repeating\n      901-70-0017-0001: 7 broadcasts\n      901-70-0018-0002: no broadcast channel",
    );
}

#[test]
fn an_area_is_held_to_the_channels_cells_and_fails_if_every_cell_refuses() {
    let (gateway, mut controller) = connected("cells = \"901-70-0017\"");
    let submit = |id, address: &str| {
        gateway.submit_to(
            id,
            "",
            &format!(r#"<address address-value="WAPPUSH={address}@ppg"/>"#),
            &entity("a", "x"),
        )
    };
    assert_code(&submit("1", "901-70-0018/TYPE=PLMN-LAI"), 2002);
    assert_code(&submit("1", "901-70-0017-002a/TYPE=PLMN-CGI"), 1001);
    let write = controller.expect(WRITE);
    assert_has(&write.body, "0400080009f1070017002a");
    controller.fail(&write, "09 0009 00 09f107 0017 002a 00");
    assert_eq!(gateway.final_state("1"), "undeliverable");
    assert_has(
        &gateway.query(r#"<statusquery-message push-id="1"/>"#),
        "unknown cell or parameter (cause 0) in 901-70-0017-002A",
    );

    gateway.run("push WAPPUSH=901-70-0017/TYPE=PLMN-LAI pushcast.toml").ok();
    assert_has(&controller.grant(WRITE).body, "0400060409f1070017");
}

#[test]
fn a_push_waits_out_a_controller_that_is_down_or_sends_garbage() {
    let port = free_tcp_port();
    let site = Site::with_centre(&format!("cbsp = \"127.0.0.1:{port}\""), "");
    let gateway = site.serve();
    let (patient, hasty) = (gateway.start_push("a"), gateway.start_push("b?until=+1s"));
    let expired = gateway.ended(&hasty);
    assert_eq!(expired["state"], "expired");
    assert_has(expired["reason"].as_str().unwrap(), "bsc: cannot connect to");
    assert_code(&gateway.submit("1", "", "", &entity("c", "x")), 1001);
    gateway.crash();
    let gateway = site.serve();
    assert_eq!(gateway.cancel("1"), "1000");

    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let mut garbled = Controller::accept(&listener);
    let first = garbled.expect(WRITE);
    gateway.await_reason(&patient, "no answer to the write");
    drop(listener);
    garbled.0.write_all(b"HTTP/1.1 400 Bad Request\r\n").unwrap();
    let mut gateway = gateway;
    gateway.process.await_line("not CBSP");
    let mut sound = Controller::accept(&TcpListener::bind(("127.0.0.1", port)).unwrap());
    assert_eq!(sound.grant(WRITE).body, first.body);
    assert_eq!(gateway.ended(&patient)["state"], "delivered");
}

#[test]
fn a_cancel_that_finds_a_write_unanswered_does_not_claim_success() {
    let (gateway, mut controller) = connected("");
    assert_code(&gateway.submit("1", "", "", &entity("a", "x")), 1001);
    let write = controller.expect(WRITE);
    assert_eq!(
        (gateway.cancel("1"), gateway.final_state("1")),
        ("2008".into(), "undeliverable".into())
    );
    controller.send(WRITE + 1, &write.body[..12]);
    assert_eq!(controller.grant(KILL).serial(), write.serial());
}

#[test]
fn what_is_live_outlasts_a_restart_of_either_side_and_reaches_a_late_controller() {
    let ((early, centre), late_port) = (port(), free_tcp_port());
    let site = Site::with_centre(
        &format!("{centre}\n[[cbs_centre]]\nname = \"late\"\ncbsp = \"127.0.0.1:{late_port}\""),
        "",
    );
    site.write("channels/news.toml", "[cbs]\nmessage_id = 1001\ncentre = [\"bsc\", \"late\"]");
    let gateway = site.serve();
    let (id, mut controller) = (gateway.start_push("a"), Controller::accept(&early));
    let serial = controller.grant(WRITE).serial();
    assert_has(gateway.ended(&id)["reason"].as_str().unwrap(), "late: cannot connect");
    controller.send(0x13, "04 0001 06 1600 0d01");
    assert_eq!(controller.grant(WRITE).serial(), serial);

    gateway.crash();
    let (late, gateway) = (TcpListener::bind(("127.0.0.1", late_port)).unwrap(), site.serve());
    let mut both = [Controller::accept(&early), Controller::accept(&late)];
    assert_eq!(both.each_mut().map(|controller| controller.grant(WRITE).serial()), [serial; 2]);
    gateway.ask(&format!("DELETE /api/v1/pushes/{id}"), &[], "").refuses(409, "are being stopped");
    assert_eq!(both.each_mut().map(|controller| controller.grant(KILL).serial()), [serial; 2]);
}

#[test]
fn keep_alives_are_sent_and_a_reset_only_when_configured() {
    let (listener, centre) = port();
    let site = Site::with_centre(&format!("{centre}\nkeep_alive = \"1s\""), "");
    let mut gateway = site.serve();
    let mut controller = Controller::accept(&listener);
    assert_eq!(controller.grant(0x16).body, "1801");
    gateway.reload();
    controller.grant(0x16);
    site.write("pushcast.toml", site.text("pushcast.toml") + "reset = true");
    gateway.reload();
    assert_eq!(Controller::accept(&listener).grant(0x10).body, "04000106");
}

#[test]
fn a_carousel_repeats_for_its_window_and_is_killed_with_its_session() {
    let (gateway, mut controller) = connected("");
    let session = gateway
        .run("schedule news pushcast.toml --start now --stop +1h --carousel 30s --json")
        .ok()
        .json()
        .remove(0);
    let write = controller.grant(WRITE);
    assert_has(&write.body, "06000f070080");
    let id = session["session_id"].as_str().unwrap();
    eventually("it was delivered", || {
        gateway.run(&format!("status {id}")).ok().stdout.contains("delivered").then_some(())
    });
    gateway.run(&format!("cancel {id}")).ok();
    assert_eq!(controller.grant(KILL).serial(), write.serial());
}

/// The stand-in is this test: it answers as osmo-cbc 0.5.3's source does.
#[test]
fn osmo_cbc_gets_one_push_at_a_time_for_the_whole_network() {
    let cbc = Listener::on(0);
    let gateway =
        Site::with_centre(&format!("ecbe = \"{}\"", cbc.url()), "period = \"19s\"").serve();
    gateway
        .ask("PUT /api/v1/files/a?to=WAPPUSH=901-70-0017/TYPE=PLMN-LAI", &[], "x")
        .refuses(404, "whole network only");
    let first = gateway.put("a.txt", &[], [b'x'; 100]).is(202).json()["push_id"]
        .as_str()
        .unwrap()
        .to_owned();
    cbc.answer(409, "");
    gateway.await_reason(&first, "queued");
    let (head, body) = cbc.answer(201, "");
    assert!(head.starts_with("POST /api/ecbe/v1/message HTTP"), "{head}");
    let mut body: Value = serde_json::from_str(&body).unwrap();
    let message = body["smscb_message"].take();
    assert_eq!(
        body,
        json!({"cbe_name": "pushcast", "category": "normal", "repetition_period": 10, "num_of_bcast": 3, "scope": {"scope_plmn": {}}, "smscb_message": null})
    );
    let payload = &message["payload"]["payload_encoded"];
    assert_eq!([&message["message_id"], &payload["dcs"]], [1001, 149]);
    assert_eq!([0, 1].map(|n| payload["pages"][n].as_str().unwrap().len() / 2), [82, 45]);
    let status = gateway.ended(&first);
    assert_eq!(status["cbs"]["serial"], message["serial_nr"]["serial_nr_encoded"]);
    assert_has(status["reason"].as_str().unwrap(), "does not say what its controllers did");

    let second = gateway.start_push("b");
    assert_eq!(gateway.await_reason(&second, "queued")["state"], "pending");
    gateway.run(&format!("cancel {first}")).fails_with("are being stopped");
    assert!(cbc.answer(200, "").0.starts_with("DELETE /api/ecbe/v1/message/1001 "));
    cbc.answer(400, "");
    assert_eq!(gateway.ended(&second)["state"], "undeliverable");
}

#[test]
fn an_area_that_waits_holds_up_no_other_of_the_same_push() {
    let (gateway, mut controller) = connected("");
    let areas = ["0099", "0017"].map(|lac| format!("WAPPUSH=901-70-{lac}/TYPE=PLMN-LAI")).join(",");
    gateway.ask(&format!("PUT /api/v1/files/a?to={areas}"), &[], "x").is(202);
    let first = controller.expect(WRITE);
    controller.fail(&first, "09 0002 06 06");
    while controller.expect(WRITE).serial() == first.serial() {
        controller.fail(&first, "09 0002 06 06");
    }
}

#[test]
fn a_centre_that_is_down_holds_up_no_push_that_another_bearer_has_sent() {
    let port = free_tcp_port();
    let mbms = format!("[mbms]\ngroup = \"{}\"\ninterface = \"127.0.0.1\"", group());
    let site = Site::with_centre(&format!("cbsp = \"127.0.0.1:{port}\""), &mbms);
    let gateway = site.serve();
    let status = gateway.ended(&gateway.start_push("a"));
    assert_eq!(status["state"], "delivered");
    assert_has(status["reason"].as_str().unwrap(), "cbs: not yet taken; bsc: cannot connect");
    gateway.crash();
    let (listener, _gateway) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), site.serve());
    assert_eq!(Controller::accept(&listener).grant(WRITE).serial(), status["cbs"]["serial"]);
}

#[test]
fn a_session_that_is_cut_short_has_its_repeats_killed() {
    let (gateway, mut controller) = connected("count = 100");
    let session = gateway
        .run("schedule news pushcast.toml --start now --stop +1h --json")
        .ok()
        .json()
        .remove(0);
    let write = controller.grant(WRITE);
    gateway
        .ask(
            &format!("PATCH /api/v1/sessions/{}", session["session_id"].as_str().unwrap()),
            &[],
            r#"{"stop": "+1s"}"#,
        )
        .is(200);
    assert_eq!(controller.grant(KILL).serial(), write.serial());
}
