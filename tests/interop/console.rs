//! The console, in a real browser.

use serde_json::json;

use crate::browser::Browser;
use crate::support::*;

const ENTER: &str = "\u{e007}";
const FILE: &str = "<img src=x onerror=alert(1)> 100%#.bin";

#[test]
fn an_operator_signs_in_drops_a_file_sees_it_confirmed_and_schedules_and_cancels_a_session() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"5s\"");
    let account = "[[account]]\nname = \"op\"\nsecret = \"sésame-ouvre-toi\"\nrole = \"operator\"";
    site.write("pushcast.toml", site.text("pushcast.toml") + account);
    site.prepend("channels/news.toml", "title = \"<b>News</b>\"");
    site.write(FILE, noise(1, 300_000));
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --name <i>kiosk</i>");
    let browser = Browser::start(&site, "Asia/Kolkata");

    browser.open(&gateway.url);
    browser.press("//input[@name='account']", "op");
    browser.press("//input[@name='secret']", &format!("sésame{ENTER}"));
    browser.sees("The account or its secret is wrong");
    browser.press("//input[@name='secret']", &format!("-ouvre-toi{ENTER}"));
    browser.sees("<b>News</b>");
    assert!(browser.errors().iter().all(|error| error.contains("401")));

    browser.drop_file("//label[@class='drop']", FILE);
    browser.press(&format!("//a[.='{FILE}']"), ENTER);
    browser.sees("1 of 1 have confirmed");
    browser.find("//tr[contains(., '<i>kiosk</i>') and contains(., 'confirmed')]");
    site.assert_holds(&format!("out/{FILE}"), noise(1, 300_000));
    drop(receiver);

    browser.click("//a[.='Schedule']");
    browser.click("//button[.='New session']");
    browser.evaluate(
        "for (const [name, time] of [['start', '18:00'], ['stop', '19:00']])
             document.getElementsByName(name)[0].value = `2035-01-02T${time}`",
    );
    browser.press("//input[@name='files']", site.path(FILE).to_str().unwrap());
    browser.click("//dialog//button[.='Schedule']");
    browser.find("//tr[contains(., '1 file') and contains(., 'scheduled')]");
    let session = || {
        let mut status = site
            .command(PUSHCAST, &format!("status --json --account op --gateway {}", gateway.url));
        let status = Process::start(status.env("PUSHCAST_SECRET", "sésame-ouvre-toi")).wait().ok();
        status.json()[0]["sessions"][0].take()
    };
    assert_eq!(session()["start"], "2035-01-02T12:30:00Z");

    // One that repeats keeps its own time zone when it is changed from another.
    let change = format!("PATCH /api/v1/sessions/{}", session()["session_id"].as_str().unwrap());
    let daily = r#"{"recur": "daily", "time_zone": "Europe/Paris"}"#;
    gateway.ask(&change, &[&http::basic("op", "sésame-ouvre-toi")], daily).is(200);
    browser.click("//tr[contains(., 'daily')]//button[.='Change']");
    browser.sees("by the clock of Europe/Paris");
    browser.evaluate("document.getElementsByName('stop')[0].value = '2035-01-02T20:00'");
    browser.click("//dialog//button[.='Save']");
    browser.find("//body[not(.//dialog)]");
    assert_eq!(
        [&session()["stop"], &session()["time_zone"]],
        ["2035-01-02T14:30:00Z", "Europe/Paris"]
    );

    browser.click("//button[.='Cancel']");
    browser.post("/alert/accept", json!({}));
    browser.find("//tr[contains(., 'cancelled')]");
    assert_eq!(session()["state"], "cancelled");
    assert_eq!(browser.errors(), [""; 0]);

    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": true });
    browser.post(
        "/goog/cdp/execute",
        json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": phone }),
    );
    for page in ["Channels", "Pushes", "Schedule", "Bearers"] {
        browser.click(&format!("//nav/a[.='{page}']"));
        browser.find(&format!("//h1[.='{page}']"));
        assert_eq!(browser.evaluate("return document.documentElement.scrollWidth"), 360, "{page}");
    }
    drop(gateway);
    browser.sees("The gateway does not answer");
}

#[test]
fn a_page_of_another_origin_can_do_nothing_in_local_mode() {
    let [site, other] = [(); 2].map(|()| Site::with_channel(&group(), ""));
    let (gateway, foreign) = (site.serve(), other.serve());
    let browser = Browser::start(&site, "UTC");
    // Its own policy would hold this page back before the gateway could.
    browser.post(
        "/goog/cdp/execute",
        json!({ "cmd": "Page.setBypassCSP", "params": { "enabled": true } }),
    );
    browser.open(&foreign.url);
    let attempts = |url: &str| {
        browser.evaluate(&format!(
            "const body = JSON.stringify({{ channel: 'news', start: '+1h', stop: '+2h' }});
             return Promise.allSettled([
                 fetch('{url}/api/v1/channels').then((answer) => answer.json()),
                 fetch('{url}/api/v1/channels/news/files/a', {{ method: 'PUT', body }}),
                 fetch('{url}/api/v1/sessions', {{ method: 'POST', mode: 'no-cors', body }}),
             ]).then(([read]) => read.status)"
        ))
    };
    let made = |gateway: &Gateway| {
        let status = gateway.run("status --json").ok().json().remove(0);
        ["pushes", "sessions"].map(|list| status[list].as_array().unwrap().len())
    };
    assert_eq!((attempts(&foreign.url), made(&foreign)), (json!("fulfilled"), [1, 1]));
    assert_eq!((attempts(&gateway.url), made(&gateway)), (json!("rejected"), [0, 0]));
}
