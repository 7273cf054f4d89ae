//! Every kind of document that people write, in the forms in which their editors save it.

use crate::pap::assert_code;
use crate::support::controller::hex;
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::terminal::*;
use crate::support::*;

fn latin(text: &str) -> Vec<u8> {
    text.chars().map(|c| c as u8).collect()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// The same text, saved in each way. `declaration` is a first line that says that it is in Latin-1.
fn forms(text: &str, declaration: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        windows.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(&format!("\n{text}"), u16::to_be_bytes),
        text.replace('\n', "\r").into(),
        latin(&format!("{declaration}\n{text}")),
        format!("\n \n{} \n\n", text.replace('\n', " \t\n\n  ")).into(),
    ]
}

/// With `shouted`, which is the same document in other letters and with stray spaces.
fn xml_forms(text: &str, shouted: &str) -> Vec<Vec<u8>> {
    let mut all = forms(text, "<?xml version='1.0' encoding='ISO-8859-1'?>");
    all.push(shouted.into());
    all
}

#[test]
fn the_gateways_and_a_channels_files_say_the_same_in_every_form() {
    let gateway = "listen = \"127.0.0.1:8099\"\n[[account]]\nname = \"zoé\"\nsecret = \"s\"\nrole = \"client\"\n";
    let channel = "clients = [\"zoé\"]\n[flute]\ngroup = \"239.255.0.1:3400\"\nrate = \"2Mbit\"\nfec = \"raptor\"\ngzip = true\n";
    let site = Site::new();
    let check = || {
        let lines = site.pushcast("check").ok().stdout;
        lines.split_once(": ").unwrap().1.to_owned()
    };
    site.write("pushcast.toml", gateway);
    site.write("channels/news.toml", channel);
    let expected = check();
    assert_has(&expected, "at 2Mbit\n  raptor");
    for (name, text, shouted) in [
        (
            "pushcast.toml",
            gateway,
            "LISTEN = \" 127.0.0.1:8099\"\n[[Account]]\nName = \"zoé \"\nSecret = \"s\"\nRole = \"CLIENT\"",
        ),
        (
            "channels/news.toml",
            channel,
            "Clients = [\" zoé\"]\n[FLUTE]\nGroup = \"239.255.0.1:3400 \"\nRate = \"2 Mbps\"\nFEC = \"Raptor\"\nGZIP = True",
        ),
    ] {
        for form in forms(text, "# -*- coding: latin-1 -*-").into_iter().chain([shouted.into()]) {
            site.write(name, &form);
            assert_eq!(check(), expected, "{}", form.escape_ascii());
        }
    }
}

#[test]
fn a_secret_keeps_its_spaces_and_a_channels_name_its_case() {
    let (site, _core) = Site::with_core(
        "[MMS]\nSubscribers = [\"sip:a@b\"]\nBroadcasters.News = \"sip:a@b\"\n[[account]]\nname = \"a\"\nSecret = \" s \"\nrole = \"operator\"",
    );
    site.write_channel("News", "mbms", &group(), "");
    let gateway = site.serve();
    let ask =
        |secret| gateway.ask("GET /api/v1/pushes", &[&crate::http::basic("a", secret)], "").status;
    assert_eq!([ask(" s "), ask("s")], [200, 401]);
}

#[test]
fn what_cannot_be_read_for_certain_is_named_with_its_line() {
    let site = Site::new();
    for (line, message) in [
        (latin("interface = \"é\""), "3: this is not valid UTF-8; save the file as UTF-8"),
        ("rate\u{a0}= \"1Mbit\"".into(), "3: this line has a no-break space"),
        ("rate = “1Mbit”".into(), "3: this line has curly quotes"),
        ("```".into(), "3: this is a code fence"),
        ("TSI = 1\ntsi = 2".into(), "4: `tsi` is there in two spellings"),
        ("Rate = \"20m\"".into(), "3: \"20m\" could be bits or bytes"),
        ("rate = \"1,500 kbit\"".into(), "3: \"1,500 kbit\" has a comma"),
        ("gzip = Tru".into(), "3: "),
        ("DSCP = 64".into(), "3: dscp 64 does not fit"),
    ] {
        site.write(
            "channels/news.toml",
            [b"[MBMS]\ngroup = \"239.255.0.1:3400\"\n", &line[..]].concat(),
        );
        site.pushcast("check").fails_with(&format!("channels/news.toml:{message}"));
    }
}

#[test]
fn backups_among_the_channels_are_passed_over() {
    let site = Site::new();
    for name in ["news", "news-backup", "news.older", "news.old", "sport.old"] {
        site.write_channel(name, "mbms", &group(), "");
    }
    let copies = [
        "news - Kopie",
        "news (1)",
        "Copy of news",
        "news.bak",
        "news.OLD.2",
        "news_BACKUP_123",
        "news.sync-conflict-20270101",
        "news.~1~",
    ];
    let others =
        ["news.toml~", ".#news.toml", "#news.toml#", "~$news.toml", "news.toml.bak", "README.md"];
    for name in
        copies.map(|stem| format!("{stem}.toml")).into_iter().chain(others.map(String::from))
    {
        site.write(&format!("channels/{name}"), "not TOML");
    }
    site.write("channels/news.bak.toml", site.text("channels/news.toml"));
    let ended = site.pushcast("check").ok();
    assert_has(&ended.stdout, "channels: 5");
    assert_eq!(ended.stderr.matches("passed over, as a copy of news\n").count(), copies.len());
    assert_has(&ended.stderr, "news.old.toml: served as a channel of its own");

    // It would push each file a second time.
    site.write("drop/.keep", "");
    for name in ["news", "news.old"] {
        site.prepend(&format!("channels/{name}.toml"), "watch = \"../drop\"");
    }
    assert_has(&site.pushcast("check").ok().stderr, "news.old.toml: passed over");
}

#[test]
fn a_value_that_may_be_a_slip_is_named() {
    let site = Site::with_channel(&group(), "");
    for (line, warning) in [
        ("resend_window = \"6M\"", "minutes or months"),
        ("retention = 30", "pushcast.toml:1: a push is forgotten 30s after its end"),
        ("limits.push_size = \"500Mb\"", "bits or bytes"),
    ] {
        site.write("pushcast.toml", line);
        assert_has(&site.pushcast("check").ok().stderr, warning);
    }
    site.write("pushcast.toml", "netwpin = \"true\"");
    site.pushcast("check").fails_with("write it with no quotes");
    site.pushcast("check --config /dev/zero").fails_with("is it the wrong file?");
}

#[test]
fn a_request_may_have_a_mark_stray_spaces_and_any_case() {
    let gateway = Site::with_channel(&group(), "").serve();
    let push = gateway.put("a?priority=HIGH", &["Content-Type: text/plain ; charset = UTF-8"], "x");
    assert_eq!(push.is(202).json()["content_type"], "text/plain; charset=UTF-8");
    let terms = "\u{feff}{\"channel\": \"news\", \"start\": \"+1h\", \"stop\": \"+2h\"}";
    gateway.ask("POST /api/v1/sessions", &[], terms).is(201);
}

#[test]
fn a_receiver_tunes_from_an_sdp_file_or_an_announcement_in_every_form() {
    let (site, port) = (Site::new(), free_port());
    let sdp = format!(
        "v=0\ns=Météo\nt=0 0\na=flute-tsi:7\nm=application {port} FLUTE/UDP 0\nc=IN IP4 127.0.0.1\n"
    );
    let usd = "<bundleDescription>\n<userServiceDescription serviceId='é'>\n<deliveryMethod sessionDescriptionURI='é.sdp'/>\n</userServiceDescription>\n</bundleDescription>";
    let shouted = "<BUNDLEDESCRIPTION><UserServiceDescription><DeliveryMethod SessionDescriptionUri=' é.sdp '/></UserServiceDescription></BUNDLEDESCRIPTION>";
    let file = |head: &str, usd: &[u8], sdp: &[u8]| {
        let start = format!("Content-Type: multipart/related; boundary=b\n\n--b\n{head}\n");
        [start.as_bytes(), usd, "\n--b\nContent-Location: é.sdp\n\n".as_bytes(), sdp, b"\n--b--\n"]
            .concat()
    };
    let mut sdps = forms(&sdp, "a=charset:ISO-8859-1");
    sdps.push(sdp.to_uppercase().into());
    let mut all: Vec<_> =
        xml_forms(usd, shouted).iter().zip(&sdps).map(|(usd, sdp)| file("", usd, sdp)).collect();
    all.push(file("CONTENT-TYPE: text/xml; Charset=\"latin1\" \n", &latin(usd), sdp.as_bytes()));
    // Blank lines and indents mean something among MIME's headers.
    all.extend(forms(str::from_utf8(&all[0]).unwrap(), "").into_iter().take(6));
    for form in all.into_iter().chain(sdps) {
        site.write("saved", &form);
        let tuned = site.start(RECEIVER, "saved --out out").await_line("listening to ");
        assert!(tuned.starts_with(&format!("flute://127.0.0.1:{port}?tsi=7")), "{tuned}");
    }
}

#[test]
fn a_pap_document_means_the_same_in_every_form() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let document = |n: usize| {
        let text = format!(
            "<!DOCTYPE pap PUBLIC '-//WAPFORUM//DTD PAP 2.1//EN' 'pap.dtd'>\n<pap>\n<push-message push-id='é{n}'\ndeliver-after-timestamp='2099-12-24T17:00:00Z'>\n{}\n</push-message>\n</pap>\n",
            user("news")
        );
        let shouted = format!(
            "<!doctype pap public '-//WAPFORUM//DTD PAP 2.1//EN' 'pap.dtd'><PAP><Push-Message Push-ID=' é{n} ' Deliver-After-Timestamp='2099-12-24 18:00+01:00'><ADDRESS Address-Value=' wappush=news/type=user@ppg'/><Quality-of-Service Priority='MEDIUM'/></Push-Message></PAP>"
        );
        (xml_forms(&text, &shouted), latin(&text))
    };
    let body = |start: &str, control: &[u8]| {
        [start.as_bytes(), b"\r\n", control, b"\r\n--b\r\n", &entity("a", "x"), b"\r\n--b--"]
            .concat()
    };
    let count = document(0).0.len();
    let mut bodies: Vec<_> = (0..count).map(|n| body("--b\r\n", &document(n).0[n])).collect();
    bodies.push(body(
        "\u{feff}--b\r\nContent-Type: text/xml; charset=latin1\r\n",
        &document(count).1,
    ));
    for (n, body) in bodies.iter().enumerate() {
        let answer = gateway.ask("POST /pap", &[MULTIPART], body).text();
        assert_code(&answer, 1001);
        assert_has(&answer, "PAP 2.1//EN");
        assert_eq!(attribute(&answer, "push-id"), format!("é{n}"));
        let query = format!(r#"<statusquery-message push-id="é{n}"/>"#);
        eventually("it waited", || {
            gateway.query(&query).contains("until 2099-12-24T17:00:00Z").then_some(())
        });
    }

    let whole =
        utf16(&format!("\u{feff}{}", str::from_utf8(&bodies[0]).unwrap()), u16::to_le_bytes);
    assert_has(&gateway.ask("POST /pap", &[MULTIPART], whole).text(), "in UTF-16 as a whole");
    let answer =
        gateway.submit("x", r#"deliver-after-timestamp="03/04/2099 18:00""#, "", &entity("a", "x"));
    assert_code(&answer, 2000);
    assert_has(&answer, "could have the day or the month first");
}

#[test]
fn si_sl_and_provisioning_compile_to_the_same_bytes_from_every_form() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, radio) = (site.serve(), Radio::on("127.0.0.2", ports.push));
    for (kind, text, shouted) in [
        (
            "si",
            "<si>\n<indication href='http://a/' action='signal-high' si-expires='2099-12-24T17:00:00Z'>\nMétéo\n</indication>\n</si>",
            "<SI><Indication HREF=' http://a/ ' Action='Signal-High ' SI-Expires='2099-12-24 18:00+01:00'>Météo</Indication></SI>",
        ),
        (
            "sl",
            "<sl\nhref='http://a/é'\naction='cache'/>",
            "<SL Href='http://a/é ' ACTION='CACHE'/>",
        ),
        (
            "connectivity-xml",
            "<wap-provisioningdoc>\n<characteristic type='NAPDEF'>\n<parm name='NAME' value=' é'/>\n</characteristic>\n</wap-provisioningdoc>",
            "<WAP-ProvisioningDoc><Characteristic Type='napdef'><Parm Name='name ' Value=' é'/></Characteristic></WAP-ProvisioningDoc>",
        ),
    ] {
        let compiled = xml_forms(text, shouted).into_iter().map(|form| {
            let route = format!(
                "PUT /api/v1/files/a.{}?to=WAPPUSH=127.0.0.2/TYPE=IPv4&bearer=wsp",
                kind.to_uppercase()
            );
            let stated = format!("Content-Type: text/vnd.wap.{kind}");
            // SI and SL are known by their extensions.
            gateway
                .ask(&route, &Vec::from_iter((kind.len() > 2).then_some(&*stated)), form)
                .is(202);
            radio.hear()[2..].to_owned()
        });
        let compiled: Vec<_> = compiled.collect();
        assert!(
            compiled[0].contains(&hex("é".as_bytes())) && !compiled[0].contains(&hex(b"<")),
            "{}",
            compiled[0]
        );
        assert_eq!(compiled, vec![compiled[0].clone(); compiled.len()]);
    }
}

#[test]
fn a_registration_means_the_same_in_every_form() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let text = "<RegistrationRequest\nxmlns:x='urn:x-pushcast:registration:1'\nx:Name='Zoé'/>\n";
    let shouted = "<REGISTRATIONREQUEST xmlns:x='urn:x-pushcast:registration:1' x:name=' Zoé '/>";
    let all = xml_forms(text, shouted);
    all.iter().for_each(|form| drop(gateway.ask("POST /channels/news", &[], form).is(200)));
    let charset = "Content-Type: application/vnd.oma.push; charset=windows-1252";
    gateway.ask("POST /channels/news", &[charset], latin(text)).is(200);
    assert_eq!(
        gateway.get("/api/v1/channels/news/clients").text().matches("\"Zoé\"").count(),
        all.len() + 1
    );
}

#[test]
fn a_provisioning_document_names_the_same_gateway_in_every_form() {
    let site = Site::new();
    let text = "<wap-provisioningdoc>\n<characteristic type='APPLICATION'>\n<parm name='NAME' value='é'/>\n<parm name='APPID' value='urn:oma:mo:oma-push:1.0'/>\n<parm name='ADDR' value='127.0.0.2'/>\n</characteristic>\n</wap-provisioningdoc>";
    let shouted =
        text.to_uppercase().replace("APPLICATION", " application").replace("ADDR", "Addr ");
    let (trusted, stranger) = (Radio::on("127.0.0.2", 0), Radio::on("127.0.0.3", 0));
    for form in xml_forms(text, &shouted) {
        let port = free_port();
        site.write("trusted.xml", form);
        let receiver = site.receiver(&format!(
            "wsp://127.0.0.1:{port} --out out --count 1 --provisioning trusted.xml"
        ));
        stranger.say(port, "01 06 01 83 6e6f");
        trusted.say(port, "01 06 01 83 6f6b");
        site.assert_holds(receiver.wait().ok().stdout.trim(), "ok");
    }
}
