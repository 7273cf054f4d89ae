//! Accounts, roles, local mode and HTTPS.

use crate::http::basic;
use crate::support::*;

const ACCOUNTS: &str = r#"
listen = "127.0.0.1:0"
account = [
    { name = "boss", secret_file = "boss.secret", role = "operator" },
    { name = "desk", secret = "d:esk", role = "initiator", channels = ["news"] },
    { name = "rival", secret = "rival", role = "initiator" },
    { name = "kiosk", secret = "kiosk", role = "client" },
    { name = "stranger", secret = "stranger", role = "client" },
]
"#;
const REGISTER: &str = "<RegistrationRequest/>";

fn site_with_accounts() -> Site {
    let site = Site::with_channel(&group(), "rate = \"10kbit\"");
    site.write("pushcast.toml", ACCOUNTS);
    site.write("boss.secret", "boss\r\n");
    site.write_channel("private", "flute", &group(), "");
    site.write(
        "channels/private.toml",
        format!("clients = [\"kiosk\"]\n{}", site.text("channels/private.toml")),
    );
    site
}

#[test]
fn local_mode_is_closed_to_pages_in_a_browser() {
    let gateway = Site::with_channel(&group(), "").serve();
    gateway.put("a", &["Host: rebound.example"], "x").refuses(403, "only as localhost");
    for origin in ["http://evil.example", "null", "http://127.0.0.1:1"] {
        gateway.put("a", &[&format!("Origin: {origin}")], "x").refuses(403, "another site");
        gateway.ask("POST /channels/news", &[&format!("Origin: {origin}")], REGISTER).is(403);
    }
    gateway.put("a", &[&format!("Origin: {}", gateway.url)], "x").is(202);
    gateway.put("a", &["Host: localhost:9"], "x").is(202);
}

#[test]
fn each_role_may_do_its_own_work_and_no_more() {
    let gateway = site_with_accounts().serve();
    let [boss, desk, rival, kiosk] =
        [("boss", "boss"), ("desk", "d:esk"), ("rival", "rival"), ("kiosk", "kiosk")]
            .map(|(a, s)| basic(a, s));
    assert_has(&gateway.put("a", &[], "x").is(401).head, "www-authenticate: basic");
    gateway.put("a", &[&basic("desk", "rival")], "x").refuses(401, "wrong");
    gateway.put("a", &[&kiosk], "x").is(403);
    gateway.ask("PUT /api/v1/channels/private/files/a", &[&desk], "x").is(403);
    gateway.ask("GET /api/v1/channels/news/clients", &[&desk], "").is(403);
    gateway.ask("GET /api/v1/channels/news/clients", &[&boss], "").is(200);
    gateway.get("/healthz").is(200);
    gateway.get("/api/v1/channels").is(401);
    assert_eq!(
        gateway.ask("GET /api/v1/channels", &[&desk], "").json()["channels"]
            .as_array()
            .unwrap()
            .len(),
        1
    );

    let push = gateway.put("a", &[&desk], noise(1, 500_000)).is(202).json();
    let path = format!("/api/v1/pushes/{}", push["push_id"].as_str().unwrap());
    for (caller, status) in [(&rival, 404), (&kiosk, 403), (&desk, 200), (&boss, 200)] {
        gateway.ask(&format!("GET {path}"), &[caller], "").is(status);
        gateway.ask(&format!("DELETE {path}"), &[caller], "").is(status);
        let listed = gateway.ask("GET /api/v1/pushes", &[caller], "").json();
        assert_eq!(listed["pushes"][0].is_object(), status == 200);
    }
}

#[test]
fn registration_is_open_unless_the_channel_names_client_accounts() {
    let site = site_with_accounts();
    let gateway = site.serve();
    gateway.ask("POST /channels/news", &[], REGISTER).is(200);
    for (request, body) in [("POST /channels/private", REGISTER), ("GET /channels/private/sdp", "")]
    {
        gateway.ask(request, &[], body).is(401);
        gateway.ask(request, &[&basic("stranger", "stranger")], body).is(403);
        gateway.ask(request, &[&basic("kiosk", "kiosk")], body).is(200);
    }
    let wrong = gateway.url.replace("//", "//kiosk:hunter2@");
    let refused =
        site.run(RECEIVER, &format!("{wrong}/channels/private --out out")).fails_with("401");
    assert!(!refused.stderr.contains("hunter2"));
}

#[test]
fn the_main_job_runs_over_https_with_accounts() {
    let site = site_with_accounts();
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    site.write("chain.pem", identity.cert.pem());
    site.write("key.pem", identity.signing_key.serialize_pem());
    site.write(
        "other.pem",
        rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap().cert.pem(),
    );
    site.write(
        "pushcast.toml",
        format!("{ACCOUNTS}[tls]\ncertificate = \"chain.pem\"\nkey = \"key.pem\""),
    );
    site.write("a", "over TLS");
    let gateway = site.serve();
    assert!(gateway.url.starts_with("https://"));

    let listen = format!(
        "{}/channels/private --out out --count 1 --account kiosk --ca-file chain.pem",
        gateway.url
    );
    let mut receiver =
        Process::start(site.command(RECEIVER, &listen).env("PUSHCAST_SECRET", "kiosk"));
    receiver.await_line("listening to");
    gateway.run("push private a --ca-file other.pem").fails_with("certificate");
    gateway.run("push private a --ca-file chain.pem").fails_with("give --account");
    let push =
        format!("push private a --account boss --ca-file chain.pem --gateway {}", gateway.url);
    Process::start(site.command(PUSHCAST, &push).env("PUSHCAST_SECRET", "boss")).wait().ok();
    receiver.wait().ok();
    site.assert_holds("out/a", "over TLS");
}
