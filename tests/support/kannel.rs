//! Debian's Kannel as a push gateway. It takes WAP's UDP ports, so a host has room for one.

use super::{Process, Site};

pub struct Kannel([Process; 2]);

impl Kannel {
    /// PAP is at `/wappush` on `port`. `smsc` is the port of an SMS centre, if it is to have one.
    pub fn start(site: &Site, [admin, boxes, port]: [u16; 3], smsc: Option<u16>) -> Self {
        let centre = smsc.map(|port| {
            format!(
                "group = smsc\nsmsc = smpp\nsmsc-id = centre\nhost = 127.0.0.1\nport = {port}\ntransceiver-mode = true\n\
                 smsc-username = foo\nsmsc-password = bar\nsystem-type = VMA\n"
            )
        });
        let groups = [
            format!(
                "group = core\nadmin-port = {admin}\nadmin-password = bar\nwapbox-port = {boxes}\nwdp-interface-name = 127.0.0.1\n{}",
                if smsc.is_some() { "smsbox-port = 0\n" } else { "" }
            ),
            "group = wapbox\nbearerbox-host = 127.0.0.1\n".into(),
            format!(
                "group = ppg\nppg-url = /wappush\nppg-port = {port}\ntrusted-pi = true\nconcurrent-pushes = 1000\nglobal-sender = 1234\n"
            ),
            centre.map(|centre| format!("group = smsbox\n\n{centre}")).unwrap_or_default(),
        ];
        site.write("kannel.conf", groups.join("\n"));
        let start = |program, port: u16| {
            let process = site.start(program, "-v 3 kannel.conf");
            let is_open = || site.run("ss", &format!("-Hltn sport = {port}")).ok().stdout;
            super::eventually("Kannel listened", || (!is_open().is_empty()).then_some(()));
            process
        };
        Self([start("/usr/sbin/bearerbox", boxes), start("/usr/sbin/wapbox", port)])
    }
}
