//! Cell broadcast from the initiator to the terminal, and its settings.

use pushcast::client::{Client, ClientOptions, Event};

use crate::pap::assert_code;
use crate::support::controller::*;
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::*;

const SI: &str = r#"<si><indication href="http://www.example.com/">Hello</indication></si>"#;

/// A receiver that stands in for the controller, and the site of a gateway that connects to it.
fn with_receiver(keys: &str, query: &str, line: &str) -> (Site, Process) {
    let address = format!("127.0.0.1:{}", free_tcp_port());
    let site = Site::with_centre(&format!("cbsp = \"{address}\""), keys);
    let receiver = site.receiver(&format!("cbsp://{address}{query} --out out --json {line}"));
    (site, receiver)
}

fn bare(content_type: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("Content-Type: {content_type}\r\n\r\n").as_bytes(), content.as_ref()].concat()
}

#[test]
fn every_length_up_to_the_limit_arrives_byte_for_byte() {
    const LIMIT: usize = 1117;
    let (site, mut receiver) = with_receiver("", "", &format!("--count {}", LIMIT + 1));
    let gateway = site.serve();
    // It ends in a zero, as padding does.
    let content = |len| {
        noise(len as u64, len)
            .iter()
            .enumerate()
            .map(|(at, &byte)| if at + 1 == len { 0 } else { byte })
            .collect::<Vec<_>>()
    };
    let submit =
        |len: usize| gateway.submit(&len.to_string(), "", "", &bare("text/plain", content(len)));
    let refusal = submit(LIMIT + 1);
    assert_code(&refusal, 2001);
    assert_has(&refusal, "is 1118 bytes; with its headers, the limit of cell broadcast is 1117 ");
    std::thread::scope(|scope| {
        for first in 0..4 {
            scope.spawn(move || {
                (first..=LIMIT).step_by(4).for_each(|len| assert_code(&submit(len), 1001))
            });
        }
    });

    // In steps, since all of them may take longer than a test waits.
    (1..LIMIT).step_by(200).for_each(|count| drop(receiver.await_nth(count, "\"bearer\"")));
    let mut pushes = receiver.wait().ok().json();
    pushes.sort_by_key(|push| push["size"].as_u64());
    for (len, push) in pushes.iter().enumerate() {
        assert_eq!(push["bearer"], "cbs");
        site.assert_holds(push["path"].as_str().unwrap(), content(len));
    }
}

#[test]
fn a_service_indication_is_compiled_unless_that_is_forbidden_or_impossible() {
    let (site, receiver) = with_receiver("ports = \"first-page\"", "?form=umts", "--count 2");
    site.prepend("channels/news.toml", "application_id = \"x-wap-application:mms.ua\"");
    let gateway = site.serve();
    let roomy = SI.replace("<si>", &format!("<si>{}", " ".repeat(5000)));
    assert_code(&gateway.submit("1", "", "", &bare("text/vnd.wap.si", roomy)), 1001);
    assert_eq!(gateway.final_state("1"), "delivered");
    assert_code(&gateway.submit("2", "", "", &bare("text/vnd.wap.si", "<si>")), 3006);
    assert_code(
        &gateway.submit("3", "", "", &bare("text/vnd.wap.si\r\nCache-Control: no-transform", SI)),
        1001,
    );
    let [compiled, verbatim] = &receiver.wait().ok().json()[..] else { panic!("two pushes came") };
    assert_eq!(
        [&compiled["content_type"], &compiled["application_id"]],
        ["application/vnd.wap.sic", "x-wap-application:mms.ua"]
    );
    assert_has(compiled["xml"].as_str().unwrap(), SI);
    site.assert_holds(verbatim["path"].as_str().unwrap(), SI);
}

#[test]
fn beside_another_bearer_a_push_comes_once_and_a_large_one_goes_by_that_alone() {
    let address = format!("127.0.0.1:{}", free_tcp_port());
    let mbms = format!("[mbms]\ngroup = \"{}\"\ninterface = \"127.0.0.1\"", group());
    let site = Site::with_centre(&format!("cbsp_listen = \"{address}\""), &mbms);
    site.write("small é.txt", "x");
    site.write("large", noise(1, 5000));
    let gateway = site.serve();
    let receiver =
        gateway.receiver("news", &format!("cbsp://{address}?connect --out out --json --count 3"));
    let small = gateway.put("small%20%C3%A9.txt", &[], "x").is(202).json();
    assert_eq!(
        gateway.ended(small["push_id"].as_str().unwrap())["cbs"]["controllers"][0]["name"],
        "bsc/127.0.0.1"
    );
    let large = gateway.status(&gateway.push("news large --wait"));
    assert_has(large["reason"].as_str().unwrap(), "cbs: the content is 5000 bytes");
    gateway
        .put("b?bearer=cbs&bearer_required=true", &[], noise(1, 5000))
        .refuses(413, "limit of cell broadcast");
    gateway.put("by-gsm?network=gsm&network_required=true", &[], "x").is(202);
    assert_eq!(receiver.wait().ok().json()[2]["bearer"], "cbs");
    assert_eq!(site.list("out"), ["by-gsm", "large", "small é.txt"]);
    gateway.put("b?bearer=cbs", &[], noise(1, 5000)).is(202);
}

#[test]
fn a_registration_names_the_message_id_and_nothing_can_be_confirmed() {
    let site = Site::with_centre(&format!("cbsp = \"127.0.0.1:{}\"", free_tcp_port()), "");
    let gateway = site.serve();
    let answer = gateway.ask("POST /channels/news", &[], "<RegistrationRequest/>").is(200).text();
    assert_eq!(
        [attribute(&answer, "Bearer"), attribute(&answer, "CellBroadcastMessageId")],
        ["CBS", "1001"]
    );
    site.run(RECEIVER, &format!("{}/channels/news --out out", gateway.url))
        .fails_with("add a cbsp:// source");
    assert_code(
        &gateway.submit("1", "", r#"delivery-method="confirmed""#, &entity("a", "x")),
        3007,
    );
}

#[test]
fn a_restarted_gateway_repeats_no_serial_number() {
    let (site, mut receiver) = with_receiver("", "", "--count 2");
    let gateway = site.serve();
    gateway.put("a", &[], "1").is(202);
    receiver.await_line("out/a");
    gateway.crash();
    let gateway = site.serve();
    gateway.put("a", &[], "2").is(202);
    receiver.wait().ok();
    site.assert_holds("out/a", "2");
}

#[test]
fn check_refuses_what_would_do_harm_and_warns_of_what_might() {
    let check = |centre: &str, change: (&str, &str)| {
        let site = Site::with_centre(centre, "#");
        site.write(
            "channels/news.toml",
            site.text("channels/news.toml").replace(change.0, change.1),
        );
        site.pushcast("check")
    };
    let centre = "cbsp = \"127.0.0.1:48049\"";
    for (change, cause) in [
        (("1001", "4096"), "news.toml:2: 4096 is for SIM data download"),
        (("1001", "6400"), "is for public warnings"),
        (("1001", "0xffff"), "is reserved"),
        (("\"bsc\"", "[\"bsc\", \"b\"]"), "news.toml:3: there is no centre \"b\""),
        (("#", "cells = [\"901-70-0001\", \"901-70-0001-0002\"]"), "either areas or cells"),
        (("#", "cells = []"), "this list is empty"),
        (("#", "count = 0"), "1-65535"),
        (("#", "dcs = 0x98"), "no coding of 8-bit data"),
    ] {
        check(centre, change).fails_with(cause);
    }
    check("ecbe = \"http://127.0.0.1:1\"", ("#", "cells = \"901-70-0001\""))
        .fails_with("whole network only");
    check("cbsp_listen = \"0.0.0.0:48049\"", ("#", ""))
        .fails_with("list their addresses in controllers");
    check("cbsp_listen = \"0.0.0.0:48049\"\ncontrollers = \"192.0.2.1\"", ("#", ""))
        .fails_with("add an [[account]]");
    check("", ("#", "")).fails_with("one of cbsp, cbsp_listen and ecbe");
    assert_has(&check(centre, ("1001", "919")).ok().stderr, "used for public alerts");
    assert_has(&check(centre, ("#", "period = \"1m\"")).ok().stderr, "set period_coding");
    assert_eq!(check(centre, ("1001", "6401")).ok().stderr, "");

    let site = Site::with_centre(centre, "");
    site.write("channels/other.toml", site.text("channels/news.toml"));
    site.pushcast("check").fails_with("message ID 1001 at bsc is taken by channels/news.toml:1");
}

#[tokio::test]
async fn the_library_takes_pages_from_a_modem() {
    let site = Site::new();
    let mut client = Client::new(ClientOptions::new(site.path("out"))).unwrap();
    let modem = client.modem();
    let page = |head: &str, content: &[u8]| {
        [unhex(head), unhex("06 05 04 0b84 23f0"), content.into(), vec![0x0d; 82]].concat()[..88]
            .to_vec()
    };
    let datagram = [unhex("01 06 03 83 8d d0"), vec![b'x'; 80]].concat();
    let (first, second) =
        (page("4010 03e9 95 12", &datagram[..75]), page("4010 03e9 95 22", &datagram[75..]));
    for unit in [
        &second,
        &page("4010 0032 0f 11", b""),
        &second[..3],
        &first,
        &first,
        &page("4020 03e9 95 12", b""),
    ] {
        modem.hear(unit).await;
    }
    client.stop();
    let Some(Event::Delivered(push)) = client.next().await else { panic!("a push came") };
    assert_eq!((push.path, push.size), (site.path("out/cbs-1001-4010.txt"), 80));
    let summary = client.finish().await.to_string();
    for line in [
        "broken pages: 1",
        "pages of text: 1",
        "pages that had come before: 1",
        "cbs-1001-4020: 1 of its 2 pages came",
    ] {
        assert_has(&summary, line);
    }
}
