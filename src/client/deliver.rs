//! The last step for a verified file: out of its envelope, past the filter, into the folder.

use std::collections::HashMap;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Instant;

use url::Url;

use super::folder::Folder;
use super::recent::{self, Recent};
use super::{naming, parts};
use crate::flute::disk::DiskFile;
use crate::proto::flute::Tsi;
use crate::proto::flute::receiver::Received;
use crate::proto::flute::storage::ReadAt;
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::mms;
use crate::proto::push::{ApplicationId, ChannelUri, FileName, Message, PUSH_ID, envelope};
use crate::proto::wap::wbxml;

const MAX_CURRENT: usize = 50_000;

/// A push that now lies in the output folder, whole and verified.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// Where it lies.
    pub path: PathBuf,
    /// Its Content-Location, as the sender gave it.
    pub location: String,
    /// Its media type; from inside the envelope, if it came in one.
    pub content_type: String,
    /// The size of the file at `path`.
    pub size: u64,
    /// The way that it came: `cbs`, `wsp`, `sms`, `ota_http`, `sip`, `mms`, `bcast`, or `flute` for any other FLUTE session.
    pub bearer: &'static str,
    /// The ID that a pushcast sender gave it.
    pub push_id: Option<String>,
    /// The application that it is for, by its own header or else by its channel.
    pub application_id: Option<ApplicationId>,
    /// The headers of its envelope, if it came in one.
    pub headers: Vec<(String, String)>,
    /// Whether some or all of it came by file repair.
    pub repaired: bool,
    /// If it is a WBXML document of a push format, such as a Service Indication, the same as XML.
    pub xml: Option<String>,
    /// If it is a multimedia message, the files in it. They lie in a folder beside it, and its own
    /// fields are among `headers`.
    pub parts: Vec<PathBuf>,
}

/// What one source wants of a session's files.
pub(super) struct Addressee {
    pub(super) channel: Option<ChannelUri>,
    pub(super) application: Option<ApplicationId>,
    pub(super) bcast: bool,
}

/// Where the file that now lies in the folder came from.
struct Provenance {
    /// With none, it came another way than by FLUTE.
    session: Option<(SocketAddr, Tsi)>,
    push: u64,
    since: Instant,
}

/// Why a whole file is not delivered.
pub(super) enum Withheld {
    Repeat,
    Outdated,
    OtherApplication,
    Failed(io::Error),
}

impl From<io::Error> for Withheld {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) struct Deliverer {
    folder: Folder,
    /// Empty for all.
    applications: Vec<ApplicationId>,
    delivered: Recent,
    /// By location.
    current: HashMap<u64, Provenance>,
}

impl Deliverer {
    pub(super) fn new(folder: Folder, applications: Vec<ApplicationId>) -> Self {
        let (delivered, current) = Default::default();
        Self { folder, applications, delivered, current }
    }

    /// A capture's files have no addressees.
    pub(super) fn deliver(
        &mut self,
        Received { session, file, content, len, since, mended, .. }: Received<DiskFile>,
        addressees: &[Addressee],
    ) -> Result<Delivery, Withheld> {
        let push = file.push_id.as_deref().map(recent::key);
        if push.is_some_and(|push| self.delivered.contains(push)) {
            return Err(Withheld::Repeat);
        }
        let stated = file.channel.as_ref().and_then(|uri| Url::parse(uri).ok());
        let registered = addressees.iter().find_map(|addressee| addressee.channel.clone());
        let bcast = file.is_bcast_push() || addressees.iter().any(|addressee| addressee.bcast);
        let channel = stated.as_ref().map(ChannelUri::from).or(registered);
        let enveloped = file.content_type.as_deref().is_some_and(envelope::is_envelope);
        let (headers, body_start) =
            if enveloped { read_head(&content, len)? } else { Default::default() };
        let application_id = match headers.get(envelope::APPLICATION_ID) {
            Some(id) => id.parse().ok(),
            None => channel.as_ref().and_then(ChannelUri::application).cloned(),
        };
        let wanted = |filter: &ApplicationId| filter.accepts(application_id.as_ref());
        let is_addressed =
            |addressee: &Addressee| addressee.application.as_ref().is_none_or(wanted);
        if !self.is_wanted(application_id.as_ref())
            || !(addressees.is_empty() || addressees.iter().any(is_addressed))
        {
            return Err(Withheld::OtherApplication);
        }
        let name = headers.get(envelope::LOCATION).filter(|_| bcast).unwrap_or(&file.location);
        // Repair takes its time, in which a later version may have come.
        if mended && self.current.get(&recent::key(name)).is_some_and(|held| held.since > since) {
            return Err(Withheld::Outdated);
        }

        let body = (body_start > 0).then(|| self.copy_from(&content, body_start)).transpose()?;
        let parts = naming::parts(name, channel.as_ref());
        let whole = body.as_ref().unwrap_or(&content).path();
        let (fields, files) = self.place_parts(whole, application_id.as_ref(), &parts, name)?;
        let path = self.folder.place(whole, &parts, name)?;
        if !file.is_bcast_push() {
            self.folder.unfinished.forget(&file.location);
        }
        if let Some(push) = push {
            self.remember(
                name,
                Provenance { session: Some((session.destination, session.tsi)), push, since },
            );
        }
        let content_type = headers.get("Content-Type").or(file.content_type.as_deref());
        Ok(Delivery {
            xml: content_type.and_then(|content_type| as_xml(content_type, &path)),
            path,
            content_type: content_type.unwrap_or("application/octet-stream").into(),
            location: file.location,
            size: len - body_start,
            bearer: if bcast { "bcast" } else { "flute" },
            repaired: mended,
            push_id: file.push_id,
            application_id,
            headers: pairs(&headers, &fields),
            parts: files,
        })
    }

    pub(super) fn deliver_message(
        &mut self,
        bearer: &'static str,
        label: &str,
        Message { content_type, headers, body }: Message,
        file: Option<DiskFile>,
    ) -> Result<Delivery, Withheld> {
        let push_id = headers.get(PUSH_ID).map(String::from);
        let push = push_id.as_deref().map(recent::key);
        let application_id = headers.get(envelope::APPLICATION_ID).and_then(|id| id.parse().ok());
        if push.is_some_and(|push| self.delivered.contains(push)) {
            return Err(Withheld::Repeat);
        } else if !self.is_wanted(application_id.as_ref()) {
            return Err(Withheld::OtherApplication);
        }
        let name = envelope::stated_name(&headers)
            .unwrap_or_else(|| FileName::made_up(label, &content_type))
            .encoded()
            .to_string();
        let file = file.unwrap_or_else(|| DiskFile::temporary(&self.folder.unfinished()));
        let size = file.with(|mut to| to.write_all(&body).and_then(|()| to.metadata()))?.len();
        let parts = naming::parts(&name, None);
        let (fields, files) =
            self.place_parts(file.path(), application_id.as_ref(), &parts, &name)?;
        let path = self.folder.place(file.path(), &parts, &name)?;
        if let Some(push) = push {
            self.remember(&name, Provenance { session: None, push, since: Instant::now() });
        }
        Ok(Delivery {
            xml: as_xml(&content_type, &path),
            path,
            location: headers.get(envelope::LOCATION).map_or(name, String::from),
            content_type,
            size,
            bearer,
            push_id,
            application_id,
            headers: pairs(&headers, &fields),
            parts: files,
            repaired: false,
        })
    }

    /// For a multimedia message that is to lie at `path`: its fields, and where its files now lie.
    fn place_parts(
        &mut self,
        whole: &Path,
        application: Option<&ApplicationId>,
        path: &[String],
        location: &str,
    ) -> io::Result<(Headers, Vec<PathBuf>)> {
        let is_mms = application.is_some_and(|id| id.to_string() == mms::APPLICATION);
        let stem = path
            .last()
            .and_then(|name| name.strip_suffix(".mms"))
            .filter(|stem| is_mms && !stem.is_empty() && !stem.starts_with('.'));
        let Some((stem, (fields, files))) =
            stem.and_then(|stem| Some((stem, parts::unpack(whole)?)))
        else {
            return Ok(Default::default());
        };
        let place = |(name, body): (FileName, Vec<u8>)| {
            let file = DiskFile::temporary(&self.folder.unfinished());
            file.with(|mut to| to.write_all(&body))?;
            let path = [&path[..path.len() - 1], &[stem.into(), name.to_string()]].concat();
            self.folder.place(file.path(), &path, &format!("{location}/{name}"))
        };
        Ok((fields, files.into_iter().map(place).collect::<io::Result<_>>()?))
    }

    fn is_wanted(&self, application: Option<&ApplicationId>) -> bool {
        self.applications.is_empty()
            || self.applications.iter().any(|filter| filter.accepts(application))
    }

    /// Each bearer keeps a file's versions in order, but a slow one may bring an older version
    /// after a fast one's newer. It will bring the newer too, which must then not count as a repeat.
    fn remember(&mut self, location: &str, new: Provenance) {
        if self.current.len() == MAX_CURRENT {
            self.current.clear();
        }
        self.delivered.insert(new.push);
        let session = new.session;
        if let Some(old) =
            self.current.insert(recent::key(location), new).filter(|old| old.session != session)
        {
            self.delivered.remove(old.push);
        }
    }

    fn copy_from(&self, content: &DiskFile, start: u64) -> io::Result<DiskFile> {
        let body = DiskFile::temporary(&self.folder.unfinished());
        content.with(|mut from| {
            from.seek(SeekFrom::Start(start))?;
            body.with(|mut to| io::copy(&mut from, &mut to))
        })?;
        Ok(body)
    }
}

/// A push's own headers, and then the fields of the multimedia message that it is.
fn pairs(headers: &Headers, fields: &Headers) -> Vec<(String, String)> {
    headers.iter().chain(fields.iter()).map(|(name, value)| (name.into(), value.into())).collect()
}

fn as_xml(content_type: &str, path: &Path) -> Option<String> {
    let (language, mut compiled) = (wbxml::Language::of_compiled(content_type)?, Vec::new());
    std::fs::File::open(path)
        .ok()?
        .take(limits::WBXML_SIZE.wide() + 1)
        .read_to_end(&mut compiled)
        .ok()
        .filter(|&len| limits::WBXML_SIZE.admits(len))?;
    wbxml::decompile(&compiled, language).ok()
}

/// The envelope's headers and length. What only claims to be an envelope is kept as it is.
fn read_head(content: &DiskFile, len: u64) -> io::Result<(Headers, u64)> {
    let mut start = vec![0; len.min(limits::PART_HEAD.get() as u64) as usize];
    content.read_at(0, &mut start)?;
    let head =
        Headers::read(&start).ok().filter(|(headers, _)| headers.get("Content-Type").is_some());
    Ok(head.map(|(headers, rest)| (headers, (start.len() - rest.len()) as u64)).unwrap_or_default())
}
