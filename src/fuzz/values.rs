//! Single values, and the files that people write them in.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use super::*;
use crate::client::fuzz::{ledger, location, mms_parts, sip_source, source, whitelist_entry};
use crate::config::fuzz::{channel_file, gateway_file, name};
use crate::http::fuzz::{credentials, pap_request, session_terms};
use crate::proto::cbs::{Cell, Dcs, MessageId, Period};
use crate::proto::flute::{Fec, Redundancy, Tsi, Tuning};
use crate::proto::mbms::sdp::Tmgi;
use crate::proto::push::{ApplicationId, ChannelName, FileName};
use crate::proto::schedule::Zone;
use crate::proto::time::{XmlTime, parse_time};
use crate::proto::units::{Rate, parse_duration, parse_size};
use crate::proto::{mms, pap, sip, text as encodings};
use crate::store::fuzz::notifications;

pub(super) const ALL: &[Target] = &[
    target!(
        encoding,
        [
            "\u{feff}a\r\né\r",
            b"\xff\xfea\0\xe9\0",
            b"\0a\0\n",
            b"<?xml encoding='latin1'?>\xe9",
            b"# coding: shift_jis\n\x93\xfa"
        ]
    ),
    target!(
        quantity,
        ["20 Mbit/s", "1.5Gbps", "1h 30m", "500ms", "4GiB", "20%", "0x95", "70000", "raptorq"]
    ),
    target!(
        moment,
        [
            "2026-12-24 18:00+01:00",
            "2027-01-15T08:00:00.5Z",
            "+1.5h",
            "2026/12/24 6:00 GMT-8",
            "Europe/Paris",
            "-03:30",
            "+262142-12-31T23:59:59Z"
        ]
    ),
    target!(
        address,
        [
            "WAPPUSH=a.b%40c.org/x=y/TYPE=USER@ppg",
            "WAPPUSH=+1-555.0100/TYPE=PLMN@p",
            "WAPPUSH=2001:db8::1/TYPE=IPv6",
            "WAPPUSH=sip%3Aa%40b.org%3Bgr%3D1/TYPE=URI@p",
            "WAPPUSH=234-15-00a1-ffff/TYPE=PLMN-CGI",
            "sips:Alice@Example.org:5061;x=y",
            "tel:+1-555-0100",
            "Bob <bob@example.org>",
            "+15550100/TYPE=PLMN",
            "901-70-0017-002A",
            "flute://[ff15::1]:3400?tsi=1&source=::1",
            "urn:x-wap-application:wml.ua;app-encoding=2",
            "0x8001",
        ]
    ),
    target!(
        location,
        [
            "http://ppg.example/channels/news/a%20b/c.txt?v=1",
            "file:///../%2e%2e/C:\\a",
            "é/.pushcast/x"
        ]
    ),
    target!(
        channel_file,
        [
            include_str!("../../channels/updates.toml"),
            include_str!("../../channels/one-way.toml"),
            "Title = ' a '\nsessions_only = True\n[MBMS]\ngroup = '239.255.0.1:1'\nrate = '1 Mbps'\nfec = 'raptor'\nmtu = 300\nfdt_lifetime = '1h'\nrepair = 'byte-ranges'\ntmgi = 0x70\n[bcast]\ngroup = '[ff15::1]:2'",
        ]
    ),
    target!(
        gateway_file,
        [
            include_str!("../cli/pushcast.toml"),
            "database = 'postgres://a:b@c/d'\ncontent = 's3://e/f'\nretention = '30d'\n[s3]\nkey_id = 'g'\nsecret = 'h'\n[limits]\nfdt_size = '1MiB'\nuploads = 2\n[wsp]\n[[sms]]\nsmsc = 'i:1'\nsystem_id = 'j'\n[sip]\nproxy = '127.0.0.1:5070'\n[mms]\nsubscribers = ['sip:l@m']",
            "listen = '0.0.0.0:80'\npublic_url = 'https://a/b'\nallowed_hosts = ['c:1']\nwebhook_secret = 'd'\n[[account]]\nname = 'e'\nsecret_file = 'secret'\nrole = 'initiator'\nchannels = ['updates']\npushes_per_second = 5\n[announcement]\ngroup = '239.255.0.9:9'\ncarousel = '2s'\n[[cbs_centre]]\nname = 'f'\ncbsp = '127.0.0.1:48049'\n[ota_http]\nlisten = '127.0.0.1:4035'",
        ]
    ),
    target!(name, ["news - Kopie (2)", "news_BACKUP_12", "http://[::1]:80", "192.0.2.1"]),
    target!(
        sip_source,
        ["sips:alice@example.org;transport=tcp?proxy=[::1]:5060&gateway=tel:+1555&wait"]
    ),
    target!(
        source,
        [
            "cbsp://127.0.0.1:48049?connect&id=0x3e9&form=umts",
            "wsp://a:1?session=[::1]:2",
            "smpp://a",
            "ota-https://a?listen",
            "Announce://239.0.0.1:1?tsi=2",
            "http://a/channels/b/announcement"
        ]
    ),
    target!(whitelist_entry, ["https://[::1]:80/a", "192.0.2.0/24", "::1"]),
    target!(ledger, [b"\0\0\0\0\0\0\0\x01\0\0\x02"]),
    target!(
        notifications,
        [
            "30 [7,[{\"Hello\":{\"topics\":[\"é\"]}},\"Later\",\n0 \"Bye\",{\"HangUp\":{\"to\":1,\"call\":2}}]]",
            r#"0 [7,[{"Notice":{"topic":"a","body":[1.5,null]}},{"Answer":{"to":1,"call":2,"body":[{}]}}]]"#,
        ]
    ),
    target!(credentials, ["Basic b3BzOm9wcw=="]),
    target!(
        session_terms,
        [
            r#"{"start": "2027-01-15 08:00+01", "stop": "+1h", "recur": "daily", "recur_until": null, "time_zone": "Europe/Paris", "carousel": 1.5, "priority": "high"}"#
        ]
    ),
    target!(
        pap_request,
        [
            "--b\r\nContent-Type: application/xml; charset=latin1\r\n\r\n<pap/>\r\n--b\r\nContent-Type: a/b\r\nContent-Location: c\r\nX-Wap-Application-Id: 2\r\n\r\nd\r\n--b--",
            "\u{feff}--b\n<pap/>\n--b\nContent-Type: a/b\nContent-Transfer-Encoding: base64\nContent-MD5: SfaKXIST7CwL9ImCHCH8Ow==\n\naGk=\n--b--\n",
        ]
    ),
    target!(
        mms_parts,
        [b"\x8c\x84\x8d\x90\x84\xa3\x02\x06\x01\x83\x8ea/b\0x\x01\x01\x9ey", b"\x8c\x84\x84\x83hi"]
    ),
];

fn encoding(input: &[u8]) -> Option<()> {
    let decoded = encodings::decode(input).ok()?;
    assert_eq!(decoded, encodings::decode_lossy(input));
    assert_eq!(Ok(decoded), encodings::decode(&encodings::recode(input, "")));
    Some(())
}

/// Whether it is a `T`. If so, it is shown in a way that reads the same.
#[track_caller]
fn shown<T: FromStr + Display + Debug + PartialEq>(input: &str) -> bool {
    let read = |input: &[u8]| text(input)?.parse::<T>().ok();
    read(input.as_bytes()).inspect(|value| agrees(value, T::to_string, read)).is_some()
}

fn any(results: &[bool]) -> Option<()> {
    results.contains(&true).then_some(())
}

fn quantity(input: &[u8]) -> Option<()> {
    let input = text(input)?;
    any(&[
        shown::<Rate>(input),
        shown::<Redundancy>(input),
        shown::<Tsi>(input),
        shown::<Fec>(input),
        shown::<MessageId>(input),
        parse_duration(input).is_ok(),
        parse_size(input).is_ok(),
        input.parse::<Period>().is_ok(),
        input.parse::<Dcs>().is_ok(),
        input.parse::<Tmgi>().is_ok(),
    ])
}

fn moment(input: &[u8]) -> Option<()> {
    let read = |input: &[u8]| text(input)?.parse().ok().map(|XmlTime(time)| time);
    let stated = read(input).inspect(|time| agrees(time, |&time| XmlTime(time).to_string(), read));
    any(&[
        stated.is_some(),
        parse_time(text(input)?, time()).is_ok(),
        text(input)?.parse::<Zone>().is_ok(),
    ])
}

fn address(input: &[u8]) -> Option<()> {
    let input = text(input)?;
    any(&[
        shown::<pap::Address>(input),
        shown::<sip::Aor>(input),
        shown::<mms::Party>(input),
        shown::<Cell>(input),
        shown::<Tuning>(input),
        shown::<ApplicationId>(input),
        shown::<ChannelName>(input),
        shown::<FileName>(input),
    ])
}
