//! How initiators learn the end of a push, and PAP's options in the JSON API.

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};

use crate::pap::{LATER, assert_code};
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::*;

fn notify(url: &str) -> String {
    format!(r#"ppg-notify-requested-to="{url}""#)
}

/// Push OTA 2.3, Appendix C.2.
#[test]
fn a_confirmed_push_is_notified_to_a_listener_that_is_down_at_first() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"4s\"");
    let (mut gateway, port) = (site.serve(), free_port());
    let _receiver = gateway.receiver("news", "--out out");
    let attributes = notify(&format!("http://127.0.0.1:{port}/"));
    assert_code(
        &gateway.submit("1", &attributes, r#"delivery-method="confirmed""#, &entity("a", "hi")),
        1001,
    );
    gateway.process.await_line("will keep trying");
    site.assert_holds("out/a", "hi");
    let client = gateway.members("news")[0]["client_id"].as_str().unwrap().to_owned();
    gateway.crash();

    let (listener, _gateway) = (Listener::on(port), site.serve());
    let (_, refused) = listener.answer(500, "");
    let (_, told) = listener.answer(202, "");
    assert_eq!(told, refused);
    let said =
        ["push-id", "message-state", "code", "delivery-method"].map(|name| attribute(&told, name));
    assert_eq!(said, ["1", "delivered", "1000", "confirmed"]);
    assert_has(&told, &format!("<successful-recipients>WAPPUSH={client}/TYPE=USER@ppg<"));
}

#[test]
fn a_dead_initiator_delays_no_other() {
    let gateway = Site::with_channel(&group(), "").serve();
    // It takes connections and never answers. In turn, these would take longer than a test waits.
    let (dead, live) = (Listener::on(0), Listener::on(0));
    for id in 0..40 {
        assert_code(
            &gateway.submit(&id.to_string(), &notify(&dead.url()), "", &entity("a", "x")),
            1001,
        );
    }
    let attributes = format!("{} {LATER}", notify(&live.url()));
    assert_code(&gateway.submit("live", &attributes, "", &entity("a", "x")), 1001);
    assert_code(&gateway.query(r#"<cancel-message push-id="live"/>"#), 1000);
    assert_eq!(attribute(&live.answer(202, "").1, "message-state"), "cancelled");
}

#[test]
fn a_webhook_is_signed_and_a_repeated_request_pushes_once() {
    let (site, listener) = (Site::with_channel(&group(), ""), Listener::on(0));
    let mut gateway = site.serve();
    let target = format!("a?notify={}", listener.url());
    gateway.put(&target, &[], "x").refuses(400, "webhook_secret");
    site.prepend("pushcast.toml", "webhook_secret = \"key\"");
    gateway.reload();
    let [first, again] =
        [(); 2].map(|()| gateway.put(&target, &["Idempotency-Key: k"], "x").is(202).json());
    assert_eq!(first["push_id"], again["push_id"]);
    gateway.put("b", &["Idempotency-Key: k"], "x").refuses(422, "another file");
    gateway.put("a", &["Idempotency-Key: k"], "y").refuses(422, "another file");

    let (head, body) = listener.answer(204, "");
    let [id, time, signature] = ["webhook-id", "webhook-timestamp", "webhook-signature"]
        .map(|name| header(&head, name).unwrap());
    let mac = Hmac::<sha2::Sha256>::new_from_slice(b"key")
        .unwrap()
        .chain_update(format!("{id}.{time}.{body}"));
    assert_eq!(signature, format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes())));
    assert_eq!(first["push_id"], id);
    assert_has(&body, r#""state":"delivered""#);
}

#[test]
fn the_json_api_has_paps_options() {
    let gateway = Site::with_channel(&group(), "").serve();
    gateway.put("a?delivery_method=confirmed", &[], "x").refuses(422, "reports = true");
    gateway.put("a?bearer=sms&bearer_required=true", &[], "x").refuses(422, "no bearer");
    let old = gateway.put("a?at=2099-01-01T00:00:00Z&bearer=MBMS", &[], "x").is(202).json();
    assert_eq!(old["bearer"], "mbms");
    let old = old["push_id"].as_str().unwrap();
    gateway
        .ask(&format!("PUT /api/v1/channels/other/files/a?replace={old}"), &[], "y")
        .refuses(400, "on the channel news");
    let replace = || gateway.put(&format!("a?replace={old}&replace_method=pending-only"), &[], "y");
    replace().is(202);
    assert_eq!(gateway.status(old)["state"], "cancelled");
    replace().refuses(409, "no longer be cancelled");
}
