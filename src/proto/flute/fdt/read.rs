//! Reads an FDT instance by local names, as no real sender keeps to a schema.

use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};

use super::{EXTENSION, FdtInstance, File, MBMS_2012};
use crate::proto::flute::Toi;
use crate::proto::flute::fec::OtiAttributes;
use crate::proto::limits;
use crate::proto::time::NtpSeconds;
use crate::proto::xml::{self, Element, Item, XmlError};

pub(super) struct Invalid;

impl FdtInstance {
    /// Returns the instance, and how many `File` elements were unusable and left out.
    pub(crate) fn read(document: &[u8]) -> Result<(Self, u64), XmlError> {
        let mut instance = Self { expires: None, files: Vec::new() };
        let mut defaults = File::default();
        let mut unusable = 0;
        // Whether the last `File` was kept, and whether the last element is an alternate of it.
        let (mut kept, mut alternate) = (false, false);
        xml::scan(document, |item| {
            let element = match item {
                Item::Start(element) => element,
                Item::End(text) => {
                    if let (true, Some((_, file))) =
                        (std::mem::take(&mut alternate), instance.files.last_mut())
                        && limits::FDT_ALTERNATES.has_room(file.alternates.len())
                        && limits::FDT_TEXT.admits(file.text_len() + text.len())
                    {
                        file.alternates.push(text.trim().into());
                    }
                    return Ok(());
                }
            };
            alternate = kept && element.name.starts_with("Alternate-Content-Location");
            match (element.depth, element.name) {
                (0, "FDT-Instance") => {
                    (instance.expires, defaults) = root(element).map_err(|Invalid| {
                        XmlError::new("an attribute of FDT-Instance is invalid")
                    })?;
                }
                (0, _) => return Err(XmlError::new("the root is not FDT-Instance")),
                (1, "File") => {
                    let entry = file(element, &defaults)
                        .ok()
                        .filter(|_| limits::FDT_FILES.has_room(instance.files.len()));
                    kept = entry.is_some();
                    unusable += u64::from(!kept);
                    instance.files.extend(entry);
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok((instance, unusable))
    }
}

fn root(element: &Element<'_>) -> Result<(Option<NtpSeconds>, File), Invalid> {
    // A sender that does not wrap the value in 2036 means the same time as one that does.
    let expires = number::<u64>(element, "Expires")?.map(|value| NtpSeconds(value as u32));
    let defaults = inheritable(element)?;
    match limits::FDT_DEFAULTS.admits(defaults.text_len()) {
        true => Ok((expires, defaults)),
        false => Err(Invalid),
    }
}

fn inheritable(element: &Element<'_>) -> Result<File, Invalid> {
    Ok(File {
        content_type: element.get("Content-Type").map(String::from),
        content_encoding: element.get("Content-Encoding").map(String::from),
        fec: OtiAttributes {
            encoding_id: number(element, "FEC-OTI-FEC-Encoding-ID")?,
            symbol_len: number(element, "FEC-OTI-Encoding-Symbol-Length")?,
            max_block: number(element, "FEC-OTI-Maximum-Source-Block-Length")?,
            max_symbols: number(element, "FEC-OTI-Max-Number-of-Encoding-Symbols")?,
            instance_id: number(element, "FEC-OTI-FEC-Instance-ID")?,
            // Of another length it is some other scheme's, which the encoding ID will tell.
            specific_info: element
                .get("FEC-OTI-Scheme-Specific-Info")
                .and_then(|text| base64(text).ok()),
        },
        ..File::default()
    })
}

fn file(element: &Element<'_>, defaults: &File) -> Result<(Toi, File), Invalid> {
    let toi = Toi(number(element, "TOI")?.ok_or(Invalid)?);
    let mut file = File {
        location: element.get("Content-Location").ok_or(Invalid)?.into(),
        content_length: number(element, "Content-Length")?,
        transfer_length: number(element, "Transfer-Length")?,
        md5: element.get("Content-MD5").map(base64).transpose()?,
        etag: element.get_in(MBMS_2012, "File-ETag").map(String::from),
        push_id: element.get_in(EXTENSION, "Push-ID").map(String::from),
        channel: element.get_in(EXTENSION, "Channel").map(String::from),
        digest_follows: element.get_in(EXTENSION, "Digest-Follows") == Some("true"),
        ..inheritable(element)?
    };
    file.complete_from(defaults);
    match toi != Toi::FDT && limits::FDT_TEXT.admits(file.text_len()) {
        true => Ok((toi, file)),
        false => Err(Invalid),
    }
}

fn number<T: FromStr>(element: &Element<'_>, name: &str) -> Result<Option<T>, Invalid> {
    let parsed = element.get(name).map(str::parse).transpose();
    parsed.map_err(|_| Invalid)
}

pub(super) fn base64<const N: usize>(text: &str) -> Result<[u8; N], Invalid> {
    let bytes = BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches('='));
    bytes.ok().and_then(|b| b.try_into().ok()).ok_or(Invalid)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_inherits_from_the_root_and_overrides_it() {
        let document = br#"<f:FDT-Instance xmlns:f="urn:unknown" Expires="7" Content-Type="a/b"
            FEC-OTI-Encoding-Symbol-Length="100" FEC-OTI-Maximum-Source-Block-Length="8">
            <f:File TOI="1" Content-Location="a&amp;b" FEC-OTI-Encoding-Symbol-Length="50">
            <File TOI="9" Content-Location="nested"/></f:File></f:FDT-Instance>"#;
        let (instance, unusable) = FdtInstance::read(document).unwrap();
        let [(Toi(1), file)] = &instance.files[..] else {
            panic!("{instance:?}");
        };
        assert_eq!((instance.expires, unusable), (Some(NtpSeconds(7)), 0));
        assert_eq!((&*file.location, file.content_type.as_deref()), ("a&b", Some("a/b")));
        assert_eq!((file.fec.symbol_len, file.fec.max_block), (Some(50), Some(8)));
    }

    #[test]
    fn an_unusable_file_does_not_spoil_the_others() {
        let document = br#"<FDT-Instance Expires="7"><File TOI="0" Content-Location="a"/>
            <File TOI="2"/><File TOI="3" Content-Location="c" Content-Length="-1"/>
            <File TOI="4" Content-Location="d" Content-MD5="c2hvcnQ="/>
            <File TOI="5" Content-Location="e"/></FDT-Instance>"#;
        let (instance, unusable) = FdtInstance::read(document).unwrap();
        assert_eq!((instance.files.len(), instance.files[0].0, unusable), (1, Toi(5), 4));
    }
}
