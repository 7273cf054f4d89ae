//! Writes an FDT instance that passes the schema of its dialect in `fdt-schemas/`.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{EXTENSION, FdtInstance, File, MBMS_2012, show_md5};
use crate::proto::mbms::SCHEMA_VERSION_NAMESPACE;
use crate::proto::xml::Writer;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dialect {
    /// FLUTE version 1, in the namespace that 3GPP and DVB gave it.
    V1,
    /// Version 1 with the schema version and delimiters of TS 26.346 §7.2.10.
    Mbms,
    /// RFC 6726.
    V2,
}

impl FdtInstance {
    pub(crate) fn write(&self, dialect: Dialect) -> String {
        let mbms = dialect == Dialect::Mbms;
        let namespace = match dialect {
            Dialect::V1 | Dialect::Mbms => "urn:IETF:metadata:2005:FLUTE:FDT",
            Dialect::V2 => "urn:ietf:params:xml:ns:fdt",
        };
        let mut xml = Writer::new("FDT-Instance");
        xml.attribute("xmlns", namespace)
            .optional("xmlns:sv", mbms.then_some(SCHEMA_VERSION_NAMESPACE))
            .attribute("xmlns:pc", EXTENSION)
            .optional("Expires", self.expires.map(|expires| expires.0));
        for (toi, file) in &self.files {
            xml.start("File").attribute("TOI", toi.0);
            attributes(&mut xml, file);
            if mbms {
                xml.leaf("sv:delimiter", 0);
            }
            alternates(&mut xml, file);
            if mbms {
                xml.leaf("sv:delimiter", 0);
            }
            xml.end();
        }
        if mbms {
            xml.leaf("sv:schemaVersion", 4).leaf("sv:delimiter", 0);
        }
        xml.finish()
    }
}

fn alternates(xml: &mut Writer, file: &File) {
    if !file.alternates.is_empty() {
        xml.start("Alternate-Content-Location-1").attribute("xmlns", MBMS_2012);
        for url in &file.alternates {
            xml.leaf("Alternate-Content-Location", url);
        }
        xml.end();
    }
}

fn attributes(xml: &mut Writer, file: &File) {
    xml.attribute("Content-Location", &file.location)
        .optional("Content-Length", file.content_length)
        .optional("Transfer-Length", file.transfer_length)
        .optional("Content-Type", file.content_type.as_ref())
        .optional("Content-Encoding", file.content_encoding.as_ref())
        .optional("Content-MD5", file.md5.map(show_md5))
        .optional("FEC-OTI-FEC-Encoding-ID", file.fec.encoding_id)
        .optional("FEC-OTI-Maximum-Source-Block-Length", file.fec.max_block)
        .optional("FEC-OTI-Encoding-Symbol-Length", file.fec.symbol_len)
        .optional("FEC-OTI-Max-Number-of-Encoding-Symbols", file.fec.max_symbols)
        .optional(
            "FEC-OTI-Scheme-Specific-Info",
            file.fec.specific_info.map(|info| BASE64_STANDARD.encode(info)),
        )
        .optional("pc:Push-ID", file.push_id.as_ref())
        .optional("pc:Channel", file.channel.as_ref())
        .optional("pc:Digest-Follows", file.digest_follows.then_some(true));
}
