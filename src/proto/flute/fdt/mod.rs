//! Instances of the File Delivery Table (RFC 6726 §3.4.2, TS 26.346 §7.2.10).

mod read;
mod write;

use super::Toi;
use super::fec::OtiAttributes;
use crate::proto::time::NtpSeconds;

pub(crate) use write::Dialect;

/// The namespace of our own attributes; see `fdt-schemas/extension.xsd`.
const EXTENSION: &str = "urn:x-pushcast:fdt:1";

pub(crate) type Md5 = [u8; 16];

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
    /// Ours: the same on every bearer and in every sending of one push.
    pub(crate) push_id: Option<String>,
    /// Ours: the Push Channel URI, which is the root of `location`.
    pub(crate) channel: Option<String>,
    /// Ours: the digest was not ready when the data began, and a later instance adds it.
    pub(crate) digest_follows: bool,
}

impl File {
    /// Whether `other` can be this file. A later instance may add attributes but change none
    /// (RFC 6726 §3.3), so one that does is about other content.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        let (mut ours, mut theirs) = (self.clone(), other.clone());
        ours.complete_from(other);
        theirs.complete_from(self);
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
        fill(&mut self.push_id, &other.push_id);
        fill(&mut self.channel, &other.channel);
        self.digest_follows |= other.digest_follows;
    }

    pub(crate) fn awaits_digest(&self) -> bool {
        self.digest_follows && self.md5.is_none()
    }

    /// The bytes of text that the description holds.
    pub(crate) fn text_len(&self) -> usize {
        let texts = [&self.content_type, &self.content_encoding, &self.push_id, &self.channel];
        self.location.len() + texts.into_iter().flatten().map(String::len).sum::<usize>()
    }
}
