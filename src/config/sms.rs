//! The gateway's `[sms]`, or its several `[[sms]]`.

use std::num::{NonZeroU8, NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::account::quoted_secret;
use super::document::{Document, List, Span, Text};
use super::{ConfigError, Place};
use crate::proto::smpp::ReceiptIds;
use crate::proto::wap::sms::Segmenting;
use crate::proto::wap::wsp::Version;

#[derive(Clone, PartialEq)]
pub(crate) struct SmsConfig {
    pub(crate) name: String,
    /// A host and a port.
    pub(crate) smsc: String,
    pub(crate) system_id: String,
    pub(crate) secret: String,
    pub(crate) system_type: String,
    pub(crate) is_transceiver: bool,
    pub(crate) tls: bool,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) sender: String,
    /// The beginnings of the numbers that it serves; with none, it serves those of no other.
    pub(crate) prefixes: Vec<String>,
    pub(crate) window: usize,
    pub(crate) rate: Option<NonZeroU32>,
    pub(crate) enquire_link: Duration,
    /// Receipts are awaited for pushes that leave their delivery method open.
    pub(crate) receipts: bool,
    pub(crate) receipt_ids: ReceiptIds,
    pub(crate) segmenting: Segmenting,
    pub(crate) version: Version,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [sms] table")]
pub(super) struct SmsTable {
    name: Option<String>,
    smsc: Spanned<String>,
    #[serde(default)]
    system_id: String,
    secret: Option<Spanned<toml::Value>>,
    #[serde(default)]
    system_type: String,
    #[serde(default)]
    transmitter: bool,
    #[serde(default)]
    tls: bool,
    ca_file: Option<PathBuf>,
    #[serde(default)]
    sender: String,
    prefixes: Option<List<String>>,
    window: Option<NonZeroU16>,
    messages_per_second: Option<NonZeroU32>,
    enquire_link: Option<Text<Span>>,
    #[serde(default)]
    receipts: bool,
    receipt_ids: Option<Text<ReceiptIds>>,
    reference_bits: Option<u8>,
    max_segments: Option<NonZeroU8>,
    wsp_version: Option<Text<Version>>,
}

impl SmsTable {
    pub(super) fn check(
        self,
        earlier: &[(SmsConfig, Place)],
        document: &Document,
    ) -> Result<(SmsConfig, Place), ConfigError> {
        let (place, smsc) = (document.place(self.smsc.span()), self.smsc.into_inner());
        let config = SmsConfig {
            name: self.name.unwrap_or_else(|| smsc.clone()),
            smsc,
            system_id: self.system_id,
            secret: self
                .secret
                .map(|secret| quoted_secret(&secret, document))
                .transpose()?
                .unwrap_or_default(),
            system_type: self.system_type,
            is_transceiver: !self.transmitter,
            tls: self.tls,
            ca_file: self.ca_file.map(|path| document.relative(path)),
            sender: self.sender,
            prefixes: self
                .prefixes
                .iter()
                .flat_map(|list| &list.0)
                .map(|prefix| format!("+{}", prefix.trim_start_matches('+')))
                .collect(),
            window: self.window.map_or(10, |window| window.get().into()),
            rate: self.messages_per_second,
            enquire_link: self.enquire_link.map_or(Duration::from_secs(30), |value| value.0.0),
            receipts: self.receipts,
            receipt_ids: self.receipt_ids.map_or(ReceiptIds::Same, |value| value.0),
            segmenting: Segmenting {
                is_wide: self.reference_bits != Some(8),
                most: self.max_segments.map_or(16, NonZeroU8::get),
            },
            version: self.wsp_version.map_or(Version::ASSUMED, |value| value.0),
        };
        let fields = [
            ("system_id", &config.system_id, 15),
            ("secret", &config.secret, 8),
            ("system_type", &config.system_type, 12),
            ("sender", &config.sender, 20),
        ];
        let fault = if let Some((key, _, most)) = fields.iter().find(|(_, text, most)| {
            text.len() > *most || !text.bytes().all(|b| (b' '..=b'~').contains(&b))
        }) {
            format!("SMPP takes at most {most} ASCII characters for {key}")
        } else if config.smsc.rsplit_once(':').is_none_or(|(host, port)| {
            host.is_empty() || host.contains('/') || port.parse::<NonZeroU16>().is_err()
        }) {
            "smsc is not a host and a port, like \"127.0.0.1:2775\"".into()
        } else if let Some(prefix) =
            config.prefixes.iter().find(|prefix| !prefix[1..].bytes().all(|b| b.is_ascii_digit()))
        {
            format!("{prefix:?} is not the start of a number, like \"+4915\"")
        } else if let Some((_, other)) = earlier.iter().find(|(other, _)| other.name == config.name)
        {
            format!("the centre at {other} has the same name; give each its own")
        } else if self.reference_bits.is_some_and(|bits| bits != 8 && bits != 16) {
            "reference_bits is 8 or 16".into()
        } else if config.receipts && !config.is_transceiver {
            "a transmitter gets no receipts; remove one of the two".into()
        } else if config.ca_file.is_some() && !config.tls {
            "ca_file needs tls = true".into()
        } else if config.enquire_link < Duration::from_secs(1) {
            "enquire_link is too short; use \"1s\" or more".into()
        } else {
            return Ok((config, place));
        };
        Err(place.error(fault))
    }
}
