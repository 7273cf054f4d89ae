//! Hosts in network namespaces of their own, on one bridge that leads nowhere else.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Process, Site, eventually};

/// Host `n` has `eth0` with 198.51.100.`n` and 2001:db8::`n`, and no default route.
pub struct Lan {
    prefix: String,
    hosts: usize,
    pub site: Site,
}

#[track_caller]
fn ip(line: &str) {
    Process::start(Command::new("ip").args(line.split_whitespace())).wait().ok();
}

impl Lan {
    pub fn new(hosts: usize) -> Self {
        let lan = Self::unconnected(hosts);
        let switch = lan.name(0);
        ip(&format!("-n {switch} link add bridge up type bridge mcast_snooping 0"));
        (1..=hosts).for_each(|n| lan.plug(n));
        lan.await_links();
        eventually("the bridge forwards", || {
            let ports = lan.host(0).run("bridge", "link").ok().stdout;
            (ports.matches("state forwarding").count() == hosts).then_some(())
        });
        lan
    }

    /// Two hosts on one veth pair, with no bridge to pay for.
    pub fn pair() -> Self {
        let lan = Self::unconnected(2);
        ip(&format!("-n {} link add eth0 type veth peer eth0 netns {}", lan.name(1), lan.name(2)));
        (1..=2).for_each(|n| lan.configure(n));
        lan.await_links();
        lan
    }

    fn unconnected(hosts: usize) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let prefix =
            format!("pushcast-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let lan = Self { prefix, hosts, site: Site::new() };
        (0..=hosts).for_each(|n| ip(&format!("netns add {}", lan.name(n))));
        lan
    }

    fn configure(&self, n: usize) {
        let host = self.name(n);
        ip(&format!("-n {host} address add 198.51.100.{n}/24 dev eth0"));
        ip(&format!("-n {host} address add 2001:db8::{n}/64 dev eth0 nodad"));
        ip(&format!("-n {host} link set lo up"));
        ip(&format!("-n {host} link set eth0 up"));
        // Otherwise a batch crosses as one packet, for captures and loss rules alike.
        self.host(n).run("ethtool", "-K eth0 tx-udp-segmentation off").ok();
    }

    fn await_links(&self) {
        let routed =
            |n| self.host(n).run("ip", "-6 route show table local").stdout.contains("ff00::/8");
        eventually("the links are up", || (1..=self.hosts).all(routed).then_some(()));
    }

    fn name(&self, n: usize) -> String {
        format!("{}-{n}", self.prefix)
    }

    pub fn host(&self, n: usize) -> Site {
        self.site.inside(&self.name(n))
    }

    /// Moves this thread, with those that it then starts, onto host `n`.
    pub fn enter(&self, n: usize) {
        let namespace = File::open(format!("/run/netns/{}", self.name(n))).unwrap();
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    /// Gives host `n` of a bridge its interface.
    pub fn plug(&self, n: usize) {
        let (switch, host) = (self.name(0), self.name(n));
        // The same each time, as a real card's is.
        let peer = format!("eth0 address 02:00:00:00:00:{n:02x} netns {host}");
        ip(&format!("-n {switch} link add port{n} up master bridge type veth peer {peer}"));
        self.configure(n);
    }

    /// Makes host `n` drop the arriving packets that an nftables expression matches.
    pub fn drop_at(&self, n: usize, matching: &str) {
        let rules = format!(
            "table inet loss {{\n chain in {{\n type filter hook prerouting priority 0\n {matching} counter drop\n }}\n}}\n"
        );
        self.site.write("loss.nft", rules);
        self.host(n).run("nft", "-f loss.nft").ok();
    }

    /// How many packets that rule has dropped.
    pub fn dropped_at(&self, n: usize) -> u64 {
        let rules = self.host(n).run("nft", "list ruleset").ok().stdout;
        rules.split_once("packets ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        for n in 0..=self.hosts {
            let _ = Command::new("ip").args(["netns", "delete", &self.name(n)]).status();
        }
    }
}
