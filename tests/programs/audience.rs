//! A push's members in sum and as CSV, and sending again to those that are missing.

use serde_json::json;

use crate::support::*;

#[test]
fn those_that_are_missing_are_listed_exported_and_sent_to_again() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"2s\"");
    site.write("a", noise(1, 50_000));
    let gateway = site.serve();
    let _present = gateway.receiver("news", "--out present --name present");
    let absent = "--out absent --name =cmd|\"x\",<b>";
    drop(gateway.receiver("news", absent));
    let id = gateway.push("news a");
    let get = |rest| gateway.get(&format!("/api/v1/pushes/{id}/{rest}"));
    assert_eq!(gateway.ended(&id)["state"], "timeout");

    let audience = get("audience").is(200).json();
    let keys = ["confirmed", "repaired", "unicast", "missing", "one_by_one_bytes"];
    assert_eq!(json!(keys.map(|key| &audience[key])), json!([1, 0, 0, 1, 50_000]));
    assert_eq!(audience["curve"][0][1], 1);
    let table = get("recipients.csv?outcome=missing").is(200).text();
    let rows: Vec<_> = table.lines().collect();
    assert_eq!(rows.len(), 2, "{table}");
    assert_has(rows[1], r#","'=cmd|""x"",<b>","127.0.0.1","missing","silent","#);

    gateway.crash();
    let gateway = site.serve();
    let resend = |id: &str| gateway.ask(&format!("POST /api/v1/pushes/{id}/resend"), &[], "");
    let _back = gateway.receiver("news", absent);
    let again = resend(&id).is(202).json()["push_id"].as_str().unwrap().to_owned();
    let status = gateway.ended(&again);
    assert_eq!([&status["state"], &status["reports"]["members"]], [&json!("delivered"), &json!(1)]);
    site.assert_holds("absent/a", noise(1, 50_000));
    resend(&again).refuses(409, "no member is known to lack");
    resend(&id).refuses(409, &again);
    let newer = gateway.put("a", &[], "newer").is(202).json();
    resend(&id).refuses(409, newer["push_id"].as_str().unwrap());
}

#[test]
fn where_the_channel_has_unicast_a_push_is_sent_again_by_that_alone() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let keys = "reports = true\nreport_window = \"1s\"\n[unicast]\nbearers = [\"sms\"]";
    site.write_channel("news", "mbms", &group(), keys);
    site.prepend("channels/news.toml", "members = [\"WAPPUSH=+15550100/TYPE=PLMN@ppg\"]");
    site.write("a.txt", "hello");
    let gateway = site.serve();
    let id = gateway.push("news a.txt --until +2s");
    assert_eq!(gateway.ended(&id)["reports"]["confirmed"], 0);

    let phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone --count 1", ports.smsc));
    let again = gateway.ask(&format!("POST /api/v1/pushes/{id}/resend"), &[], "").is(202).json();
    let status = gateway.ended(again["push_id"].as_str().unwrap());
    assert_eq!([&status["state"], &status["broadcast_bytes"]], [&json!("delivered"), &json!(0)]);
    phone.wait().ok();
    site.assert_holds("phone/a.txt", "hello");
}
