//! Instances of the File Delivery Table (RFC 6726 §3.4.2, TS 26.346 §7.2.10).

mod read;
mod write;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Toi;
use super::encoding::Encoding;
use super::fec::{Layout, Oti, OtiAttributes, OtiError};
use crate::proto::time::NtpSeconds;

pub(crate) use write::Dialect;

/// The namespace of our own attributes; see `fdt-schemas/extension.xsd`.
pub(crate) const EXTENSION: &str = "urn:x-pushcast:fdt:1";
const MBMS_2012: &str = "urn:3GPP:metadata:2012:MBMS:FLUTE:FDT";
pub(crate) const MEDIA_TYPE: &str = "application/fdt+xml";

pub(crate) type Md5 = [u8; 16];

/// Reads a Content-MD5, with or without its padding.
pub(crate) fn read_md5(text: &str) -> Option<Md5> {
    read::base64(text).ok()
}

pub(crate) fn show_md5(md5: Md5) -> String {
    BASE64_STANDARD.encode(md5)
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FdtInstance {
    /// Required, but a sender that leaves it out is still understood.
    pub(crate) expires: Option<NtpSeconds>,
    pub(crate) files: Vec<(Toi, File)>,
}

/// What an FDT says of one file, with the instance's defaults applied.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct File {
    pub(crate) location: String,
    pub(crate) content_length: Option<u64>,
    pub(crate) transfer_length: Option<u64>,
    pub(crate) content_type: Option<String>,
    pub(crate) content_encoding: Option<String>,
    pub(crate) md5: Option<Md5>,
    pub(crate) fec: OtiAttributes,
    /// URLs that serve the object for byte-range repair, the preferred first (TS 26.346 §9.3.6.2).
    pub(crate) alternates: Vec<String>,
    pub(crate) etag: Option<String>,
    /// Ours: the same on every bearer and in every sending of one push.
    pub(crate) push_id: Option<String>,
    /// Ours: the Push Channel URI, which is `location` or its root.
    pub(crate) channel: Option<String>,
    /// Ours: the digest was not ready when the data began, and a later instance adds it.
    pub(crate) digest_follows: bool,
}

impl File {
    /// Whether `other` can be this file. A later instance may add attributes but change none
    /// (RFC 6726 §3.3), so one that does is about other content.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        // Where a copy can be had says nothing of the content.
        let [mut ours, mut theirs] =
            [self, other].map(|file| Self { alternates: Vec::new(), ..file.clone() });
        ours.complete_from(&theirs);
        theirs.complete_from(&ours);
        ours == theirs
    }

    /// Takes from `other` the attributes that are absent here.
    pub(crate) fn complete_from(&mut self, other: &Self) {
        fn fill<T: Clone>(ours: &mut Option<T>, theirs: &Option<T>) {
            if ours.is_none() {
                ours.clone_from(theirs);
            }
        }
        fill(&mut self.content_length, &other.content_length);
        fill(&mut self.transfer_length, &other.transfer_length);
        fill(&mut self.content_type, &other.content_type);
        fill(&mut self.content_encoding, &other.content_encoding);
        fill(&mut self.md5, &other.md5);
        self.fec = self.fec.or(other.fec);
        if self.alternates.is_empty() {
            self.alternates.clone_from(&other.alternates);
        }
        fill(&mut self.etag, &other.etag);
        fill(&mut self.push_id, &other.push_id);
        fill(&mut self.channel, &other.channel);
        self.digest_follows |= other.digest_follows;
    }

    /// What the versions of one file share. Over BCAST every push has its channel's URI for a
    /// location (Push OTA 2.3 §10.3.4), and is no version of the others.
    pub(crate) fn series(&self) -> &str {
        match &self.push_id {
            Some(id) if self.is_bcast_push() => id,
            _ => &self.location,
        }
    }

    pub(crate) fn is_bcast_push(&self) -> bool {
        self.channel.as_ref() == Some(&self.location)
    }

    /// The length of the bytes that travel.
    pub(crate) fn object_len(&self) -> Option<u64> {
        let plain =
            Encoding::from_name(self.content_encoding.as_deref()) == Some(Encoding::Identity);
        self.transfer_length.or(self.content_length.filter(|_| plain))
    }

    /// How the object is cut into symbols, if the entry says.
    pub(crate) fn layout(&self) -> Result<Layout, OtiError> {
        match self.object_len().ok_or(OtiError::Missing)? {
            0 => Layout::null(0, 1),
            len => Layout::new(Oti::from_attributes(len, self.fec)?),
        }
    }

    pub(crate) fn awaits_digest(&self) -> bool {
        self.digest_follows && self.md5.is_none()
    }

    /// The bytes of text that the description holds.
    pub(crate) fn text_len(&self) -> usize {
        let texts =
            [&self.content_type, &self.content_encoding, &self.etag, &self.push_id, &self.channel];
        self.location.len()
            + texts.into_iter().flatten().chain(&self.alternates).map(String::len).sum::<usize>()
    }
}
