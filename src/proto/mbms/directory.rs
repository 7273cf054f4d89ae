//! What a receiver has learnt from announcements, and the services that follow from it.
//!
//! Documents are told by what they hold, since makers disagree on media types.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Read;

use super::metadata::{self, Item};
use super::procedures::Procedures;
use super::schedule::{ALWAYS, Schedule};
use super::sdp;
use super::usd::UserService;
use crate::proto::flute::Tuning;
use crate::proto::limits;
use crate::proto::mime::{self, Headers, Part};
use crate::proto::schedule::Window;
use crate::proto::text;
use crate::proto::time::Time;
use crate::proto::xml::Node;

const ENVELOPE: &str = "metadataEnvelope";

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct AnnouncementError(String);

fn error(cause: impl std::fmt::Display) -> AnnouncementError {
    AnnouncementError(cause.to_string())
}

/// One session to listen to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Service {
    pub(crate) id: Option<String>,
    pub(crate) tuning: Tuning,
    pub(crate) schedule: Schedule,
    pub(crate) procedures: Procedures,
    pub(crate) bcast: bool,
}

impl From<Tuning> for Service {
    fn from(tuning: Tuning) -> Self {
        let (schedule, procedures) = (Schedule::of([ALWAYS]), Procedures::default());
        Self { id: None, tuning, schedule, procedures, bcast: false }
    }
}

struct Entry {
    /// The file that brought it. That file's next version replaces all that it brought.
    file: String,
    version: u64,
    valid: Window,
    document: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Directory {
    /// By URI.
    entries: BTreeMap<String, Entry>,
}

/// Whether a file starts as an announcement file does.
pub(crate) fn is_announcement(start: &[u8]) -> bool {
    let text = as_saved(start, "");
    start.starts_with(&[0x1f, 0x8b])
        || own_type(&text).is_some()
        || text::find_word(&text[..text.len().min(1024)], ENVELOPE).is_some()
}

/// A file in a form whose lines can be told apart as bytes.
fn as_saved<'a>(file: &'a [u8], content_type: &str) -> Cow<'a, [u8]> {
    let mut file = text::recode(file, content_type);
    if !file.contains(&b'\n') {
        file.to_mut().iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
    }
    file
}

/// The Content-Type among a file's own headers, and what follows them.
fn own_type(file: &[u8]) -> Option<(String, &[u8])> {
    let file = text::unmarked(file).trim_ascii_start();
    let (headers, body) = Headers::read(file).ok()?;
    let content_type = headers.get("Content-Type").filter(|given| is_multipart(given))?;
    Some((content_type.into(), body))
}

fn is_multipart(content_type: &str) -> bool {
    mime::is_type(content_type, "multipart/related")
}

impl Directory {
    /// Takes an announcement file, an envelope or a single fragment. After an error it is unchanged.
    pub(crate) fn take(
        &mut self,
        location: &str,
        content_type: &str,
        file: &[u8],
    ) -> Result<(), AnnouncementError> {
        let mut unpacked = Vec::new();
        let file = if file.starts_with(&[0x1f, 0x8b]) {
            let mut reader =
                flate2::read::GzDecoder::new(file).take(limits::ANNOUNCEMENT_SIZE.get() as u64 + 1);
            reader.read_to_end(&mut unpacked).map_err(|e| error(format!("its gzip: {e}")))?;
            &unpacked
        } else {
            file
        };
        let file = &*as_saved(file, if is_multipart(content_type) { "" } else { content_type });
        let others = self.entries.iter().filter(|(_, entry)| entry.file != location);
        let held: usize = others.map(|(uri, e)| 256 + uri.len() + e.document.len()).sum();
        if held + file.len() > limits::ANNOUNCEMENT_SIZE.get() {
            return Err(error("the announcements are too long in all (limits.announcement_size)"));
        }
        match own_type(file)
            .or_else(|| is_multipart(content_type).then(|| (content_type.into(), file)))
        {
            Some((content_type, body)) => self
                .take_parts(location, &mime::read_multipart(&content_type, body).map_err(error)?),
            None if is_envelope(file) => {
                let items = metadata::read_envelope(file).map_err(error)?;
                self.take_items(location, items);
                Ok(())
            }
            None => {
                self.put(location, location, file);
                Ok(())
            }
        }
    }

    pub(crate) fn take_parts(
        &mut self,
        file: &str,
        parts: &[Part<'_>],
    ) -> Result<(), AnnouncementError> {
        let mut items = Vec::new();
        for envelope in parts.iter().map(Part::text).filter(|text| is_envelope(text)) {
            let read = metadata::read_envelope(&envelope);
            items.extend(read.map_err(|cause| error(format!("its envelope: {cause}")))?);
        }
        self.entries.retain(|_, entry| entry.file != file);
        for (index, part) in parts.iter().enumerate() {
            let uri = part
                .headers
                .get("Content-Location")
                .map_or_else(|| format!("{file}#{index}"), String::from);
            // Another file may have brought a later version.
            let is_outdated = self.entries.get(&uri).is_some_and(|held| {
                items.iter().any(|item| item.uri == uri && item.version < held.version)
            });
            if !is_outdated {
                self.put(file, &uri, &part.text());
            }
        }
        self.take_items(file, items);
        Ok(())
    }

    fn entry(&mut self, file: &str, uri: &str) -> &mut Entry {
        let blank = || Entry { file: file.into(), version: 0, valid: ALWAYS, document: Vec::new() };
        self.entries.entry(uri.into()).or_insert_with(blank)
    }

    fn put(&mut self, file: &str, uri: &str, document: &[u8]) {
        let entry = self.entry(file, uri);
        (entry.file, entry.document) = (file.into(), document.into());
    }

    fn take_items(&mut self, file: &str, items: Vec<Item>) {
        for item in items {
            let entry = self.entry(file, &item.uri);
            if item.version >= entry.version {
                entry.version = item.version;
                entry.valid = Window {
                    start: item.valid_from.unwrap_or(ALWAYS.start),
                    stop: item.valid_until.unwrap_or(ALWAYS.stop),
                };
                item.embedded.inspect(|document| self.put(file, &item.uri, document.as_bytes()));
            }
        }
    }

    /// The next time at which a fragment becomes valid, or ceases to be.
    pub(crate) fn next_change(&self, now: Time) -> Option<Time> {
        let edges = self.entries.values().flat_map(|entry| [entry.valid.start, entry.valid.stop]);
        edges.filter(|&edge| edge > now).min()
    }

    /// The services that are valid now, and a word on each that cannot be used.
    pub(crate) fn services(&self, now: Time) -> (Vec<Service>, Vec<String>) {
        let (mut services, mut faults) = (Vec::new(), Vec::new());
        // Services may share documents, which are read anew for each.
        let mut budget = limits::ANNOUNCEMENT_SIZE.get();

        for uri in self.entries.keys() {
            let Ok(bundle) = self.document(uri, now) else { continue };
            text::find_word(bundle, "userServiceDescription").inspect(|_| {
                match UserService::read_bundle(bundle) {
                    Ok(described) => {
                        for service in limits::SERVICES.first(&described) {
                            match self.resolve(service, now, &mut budget) {
                                Ok(found) => services.extend(found),
                                Err(cause) => {
                                    faults.push(format!("service {}: {cause}", service.id))
                                }
                            }
                        }
                    }
                    Err(cause) => faults.push(format!("{uri}: {cause}")),
                }
            });
            if services.len() + faults.len() > limits::SERVICES.get() {
                services.truncate(limits::SERVICES.get());
                faults.push(format!(
                    "there are more than {} services (limits.services)",
                    limits::SERVICES.get()
                ));
                break;
            }
        }
        (services, faults)
    }

    fn document(&self, uri: &str, now: Time) -> Result<&[u8], AnnouncementError> {
        match self.entries.get(uri).filter(|entry| !entry.document.is_empty()) {
            Some(entry) if (entry.valid.start..entry.valid.stop).contains(&now) => {
                Ok(&entry.document)
            }
            Some(_) => Err(error(format!("{uri} is not valid at this time"))),
            None => Err(error(format!("{uri} is not in the announcement"))),
        }
    }

    fn resolve(
        &self,
        service: &UserService,
        now: Time,
        budget: &mut usize,
    ) -> Result<Vec<Service>, AnnouncementError> {
        let about = |uri: &str, cause: &dyn std::fmt::Display| error(format!("{uri}: {cause}"));
        let present = |uri: &Option<String>| self.document(uri.as_ref()?, now).ok();
        let description = self.document(&service.sdp, now)?;
        let size = [Some(description), present(&service.schedule), present(&service.procedures)]
            .iter()
            .flatten()
            .map(|document| document.len())
            .sum();
        let mut charge = |times: usize| {
            budget
                .checked_sub(usize::saturating_mul(size, times))
                .map(|left| *budget = left)
                .ok_or_else(|| error("the services take more than 16 MiB of documents"))
        };
        charge(1)?;
        let tunings = sdp::read(description).map_err(|cause| about(&service.sdp, &cause))?;
        charge(tunings.len() - 1)?;
        // The schedule outranks the SDP's times.
        let schedule = match present(&service.schedule) {
            Some(document) => {
                Schedule::read(document, &service.id).map_err(|e| about("its schedule", &e))?
            }
            None => Schedule::of(sdp::times(description)),
        };
        let procedures = present(&service.procedures).map(Procedures::read).transpose();
        let procedures = procedures.map_err(|e| about("its procedures", &e))?.unwrap_or_default();
        let each = |tuning| Service {
            id: Some(service.id.clone()),
            tuning,
            schedule: schedule.clone(),
            procedures: procedures.clone(),
            bcast: service.bcast,
        };
        Ok(tunings.into_iter().map(each).collect())
    }
}

fn is_envelope(document: &[u8]) -> bool {
    text::find_word(document, ENVELOPE).is_some()
        && !Node::read(document).is_ok_and(|root| !root.is(ENVELOPE))
}

#[cfg(test)]
mod tests {
    use super::*;

    const USD: &str = r#"<bundleDescription><userServiceDescription serviceId="s">
        <deliveryMethod sessionDescriptionURI="a.sdp"/></userServiceDescription></bundleDescription>"#;

    fn envelope(version: u32, until: &str, port: u16) -> String {
        format!(
            r#"<metadataEnvelope><item metadataURI="a.sdp" version="{version}" validUntil="{until}">
            <metadataFragment><![CDATA[v=0
t=4007923200 4007926800
m=application {port} FLUTE/UDP 0
c=IN IP4 239.0.0.1]]></metadataFragment></item></metadataEnvelope>"#
        )
    }

    #[test]
    fn an_older_file_does_not_undo_a_newer() {
        let file = |version| {
            format!(
                "Content-Type: multipart/related; boundary=b\n\n--b\n\n<metadataEnvelope><item metadataURI='a.sdp' \
         version='{version}'/></metadataEnvelope>\n--b\n\n{USD}\n--b\nContent-Location: a.sdp\n\n\
         m=application {version} FLUTE/UDP 0\nc=IN IP4 239.0.0.1\n--b--"
            )
        };
        let mut directory = Directory::default();
        directory.take("new", "", file(2).as_bytes()).unwrap();
        directory.take("old", "", file(1).as_bytes()).unwrap();
        assert_eq!(directory.services(ALWAYS.start).0[0].tuning.destination.port(), 2);
    }

    #[test]
    fn many_services_cannot_multiply_one_large_document() {
        let mut directory = Directory::default();
        let service = "<userServiceDescription><deliveryMethod sessionDescriptionURI='a'/></userServiceDescription>";
        directory.take("usd", "", format!("<b>{}</b>", service.repeat(1000)).as_bytes()).unwrap();
        let sdp =
            format!("m=application 1 FLUTE/UDP 0\nc=IN IP4 239.0.0.1\ni={}", "x".repeat(3 << 20));
        directory.take("a", "", sdp.as_bytes()).unwrap();
        let (services, faults) = directory.services(ALWAYS.start);
        assert_eq!((services.len(), faults.len()), (5, 995));
    }

    #[test]
    fn fragments_that_come_singly_follow_their_versions_and_validity() {
        let now: Time = "2027-01-01T00:00:00Z".parse().unwrap();
        let mut directory = Directory::default();
        directory.take("usd.xml", "", USD.as_bytes()).unwrap();
        assert_eq!(directory.services(now).1, ["service s: a.sdp is not in the announcement"]);
        let mut ports = |version, until, port| {
            directory.take("e.xml", "", envelope(version, until, port).as_bytes()).unwrap();
            let services = directory.services(now).0;
            for service in &services {
                let window = service.schedule.next(now).unwrap();
                assert_eq!(window.start.to_string(), "2027-01-03 00:00:00 UTC");
            }
            services.iter().map(|service| service.tuning.destination.port()).collect::<Vec<_>>()
        };
        assert_eq!(ports(2, "2028-01-01T00:00:00Z", 20), [20]);
        assert_eq!(ports(1, "2028-01-01T00:00:00Z", 10), [20]);
        assert_eq!(ports(3, "2028-01-01T00:00:00Z", 30), [30]);
        assert_eq!(ports(4, "2026-01-01T00:00:00Z", 30), [0u16; 0]);
    }
}
