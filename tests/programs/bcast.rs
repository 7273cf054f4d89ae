//! Push over BCAST (Push OTA 2.3 §10.3).

use pushcast::client::{BcastError, Client, ClientOptions, Event};

use crate::support::packets::{Tap, attribute};
use crate::support::*;

fn site(group: &str) -> Site {
    let site = Site::new();
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"");
    site.write_channel("news", "bcast", group, "reports = true\nreport_window = \"1s\"");
    site.write("a.txt", "hi");
    site
}

#[test]
fn a_bcast_push_has_the_channels_uri_for_a_location_and_its_name_in_the_envelope() {
    let tap = Tap::new();
    let site = site(&tap.address());
    site.prepend("channels/news.toml", "application_id = \"0x02\"");
    let gateway = site.serve();
    let id = gateway.push("news a.txt");
    let (fdt, channel) = (tap.fdt_with("<File").1, format!("{}/channels/news", gateway.url));
    assert_eq!(
        attribute(&fdt, "Content-Location"),
        format!("{channel}?push-app-id=x-wap-application:wml.ua")
    );
    assert_eq!(
        [attribute(&fdt, "Content-Type"), attribute(&fdt, "Push-ID")],
        ["application/vnd.oma.push", &id]
    );
    assert_eq!(attribute(&fdt, "Content-MD5").len(), 24);
    assert!(
        tap.next().ends_with(
            format!("Content-Type: text/plain\r\nContent-Location: {channel}/a.txt\r\n\r\nhi")
                .as_bytes()
        )
    );
    let answer = gateway.ask("POST /channels/news", &[], "<RegistrationRequest/>").text();
    assert_has(&answer, r#"Bearer="BCAST""#);
    assert_has(answer.split_once("<Bcast-Access-Info").unwrap().1, "<SDP>v=0");
}

#[test]
fn pushes_that_share_a_location_are_each_delivered_and_confirmed_from_several_sessions() {
    let site = site(&group());
    site.write_channel("sport", "bcast", &group(), "");
    (0..20)
        .for_each(|index| site.write(&format!("in/{index}"), noise(7, 30_000 / (1 + index % 4))));
    let gateway = site.serve();
    // Under a name that the gateway does not use for itself.
    let url = gateway.url.replace("127.0.0.1", "localhost");
    let mut receiver = site.receiver(&format!(
        "{url}/channels/sport {url}/channels/news --bcast --out out --count 21 --json"
    ));
    receiver.await_nth(2, "listening to");
    gateway.push("sport a.txt");
    assert!(
        gateway
            .run("push news in --wait --json")
            .ok()
            .json()
            .iter()
            .all(|push| push["reports"]["confirmed"] == 1)
    );
    assert!(receiver.wait().ok().json().iter().all(|line| line["bearer"] == "bcast"));
    assert_eq!(site.list("out").len(), 21);
    site.assert_holds("out/in/3", noise(7, 7500));
}

#[test]
fn only_files_of_a_registered_channel_or_of_the_whitelist_are_taken() {
    let group = group();
    let site = site(&group);
    site.write("stranger", "x");
    let gateway = site.serve();
    let registered = gateway.receiver("news", "--out registered --count 1");
    let listed = site.receiver(&format!(
        "flute://{group} --interface lo --bcast --whitelist 127.0.0.1 --out listed --count 1"
    ));
    let other =
        gateway.receiver("news", "--out other --whitelist 127.0.0.1:1 --whitelist ppg.example");
    site.send(&group, "stranger").ok();
    gateway.run("push news a.txt --wait").fails_with("not delivered");
    assert_eq!(listed.wait().ok().stdout, "listed/a.txt\n");
    let registered = registered.wait().ok();
    assert_eq!(registered.stdout, "registered/a.txt\n");
    assert_has(&registered.stderr, "of no registered channel, or not on the whitelist: 1");
    assert_has(&other.stop().ok().stderr, "received 0 files");
}

#[test]
fn an_application_is_refused_with_three_distinct_errors() {
    let site = site(&group());
    site.write_channel("plain", "mbms", &group(), "");
    let gateway = site.serve();
    let refusal = |channel, line| {
        site.run(RECEIVER, &format!("{}/channels/{channel} --bcast --out out {line}", gateway.url))
    };
    refusal("news", "--interface nowhere0").fails_with("error: not supported: ");
    refusal("plain", "").fails_with("error: not configured: ");
    refusal("news", "--whitelist ppg.example").fails_with("error: not allowed: ");
    site.run(RECEIVER, "flute://239.255.0.1:9 --bcast --out out")
        .fails_with("error: not configured: ");
    assert_eq!(gateway.members("news").len() + gateway.members("plain").len(), 0);
}

#[test]
fn an_application_gets_its_own_pushes_until_it_deregisters() {
    let site = site(&group());
    let gateway = site.serve();
    let ([mms, wml, other], channel) = (
        ["0x04", "0x02", "0x07"].map(|id| id.parse().unwrap()),
        format!("{}/channels/news", gateway.url),
    );
    let mut options = ClientOptions::new(site.path("out"));
    options.applications = vec![Clone::clone(&mms), wml];
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut client = Client::new(options).unwrap();
        assert!(matches!(
            client.register_bcast(&other, &channel).await,
            Err(BcastError::NotAllowed(_))
        ));
        client.register_bcast(&mms, &channel).await.unwrap();
        gateway.push("news a.txt");
        let id = gateway.push("news a.txt --application-id 0x04");
        assert!(
            matches!(client.next().await, Some(Event::Delivered(push)) if push.push_id == Some(id))
        );
        client.deregister_bcast(&mms).await.unwrap();
        assert!(client.next().await.is_none(), "its session has ended");
    });
    assert!(gateway.members("news").is_empty());
}
