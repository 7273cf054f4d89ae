//! Push Service Registration (Push OTA 2.3 §10.1.1 and §10.1.2).

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use crate::http::Answer;
use crate::support::packets::attribute;
use crate::support::*;

fn post(gateway: &Gateway, headers: &[&str], operation: &str) -> Answer {
    let namespaces =
        r#"xmlns="urn:oma:xml:push:registration:1.0" xmlns:x="urn:x-pushcast:registration:1""#;
    let body = format!(
        "<RegistrationOperationRequest {namespaces}><{operation}/></RegistrationOperationRequest>"
    );
    gateway.ask("POST /channels/news", headers, body)
}

fn identity(answer: &Answer) -> (String, String) {
    (attribute(&answer.text(), "pc:ClientId"), attribute(&answer.text(), "pc:Secret"))
}

fn showing((id, secret): &(String, String)) -> String {
    format!(r#"x:ClientId="{id}" x:Secret="{secret}""#)
}

#[test]
fn an_mbms_channel_answers_with_a_multipart_of_response_usd_and_sdp() {
    let group = group();
    let gateway = Site::with_channel(&group, "tsi = 9\ntmgi = 0x70A88632F451").serve();
    let answer = post(&gateway, &[], "RegistrationRequest").is(200);
    assert_has(
        &answer.head,
        r#"content-type: multipart/related; type="application/vnd.oma.push"; boundary="#,
    );
    let text = answer.text();
    let [_, response, usd, sdp, schedule, envelope, "--\r\n"] =
        text.split("--pushcast-part").collect::<Vec<_>>()[..]
    else {
        panic!("{text}");
    };
    let (address, port) = group.split_once(':').unwrap();
    assert_has(response, "Content-Type: application/vnd.oma.push\r\n");
    assert_has(
        response,
        &format!(r#"<ConnectionProfile Protocol="OTA-PTM" Bearer="MBMS" Port="{port}""#),
    );
    assert_eq!(attribute(response, "pc:Lifetime"), "3600");
    assert_has(
        usd,
        &format!("Content-ID: <{}>", attribute(response, "MbmsUserServiceDescription")),
    );
    assert_has(sdp, &format!("Content-Location: {}\r\n", attribute(usd, "sessionDescriptionURI")));
    assert_has(schedule, "<sessionSchedule>");
    assert_has(envelope, &gateway.get("/channels/news/envelope").is(200).text());
    for line in [
        "a=flute-tsi:9",
        "a=mbms-mode:broadcast 123869108302929 0",
        &format!("c=IN IP4 {address}/1"),
    ] {
        assert_has(sdp, line);
    }
    assert_has(usd, &gateway.get("/channels/news/usd").is(200).text());
    assert_has(sdp, &gateway.get("/channels/news/sdp").is(200).text());
}

#[test]
fn a_channel_with_no_usd_answers_with_the_response_alone() {
    let (site, group) = (Site::with_channel(&group(), ""), group());
    site.write_channel("news", "flute", &group, "");
    let gateway = site.serve();
    let answer = post(&gateway, &[], "RegistrationRequest").is(200);
    assert_has(&answer.head, "content-type: application/vnd.oma.push\r\n");
    assert_eq!(
        attribute(&answer.text(), "pc:Session"),
        format!("flute://{group}?tsi=1&amp;source=127.0.0.1")
    );
    let sdp = attribute(&answer.text(), "ContactPoint");
    assert_has(&gateway.get(sdp.strip_prefix(&gateway.url).unwrap()).is(200).text(), "FLUTE/UDP");
    gateway.get("/channels/news/adpd").is(404);
}

#[test]
fn the_answer_is_compressed_as_accept_encoding_asks() {
    let gateway = Site::with_channel(&group(), "").serve();
    for (asked, given) in
        [("gzip", "gzip"), ("deflate", "deflate"), ("gzip;q=0, deflate", "deflate"), ("br", "")]
    {
        let answer =
            post(&gateway, &[&format!("Accept-Encoding: {asked}")], "RegistrationRequest").is(200);
        let mut reader: Box<dyn Read> = match given {
            "gzip" => Box::new(flate2::read::GzDecoder::new(&answer.body[..])),
            "deflate" => Box::new(flate2::read::ZlibDecoder::new(&answer.body[..])),
            _ => Box::new(&answer.body[..]),
        };
        assert_has(&std::io::read_to_string(&mut reader).unwrap(), "<RegistrationResponse");
        assert_eq!(answer.head.contains(&format!("content-encoding: {given}")), !given.is_empty());
    }
}

#[test]
fn the_channel_uri_names_the_gateway_the_channel_and_the_application() {
    let site = Site::with_channel(&group(), "");
    site.write(
        "channels/news.toml",
        format!(
            "application_id = \"x-wap-application:wml.ua\"\n{}",
            site.text("channels/news.toml")
        ),
    );
    let mut gateway = site.serve();
    let register = |id: &str| {
        gateway.ask(&format!("POST /channels/news?push-app-id={id}"), &[], "<RegistrationRequest/>")
    };
    for id in ["x-wap-application:wml.ua", "urn:x-wap-application:wml.ua", "0x02", "0x00"] {
        register(id).is(200);
    }
    register("0x04").refuses(404, "this channel is for x-wap-application:wml.ua");

    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\npublic_url = \"http://ppg.example/\"");
    gateway.reload();
    let uri = "http://ppg.example/channels/news?push-app-id=x-wap-application:wml.ua";
    assert_eq!(gateway.get("/api/v1/channels/news").json()["uri"], uri);
}

#[test]
fn only_the_secret_renews_or_ends_a_registration() {
    let gateway = Site::with_channel(&group(), "").serve();
    let client =
        identity(&post(&gateway, &[], r#"RegistrationRequest x:Name="&lt;b>" Accept="text/*""#));
    assert_eq!(
        identity(&post(&gateway, &[], &format!("RegistrationRequest {}", showing(&client)))),
        client
    );
    let forged = showing(&(client.0.clone(), "guess".into()));
    post(&gateway, &[], &format!("RegistrationRequest {forged}")).refuses(403, "secret");
    post(&gateway, &[], &format!("DeregistrationRequest {forged}")).is(403);
    post(&gateway, &[], &format!(r#"DeregistrationRequest x:ClientId="{}""#, client.0)).is(403);
    post(&gateway, &[], "DeregistrationRequest").is(200);
    let members = gateway.members("news");
    assert_eq!(members.len(), 1);
    assert_eq!(
        [&members[0]["client_id"], &members[0]["name"], &members[0]["address"]],
        [&client.0, "<b>", "127.0.0.1"]
    );

    post(&gateway, &[], &format!("DeregistrationRequest {}", showing(&client))).is(200);
    assert_eq!(gateway.members("news").len(), 0);
    let claimed = showing(&("chosen-by-me".into(), "x".into()));
    assert_ne!(
        identity(&post(&gateway, &[], &format!("RegistrationRequest {claimed}"))).0,
        "chosen-by-me"
    );
}

#[test]
fn another_makers_client_deregisters_with_no_secret() {
    let gateway = Site::with_channel(&group(), "").serve();
    for agent in ["User-Agent: acme-one/1", "User-Agent: acme-two/1"] {
        post(
            &gateway,
            &[agent, "X-Wap-Profile: \"http://acme.example/p.rdf\""],
            "RegistrationRequest",
        )
        .is(200);
    }
    post(&gateway, &["User-Agent: acme-one/1"], "DeregistrationRequest").is(200);
    let left: Vec<_> = gateway
        .members("news")
        .iter()
        .map(|m| [m["user_agent"].clone(), m["profile"].clone()])
        .collect();
    assert_eq!(left, [["acme-two/1", "http://acme.example/p.rdf"]]);
}

#[test]
fn a_registration_expires_unless_it_is_renewed() {
    let site = Site::with_channel(&group(), "");
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\nregistration_lifetime = \"3s\"");
    let gateway = site.serve();
    let _receiver = gateway.receiver("news", "--out out --name renewing");
    let renewing = gateway.members("news").remove(0);
    let silent = identity(&post(&gateway, &[], "RegistrationRequest"));
    let left =
        eventually("one expired", || Some(gateway.members("news")).filter(|all| all.len() == 1));
    assert_eq!(left[0]["client_id"], renewing["client_id"]);
    assert_ne!(
        identity(&post(&gateway, &[], &format!("RegistrationRequest {}", showing(&silent)))),
        silent
    );
}

#[test]
fn our_receiver_is_one_client_across_channels_and_restarts() {
    let site = Site::with_channel(&group(), "");
    site.write_channel("sport", "flute", &group(), "");
    let gateway = site.serve();
    gateway.receiver("news", "--out out").stop().ok();
    let id = gateway.members("news")[0]["client_id"].clone();
    let mut again =
        gateway.receiver("news", &format!("{}/channels/sport --out out --deregister", gateway.url));
    again.await_nth(2, "listening to");
    for channel in ["news", "sport"] {
        assert_eq!(
            gateway.members(channel).iter().map(|m| &m["client_id"]).collect::<Vec<_>>(),
            [&id]
        );
    }
    again.stop().ok();
    assert_eq!(gateway.members("news").len() + gateway.members("sport").len(), 0);
}

#[test]
fn what_is_no_registration_gets_an_http_error_with_the_cause() {
    let site = Site::with_channel(&group(), "");
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\nlimits.clients = 1");
    let gateway = site.serve();
    let entity =
        r#"<!DOCTYPE a [<!ENTITY e SYSTEM "entity.txt">]><RegistrationRequest Accept="&e;"/>"#;
    for body in ["", "hello", "<a/>", "<RegistrationRequest", entity] {
        gateway.ask("POST /channels/news", &[], body).refuses(400, "this is not a registration");
    }
    gateway.ask("POST /channels/news", &[], " ".repeat(100_000)).refuses(413, "at most");
    site.run(RECEIVER, &format!("{}/channels/nwes --out out", gateway.url))
        .fails_with("there is no channel \"nwes\"");
    post(&gateway, &[], "RegistrationRequest").is(200);
    post(&gateway, &[], "RegistrationRequest").refuses(503, "limits.clients");
}

/// No other maker's gateway is to be had, so this one is a stand-in written from §10.1.2.
#[test]
fn our_receiver_sends_what_the_specification_lists_and_tunes_from_a_plain_answer() {
    let (listener, group, site) = (TcpListener::bind("127.0.0.1:0").unwrap(), group(), Site::new());
    let uri = format!("http://{}/foo?push-app-id=0x04", listener.local_addr().unwrap());
    let mut receiver = site.start(
        RECEIVER,
        &format!(
            "{uri} --out out --count 1 --json --deregister --profile http://acme.example/p.rdf"
        ),
    );
    let (address, port) = group.split_once(':').unwrap();
    let answer = format!(
        "HTTP/1.0 200 OK\r\nContent-Type: multipart/related; type=application/vnd.oma.push; boundary=b\r\n\r\n\
         --b\r\nContent-Type: application/vnd.oma.push\r\n\r\n<RegistrationResponse>\
         <ConnectionProfile Protocol='OTA-SIP'/><ConnectionProfile MbmsUserServiceDescription='cid:u'/>\
         </RegistrationResponse>\r\n--b\r\nContent-ID: <u>\r\n\r\n<bundleDescription><userServiceDescription>\
         <deliveryMethod sessionDescriptionURI='s'/></userServiceDescription></bundleDescription>\r\n\
         --b\r\nContent-Location: s\r\n\r\nv=0\r\na=source-filter: incl IN IP4 * 127.0.0.1\r\na=flute-tsi:1\r\n\
         m=application {port} FLUTE/UDP 0\r\nc=IN IP4 {address}/1\r\n--b--\r\n"
    );
    let expect = |operation: &str| {
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        let mut request = String::new();
        while !request.contains("</RegistrationOperationRequest>") {
            assert_ne!(stream.read_line(&mut request).unwrap(), 0, "{request}");
        }
        stream.get_mut().write_all(answer.as_bytes()).unwrap();
        for wanted in [
            "POST /foo?push-app-id=0x04 ",
            &format!("user-agent: linux-{}/1 pushcast/", std::env::consts::ARCH),
            "accept: application/vnd.oma.push, multipart/related\r\n",
            "x-wap-profile: \"http://acme.example/p.rdf\"\r\n",
            "accept-encoding: gzip,deflate\r\n",
            "content-type: application/vnd.oma.push\r\n",
            &format!(r#"<{operation} PushApplicationId="x-wap-application:mms.ua""#),
        ] {
            assert_has(&request, wanted);
        }
    };
    expect("RegistrationRequest");
    receiver.await_line("listening to");
    site.write("a", "hi");
    site.send(&group, "a").ok();
    expect("DeregistrationRequest");
    assert_eq!(receiver.wait().ok().json()[0]["application_id"], "x-wap-application:mms.ua");
}

/// With `UPDATE_EXAMPLES=1` it writes them first. The interop suite holds them to the schemas.
#[test]
fn the_examples_in_usd_are_what_the_gateway_answers() {
    let site = Site::new();
    site.write(
        "pushcast.toml",
        "listen = \"127.0.0.1:0\"\npublic_url = \"http://push.example.org\"",
    );
    let others = r#"repair = true
        reports = true
        [bcast]
        group = "232.0.0.6:3400"
        interface = "127.0.0.1"
        [flute]
        group = "232.0.0.7:3400"
        interface = "127.0.0.1""#;
    site.write("channels/news.toml", [include_str!("../../channels/news.toml"), others].concat());
    let gateway = site.serve();
    let answer = post(&gateway, &[], "RegistrationRequest");
    let (id, secret) = identity(&answer);
    let text = answer.text().replace(&id, "CLIENT").replace(&secret, "SECRET");
    let bodies = text.split("\r\n--pushcast-part").filter_map(|part| part.split_once("\r\n\r\n"));
    let bodies: Vec<_> = bodies.map(|(_, body)| body).collect();
    assert_eq!(bodies.len(), 10);
    let names = ["response.xml", "bundle.xml", "news.sdp", "procedures.xml", "bcast-bundle.xml"];
    for (name, body) in names.into_iter().zip(&bodies).chain([("envelope.xml", &bodies[9])]) {
        let path = format!("{}/usd/examples/{name}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("UPDATE_EXAMPLES").is_some() {
            std::fs::write(&path, body).unwrap();
        }
        assert_eq!(std::fs::read_to_string(path).unwrap(), *body);
    }
}
