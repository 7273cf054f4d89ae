//! The limits past which work waits or takes another way, and is not lost.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::{confined_receiver, limited};
use crate::pap::assert_code;
use crate::support::controller::hex;
use crate::support::initiator::*;
use crate::support::packets::*;
use crate::support::terminal::*;
use crate::support::*;

/// A server that answers only when it is told to.
struct Slow(TcpListener);

impl Slow {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn url(&self) -> String {
        format!("http://{}/", self.0.local_addr().unwrap())
    }

    fn request(&self) -> TcpStream {
        let (mut stream, _) = eventually("a request came", || self.0.accept().ok());
        assert!(stream.read(&mut [0; 8192]).unwrap() > 0);
        stream
    }

    /// No other request has come beside `first`, and one does once that is answered.
    #[track_caller]
    fn assert_in_turn(&self, mut first: TcpStream) {
        assert!(self.0.accept().is_err(), "two came at once");
        first.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\nx").unwrap();
        self.request();
    }
}

fn terminal(ip: &str, ports: &Ports) -> Line {
    let mut line = Line::from(ip, ports.http);
    line.answer(
        "OPTIONS",
        "501\nX-Wap-CPITag: AAAAAA==\nX-Wap-Push-Accept: */*\nX-Wap-Push-MaxMsgSize: 9999",
    );
    line
}

#[test]
fn a_slow_server_is_notified_in_turn_and_holds_up_no_other() {
    let site = Site::with_channel(&group(), "");
    let gateway = limited(&site, "notifications_per_origin = 1");
    let (slow, other) = (Slow::new(), Listener::on(0));
    for (id, url) in [("1", slow.url()), ("2", slow.url()), ("3", other.url())] {
        let notify = format!(r#"ppg-notify-requested-to="{url}""#);
        assert_code(&gateway.submit(id, &notify, "", &entity("a", id)), 1001);
    }
    let first = slow.request();
    assert_has(&other.answer(202, "").1, r#"push-id="3""#);
    slow.assert_in_turn(first);
}

#[test]
fn content_that_is_too_large_to_hold_goes_as_a_link() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let gateway = limited(&site, "whole_size = 5000");
    let mut line = terminal("127.0.0.2", &ports);
    for (len, is_linked) in [(5000, false), (5001, true)] {
        let route = "PUT /api/v1/files/a?to=WAPPUSH=127.0.0.2/TYPE=IPv4&delivery_method=confirmed";
        gateway.ask(route, &[], noise(1, len)).is(202);
        let (_, body) = line.answer("POST", "400");
        assert_eq!(String::from_utf8_lossy(&body).contains("pushcast-link:"), is_linked, "{len}");
    }
}

#[test]
fn members_are_tried_in_turn() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let members = ["WAPPUSH=127.0.0.2/TYPE=IPv4", "WAPPUSH=127.0.0.3/TYPE=IPv4"];
    let channel = format!("members = {members:?}\n[unicast]\nbearers = [\"ota_http\"]");
    site.write("channels/news.toml", channel);
    let gateway = limited(&site, "members_at_once = 1");
    let [mut first, mut second] = ["127.0.0.2", "127.0.0.3"].map(|ip| terminal(ip, &ports));
    gateway.put("a", &[], "for all").is(202);
    assert!(first.read().1.ends_with(b"for all"));

    let route = format!("PUT /api/v1/files/b?to={}&delivery_method=confirmed", members[1]);
    gateway.ask(&route, &[], "for one").is(202);
    assert!(second.answer("POST", "400").1.ends_with(b"for one"));
    first.write("HTTP/1.1 204 No Content\nX-Wap-Push-Status: 400", &[]);
    assert!(second.answer("POST", "400").1.ends_with(b"for all"));
}

#[test]
fn a_capture_that_is_longer_than_the_queue_loses_nothing() {
    let (site, bytes) = (Site::new(), noise(1, 20_000_000));
    site.write("a.pcap", pcap(unix_now(), &file(1, "a", &bytes)));
    confined_receiver(&site, "a.pcap --limit queued_size=1MiB").wait().ok();
    site.assert_holds("out/a", bytes);
}

#[test]
fn links_are_fetched_in_turn_and_hold_up_no_other_push() {
    let (site, port, slow) = (Site::new(), free_port(), Slow::new());
    let line = format!("wsp://127.0.0.1:{port} --json --limit fetches=1");
    let (mut receiver, radio) = (confined_receiver(&site, &line), Radio::on("127.0.0.1", 0));
    receiver.await_line("listening to ");
    for id in 1..=2 {
        let url = slow.url();
        let link = format!(r#"<si><indication href="{url}{id}" si-id="pushcast-link:{id}"/></si>"#);
        radio.say(port, &format!("0{id} 06 01 ad {}", hex(link.as_bytes())));
    }
    let first = slow.request();
    radio.say(port, "03 06 01 83 6869");
    receiver.await_line("text/plain");
    slow.assert_in_turn(first);
}
