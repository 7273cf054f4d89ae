//! Members that vanish from a session or a connection without a word.

use std::net::TcpListener;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::Site;
use crate::support::http::basic;
use crate::support::terminal::{Line, Ports};

/// Nearly what a bearer takes to find a terminal silent.
const SILENCE: Duration = Duration::from_secs(28);

/// The one member of `news` is `ann`, who has a phone and an IP address.
fn with_ann() -> (Site, Ports) {
    let account = "[[account]]\nname = \"ann\"\nsecret = \"s\"\nrole = \"client\"\naddresses = [\"+15550100\", \"127.0.0.2\"]\n\
        [[account]]\nname = \"op\"\nsecret = \"s\"\nrole = \"operator\"";
    let (site, ports) = Site::with_unicast(["", "", account]);
    let channel = "members = [\"WAPPUSH=ann/TYPE=USER\"]\n[unicast]\nbearers = [\"ota_http\", \"sms\"]\npatience = \"5s\"";
    site.write("channels/news.toml", channel);
    (site, ports)
}

fn login(account: &str) -> String {
    basic(account, "s")
}

#[test]
fn a_member_that_was_killed_in_its_session_gets_the_next_push_once_it_is_back() {
    let (site, ports) = Site::with_unicast([""; 3]);
    site.write("channels/news.toml", "[unicast]\nbearers = [\"wsp\"]\npatience = \"5s\"");
    let (gateway, line) = (site.serve(), format!("wsp://127.0.0.1:{} --out out", ports.push));
    let member = gateway.receiver("news", &line);
    gateway.push("news pushcast.toml --wait");
    member.signal(Signal::KILL);
    member.wait();

    let _member = gateway.receiver("news", &line);
    site.write("a", "second");
    let id = gateway.push("news a --delivery-method confirmed");
    sleep(SILENCE);
    assert_eq!(gateway.ended(&id)["state"], "delivered");
    site.assert_holds("out/a", "second");
}

#[test]
fn a_member_whose_connections_are_dead_gets_its_pushes_by_the_next_bearer() {
    let (site, ports) = with_ann();
    let mut phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone", ports.smsc));
    let gateway = site.serve();
    let [_earlier, mut line] = [(); 2].map(|()| {
        let mut line = Line::from("127.0.0.2", ports.http);
        line.answer("OPTIONS", &format!("501\nX-Wap-{}\nX-Wap-Push-Accept: */*", login("ann")));
        sleep(Duration::from_secs(1));
        line
    });

    for name in ["a", "b"] {
        let route = format!("PUT /api/v1/channels/news/files/{name}");
        gateway.ask(&route, &[&login("op")], "hello").is(202);
    }
    assert!(line.read().1.ends_with(b"hello"));
    sleep(SILENCE);
    phone.await_line("phone/a");
    phone.await_line("phone/b");
}

#[test]
fn a_member_that_takes_a_call_and_says_nothing_is_called_once_and_gets_an_sms() {
    let (site, ports) = with_ann();
    let calls = TcpListener::bind(("127.0.0.2", ports.call)).unwrap();
    let mut phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone", ports.smsc));
    let gateway = site.serve();
    gateway.ask("PUT /api/v1/channels/news/files/a", &[&login("op")], "hello").is(202);
    phone.await_line("phone/a");
    calls.set_nonblocking(true).unwrap();
    assert_eq!(calls.incoming().take_while(Result::is_ok).count(), 1);
}
