//! A channel's watched folder.

use std::fs::File;
use std::io::Write;

use crate::support::*;

fn site(group: &str) -> Site {
    let site = Site::with_channel(group, "");
    site.prepend("channels/news.toml", "watch = \"../outbox\"");
    site
}

#[test]
fn a_file_is_pushed_once_it_is_completely_written_and_only_once() {
    let group = group();
    let (site, bytes) = (site(&group), noise(1, 100_000));
    site.write("outbox/before", "1");
    let mut slow = File::create(site.path("outbox/slow")).unwrap();
    slow.write_all(&bytes[..500]).unwrap();
    ["outbox/.hidden", "outbox/a.part", "outbox/~$a.docx", "secret"]
        .iter()
        .for_each(|name| site.write(name, "no"));
    std::os::unix::fs::symlink(site.path("secret"), site.path("outbox/link")).unwrap();
    let (mut receiver, gateway) = (site.listen(&group, ""), site.serve());
    receiver.await_line("out/before");

    // This one settles while the slow writer still pauses.
    site.write("outbox/new/deep/file", "2");
    receiver.await_line("out/new/deep/file");
    slow.write_all(&bytes[500..]).unwrap();
    drop(slow);
    std::fs::rename(site.path("outbox/a.part"), site.path("outbox/a")).unwrap();
    receiver.await_nth(4, "out/");
    site.assert_holds("out/slow", &bytes);

    eventually("all had ended", || site.list("data/content").is_empty().then_some(()));
    gateway.process.stop().ok();
    site.write("outbox/before", "changed");
    let gateway = site.serve();
    receiver.await_nth(5, "out/");
    let pushes = gateway.get("/api/v1/pushes").json();
    let mut names: Vec<_> = pushes["pushes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|push| push["name"].as_str().unwrap())
        .collect();
    names.sort_unstable();
    assert_eq!(names, ["a", "before", "before", "new/deep/file", "slow"]);
}

#[test]
fn a_file_that_cannot_be_pushed_is_named_and_holds_up_no_other() {
    let site = site(&group());
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\nlimits.push_size = 10");
    site.write("outbox/a-large", [0; 11]);
    site.write("outbox/b-small", "x");
    let mut gateway = site.serve();
    assert_has(&gateway.process.await_line("a-large in its folder is not pushed"), "push_size");
    assert_has(&gateway.process.await_line("accepted"), "b-small");
}

#[test]
fn the_gateways_own_files_cannot_be_watched() {
    for folder in [".", "..", "../data/content"] {
        let site = Site::with_channel(&group(), "");
        site.write("data/content/x", "");
        site.prepend("channels/news.toml", &format!("watch = {folder:?}"));
        site.pushcast("check")
            .fails_with("news.toml:1: this would broadcast the gateway's own files");
    }
}
