//! The limits on terminals and controllers.

use std::io::Read;
use std::net::TcpListener;

use super::{assert_names, confined, limited};
use crate::support::terminal::*;
use crate::support::*;

const REGISTERED: &str = "501\nX-Wap-Push-Accept: */*";

fn push(gateway: &Gateway, ip: &str, method: &str) -> String {
    let route = format!("PUT /api/v1/files/a?to=WAPPUSH={ip}/TYPE=IPv4&delivery_method={method}");
    gateway.ask(&route, &[], "x").is(202).json()["pushes"][0]["push_id"].as_str().unwrap().into()
}

#[test]
fn what_a_terminal_says_is_held_to_its_size() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let mut gateway = confined(&site);
    Radio::on("127.0.0.2", 0).say(ports.wsp, &"0e".repeat(5000));
    let mut wordy = Line::from("127.0.0.2", ports.http);
    wordy.answer("OPTIONS", &format!("501\nA: {}", "x".repeat(100_000)));

    let mut line = Line::from("127.0.0.3", ports.http);
    line.answer("OPTIONS", &format!("{REGISTERED}{}", ", a/b".repeat(1000)));
    assert_names(&mut gateway.process, ["terminal_datagram", "terminal_head", "terminal_list"]);
    let id = push(&gateway, "127.0.0.3", "confirmed-with-response");
    line.read();
    line.write("HTTP/1.1 200 OK\nX-Wap-Push-Status: 400", &[0; 70_000]);
    assert_has(gateway.ended(&id)["reason"].as_str().unwrap(), "limits.response_size");
}

#[test]
fn terminals_past_their_number_are_turned_away_and_the_first_is_still_served() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let mut gateway = limited(&site, "terminals = 1");
    let mut first = Line::from("127.0.0.2", ports.http);
    first.answer("OPTIONS", REGISTERED);
    assert_eq!(Line::from("127.0.0.3", ports.http).0.read(&mut [0]).unwrap(), 0);
    assert_names(&mut gateway.process, ["terminals"]);
    let id = push(&gateway, "127.0.0.2", "confirmed");
    first.answer("POST", "401");
    assert_eq!(gateway.ended(&id)["state"], "delivered");
}

#[test]
fn only_so_many_terminals_may_be_half_there() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let mut gateway =
        limited(&site, "registering_terminals = 1\nhalf_open_sessions = 1\ncalls = 1");
    let _silent = ["127.0.0.2", "127.0.0.3"].map(|ip| {
        let (radio, called) = (Radio::on(ip, 0), TcpListener::bind((ip, ports.call)).unwrap());
        radio.say(ports.wsp, "0e 0001 12 01 10 03 00 0282e0");
        push(&gateway, ip, "confirmed-with-response");
        (radio, called, Line::from("127.0.0.4", ports.http))
    });
    assert_names(&mut gateway.process, ["registering_terminals", "half_open_sessions", "calls"]);
}

#[test]
fn controllers_past_their_number_are_turned_away() {
    let port = free_port();
    let site = Site::with_centre(&format!("cbsp_listen = \"127.0.0.1:{port}\""), "");
    let mut gateway = limited(&site, "controllers = 1");
    let [_first, mut second] = ["127.0.0.2", "127.0.0.3"].map(|ip| Line::from(ip, port));
    assert_eq!(second.0.read(&mut [0]).unwrap(), 0);
    assert_names(&mut gateway.process, ["controllers"]);
}
