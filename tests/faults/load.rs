//! Ten times as much as the gateway is set to take. `tools/bench` measures what that costs.

use std::thread;

use crate::rig::{ON_LOOPBACK, Rig, Setting};
use crate::support::api::{self, Reply};
use crate::support::{assert_has, eventually};

const LIMIT: usize = 20;

fn put(name: &str) -> Reply {
    api::ask(&format!("PUT /api/v1/channels/news/files/{name}"), "", name.as_bytes())
}

#[track_caller]
fn assert_refused(reply: &Reply, limit: &str) {
    assert_has(reply.json(503)["detail"].as_str().unwrap(), limit);
    assert_has(&reply.head, "retry-after: ");
}

#[test]
fn a_full_queue_refuses_the_rest_and_all_that_it_took_goes_out() {
    let rig = Rig::new(&format!("limits.pending_pushes = {LIMIT}"));
    rig.channel("news", 1, "eth0", "");
    let _gateway = rig.gateway(Setting::Plain);
    let _receiver = rig.receiver(1, Setting::Plain, &format!("{ON_LOOPBACK}/news"), "out");
    rig.ip(1, "link set eth0 down");
    let initiator = |index: usize| {
        let names = (0..LIMIT).map(move |number| format!("{index}-{number}"));
        thread::spawn(move || names.map(|name| (put(&name), name)).collect::<Vec<_>>())
    };
    let replies = Vec::from_iter((0..10).map(initiator))
        .into_iter()
        .flat_map(|thread| thread.join().unwrap());
    let (taken, refused): (Vec<_>, Vec<_>) = replies.partition(|(reply, _)| reply.status == 202);
    // Those that were already being uploaded may pass the limit.
    assert!((LIMIT..LIMIT + 10).contains(&taken.len()), "{}", taken.len());
    refused.iter().for_each(|(reply, _)| assert_refused(reply, "limits.pending_pushes"));

    rig.ip(1, "link set eth0 up");
    taken.iter().for_each(|(_, name)| rig.await_file(&format!("out/{name}"), name.as_bytes()));
    assert_eq!(rig.list("out").len(), taken.len());
    eventually("it took pushes again", || (put("more").status == 202).then_some(()));
}

#[test]
fn uploads_past_the_limit_are_refused_at_once_and_the_rest_is_still_served() {
    let rig = Rig::new(&format!("limits.uploads = {LIMIT}"));
    rig.channel("news", 1, "127.0.0.1", "");
    let _gateway = rig.gateway(Setting::Plain);
    let begin =
        |index| api::begin(&format!("PUT /api/v1/channels/news/files/slow{index}"), "", 1).unwrap();
    let slow: Vec<_> = (0..LIMIT).map(begin).collect();
    eventually("all had begun", || (rig.list("data/content").len() == LIMIT).then_some(()));
    (0..9 * LIMIT).for_each(|_| assert_refused(&put("more"), "limits.uploads"));
    assert_eq!(api::ask("GET /readyz", "", b"").status, 200);

    slow.into_iter().for_each(|stream| drop(api::finish(stream, b"x").unwrap().json(202)));
    put("more").json(202);
}
