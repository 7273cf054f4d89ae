//! XML, MIME and SDP, and the documents that are made of them.

use super::*;
use crate::proto::mbms::directory::{Directory, is_announcement};
use crate::proto::mbms::metadata::{self, Fragment};
use crate::proto::mbms::procedures::Procedures;
use crate::proto::mbms::report::Report;
use crate::proto::mbms::schedule::Schedule;
use crate::proto::mbms::sdp as descriptions;
use crate::proto::mbms::usd::UserService;
use crate::proto::mime::{self as entities, Headers};
use crate::proto::multipart::{Base64, Piece, Splitter};
use crate::proto::pap::request::{Request, refuses_notification};
use crate::proto::pap::uaprof::Profile;
use crate::proto::pap::{Code, Dialect};
use crate::proto::push::grant::Grant;
use crate::proto::push::{envelope, registration as registrations, whitelist};
use crate::proto::text::decode_lossy;
use crate::proto::xml::{Node, Writer};

const SDP: &str = include_str!("../../usd/examples/news.sdp");
const BUNDLE: &str = include_str!("../../usd/examples/bundle.xml");
const PROCEDURES: &str = include_str!("../../usd/examples/procedures.xml");
const MULTIPART: &str = "x\r\n--b \r\nContent-Type: a/b;\r\n c=\"d\"\r\nContent-Transfer-Encoding: base64\r\n\r\naGk=\r\n--b\n\n--bx\n--b--\r\n";
const SCHEDULE: &str = "<scheduleDescription><serviceSchedule serviceId='s'><sessionSchedule><start>2027-01-01T00:00:00Z</start>\
    <stop>2027-01-01T01:00:00Z</stop><reoccurencePattern>monthly</reoccurencePattern><numberOfTimes>9</numberOfTimes><index>1</index>\
    <reoccurenceStopTime>2028-01-01T00:00:00Z</reoccurenceStopTime></sessionSchedule><sessionScheduleOverride index='2' cancelled='true'/>\
    </serviceSchedule><serviceSchedule serviceId='s'><fileSchedule><deliveryInfo start='2027-02-01T00:00:00' end='2027-02-02T00:00:00'/>\
    </fileSchedule></serviceSchedule></scheduleDescription>";
pub(super) const PROVISIONING: &str = "<wap-provisioningdoc version='1.0'><characteristic type='APPLICATION'><parm name='APPID' value='urn:oma:mo:oma-push:1.0'/>\
    <parm name='ADDR' value='192.0.2.1'/><parm name='TO-NAPID' value='n'/></characteristic><characteristic type='NAPDEF'>\
    <parm name='NAPID' value='n'/><parm name='NAP-ADDRESS' value='+1555'/></characteristic></wap-provisioningdoc>";

pub(super) const ALL: &[Target] = &[
    target!(
        xml,
        [
            "<?xml version='1.0'?><!DOCTYPE a [<!ENTITY e 'x'>]><a xmlns:p='u' p:b='&lt;' v='&#xe9;'><c/><!-- d -->&e;<![CDATA[<]]></a>"
        ]
    ),
    target!(
        headers,
        [
            "Content-Type: text/plain;\r\n charset=\"a;b\"\r\nContent-Disposition: attachment; filename=\"a%20b\"\nX-Wap-Content-URI: http://a/b?c\n\nbody"
        ]
    ),
    target!(multipart, [MULTIPART]),
    target!(
        sdp,
        [
            SDP,
            "c=IN IP6 ff1e::1/1\nt=4007923200 4007926800\na=source-filter:incl IN IP6 * ::1 ::2\nm=application 1/2 FLUTE/UDP 0"
        ]
    ),
    target!(announcement, || {
        vec![announcement_file().1, br#"<metadataEnvelope><item metadataURI="a" version="2" validUntil="2028-01-01T00:00:00Z"><metadataFragment>v=0</metadataFragment></item></metadataEnvelope>"#.into()]
    }),
    target!(bundle, [BUNDLE, include_str!("../../usd/examples/bcast-bundle.xml")]),
    target!(schedule, [SCHEDULE, SCHEDULE.replace("monthly", "daily")]),
    target!(procedures, [PROCEDURES]),
    target!(
        report,
        [
            "text/xml\n<receptionReport><receptionAcknowledgement><fileURI clientId='c' Content-MD5='AAAAAAAAAAAAAAAAAAAAAA=='>a</fileURI></receptionAcknowledgement></receptionReport>",
            "multipart/mixed; boundary=b\n--b\n\n<receptionReport><statisticalReport clientId='c'><fileURI receptionSuccess='false' receivedSymbolsForFailedBlocks='1 2' totalSymbolsForFailedBlocks='3 4'>a</fileURI><qoeMetrics numberOfLostObjects='1 2' numberOfReceivedObjects='3'/></statisticalReport></receptionReport>\n--b--",
        ]
    ),
    target!(
        registration,
        [
            include_str!("../../usd/examples/request.xml"),
            "<DeregistrationRequest ApplicationId='a'/>"
        ]
    ),
    target!(
        grant,
        [
            "a/b\n<RegistrationResponse xmlns:p='urn:x-pushcast:registration:1' p:ClientId='c' p:Lifetime='9'><ConnectionProfile Protocol='OTA-HTTP' ContactPoint='::1' Port='1' p:Session='flute://239.0.0.1:1'/></RegistrationResponse>",
            format!(
                "multipart/related; boundary=b\n--b\nContent-Type: application/vnd.oma.push\n\n<RegistrationResponse><ConnectionProfile MbmsUserServiceDescription='u'/>\
            <ConnectionProfile><Bcast-Access-Info>{SDP}</Bcast-Access-Info></ConnectionProfile></RegistrationResponse>\n--b\nContent-ID: <u>\n\n{}\n--b\nContent-Location: a.sdp\n\n{SDP}\n--b--",
                service().write()
            ),
        ]
    ),
    target!(
        pap,
        [
            "<!DOCTYPE pap PUBLIC '-//WAPFORUM//DTD PAP 2.1//EN' 'a' [<?wap-pap-ver supported-versions='2.*,1.0'?>]><pap><push-message push-id='1' replace-push-id='0' \
            replace-method='all' deliver-before-timestamp='2027-01-01T00:00:00Z' progress-notes-requested='true'><address address-value='a'/>\
            <quality-of-service priority='high' delivery-method='confirmed' bearer='SMS' bearer-required='true'/></push-message></pap>",
            "<pap><ccq-message query-id='1'><address address-value='a'/></ccq-message></pap>",
            "<pap><cancel-message push-id='1' code='2000'/></pap>",
        ]
    ),
    target!(
        uaprof,
        [
            "<r:RDF xmlns:r='r'><Description><component><Description r:ID='Push'><type r:resource='a#PushCharacteristics'/>\
        <Push-Accept><Bag><li>text/*</li></Bag></Push-Accept><Push-MsgSize>1400</Push-MsgSize></Description></component></Description></r:RDF>"
        ]
    ),
    target!(
        provisioning,
        [PROVISIONING, wap::compiled("text/vnd.wap.connectivity-xml", PROVISIONING)]
    ),
];

fn service() -> UserService {
    let [id, name, sdp, procedures, schedule] = ["s", "News", "a.sdp", "p", "t"].map(String::from);
    UserService {
        id,
        name,
        sdp,
        procedures: Some(procedures),
        schedule: Some(schedule),
        bcast: false,
    }
}

fn announcement_file() -> (String, Vec<u8>) {
    let texts = [("u", &*service().write()), ("a.sdp", SDP), ("p", PROCEDURES), ("t", SCHEDULE)];
    let fragments =
        texts.map(|(location, text)| Fragment::new(location.into(), "a/b", text.into()));
    metadata::file("e".into(), &fragments.each_ref())
}

fn xml(input: &[u8]) -> Option<()> {
    let read = |input: &[u8]| {
        Node::read(input).ok().map(|root| (root.get("v").map(String::from), root.text))
    };
    let write = |(value, text): &(Option<String>, String)| {
        let mut xml = Writer::new("a");
        xml.optional("v", value.as_ref()).text(text);
        xml.finish()
    };
    read(input).map(|value| settles(&value, write, read))
}

fn headers(input: &[u8]) -> Option<()> {
    let write = |headers: &Headers| {
        let mut out = Vec::new();
        headers.write(&mut out);
        out
    };
    let (headers, rest) = Headers::read_loosely(input).ok()?;
    assert!(input.ends_with(rest));
    envelope::stated_name(&headers);
    let read = |input: &[u8]| Some(Headers::read(input).ok()?.0);
    read(input).map(|headers| settles(&headers, write, read))
}

/// Both whole and as it arrives.
fn multipart(input: &[u8]) -> Option<()> {
    let [whole, pieces] = [usize::MAX, 1 + input.len() % 7].map(|step| {
        let (mut splitter, mut parts, mut chunks, mut ended) =
            (Splitter::new("b"), vec![Vec::new()], input.chunks(step), false);
        loop {
            match splitter.next(ended) {
                Some(Piece::Bytes(bytes)) => parts.last_mut()?.extend(bytes),
                Some(Piece::Boundary) => parts.push(Vec::new()),
                Some(Piece::Close) => return Some(parts.split_off(1)),
                None if ended => return None,
                None => ended = chunks.next().map(|chunk| splitter.feed(chunk)).is_none(),
            }
        }
    });
    assert_eq!(whole, pieces);
    let _ = Base64::default().decode(input, true);
    entities::read_multipart("multipart/mixed; boundary=b", input).ok().map(drop)
}

fn sdp(input: &[u8]) -> Option<()> {
    Schedule::of(descriptions::times(input)).next(time());
    descriptions::read(input).ok().map(|tunings| assert!(!tunings.is_empty()))
}

fn announcement(input: &[u8]) -> Option<()> {
    let mut directory = Directory::default();
    directory.take("file", "", input).ok()?;
    directory.next_change(time());
    directory.services(time()).0.iter().for_each(|service| _ = service.schedule.next(time()));
    is_announcement(input).then_some(())
}

fn bundle(input: &[u8]) -> Option<()> {
    for service in UserService::read_bundle(input).ok()? {
        is_xml(&service.write());
    }
    Some(())
}

fn schedule(input: &[u8]) -> Option<()> {
    let (schedule, mut after) = (Schedule::read(input, "s").ok()?, time());
    schedule.is_unbroken_from(after);
    for _ in 0..4 {
        let Some(window) = schedule.next(after) else { break };
        assert!(window.stop > after, "{window:?}");
        after = window.stop;
    }
    Some(())
}

fn procedures(input: &[u8]) -> Option<()> {
    let read = |input: &[u8]| Procedures::read(input).ok();
    let procedures = read(input)?;
    procedures.repair.as_ref().map(|repair| repair.back_off(1.0));
    settles(&procedures, Procedures::write, read);
    Some(())
}

fn report(input: &[u8]) -> Option<()> {
    let (content_type, body) = headed(input)?;
    for report in Report::read_all(content_type, body).ok()? {
        is_xml(&report.write(Some("s"), "t"));
    }
    Some(())
}

fn registration(input: &[u8]) -> Option<()> {
    let request = registrations::Request::read(input).ok()?;
    let again = registrations::Request::read(request.write().as_bytes());
    assert_eq!(again.map(|again| again.deregister), Ok(request.deregister));
    Some(())
}

fn grant(input: &[u8]) -> Option<()> {
    let (content_type, body) = headed(input)?;
    Grant::read(content_type, body, time()).ok().map(drop)
}

/// Whatever comes is answered in XML.
fn pap(input: &[u8]) -> Option<()> {
    let document = decode_lossy(input);
    let (dialect, mismatch) = Dialect::detect(&document);
    is_xml(&dialect.bad_message(&mismatch.unwrap_or(Code::BAD_REQUEST.because("")), &document));
    refuses_notification(input);
    Request::read(input).ok().map(drop)
}

fn uaprof(input: &[u8]) -> Option<()> {
    let profile = Profile::read(input).ok()?;
    profile.may_accept("text/plain");
    is_xml(&profile.write());
    Some(())
}

fn provisioning(input: &[u8]) -> Option<()> {
    whitelist::read(input).ok().map(|entries| assert!(!entries.is_empty()))
}
