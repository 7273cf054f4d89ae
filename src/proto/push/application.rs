//! The Push Application ID, which names the application that a push is for.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use crate::proto::limits;
use crate::proto::units::InvalidValue;

/// What a push that names no application is for (Push OTA 2.3 §7.3).
const DEFAULT: &str = "x-wap-application:wml.ua";

/// The numbers that OMNA has assigned to the applications of WAP, OMA and MBMS.
const ASSIGNED: &[(u32, &str)] = &[
    (0x00, "x-wap-application:*"),
    (0x01, "x-wap-application:push.sia"),
    (0x02, "x-wap-application:wml.ua"),
    (0x03, "x-wap-application:wta.ua"),
    (0x04, "x-wap-application:mms.ua"),
    (0x05, "x-wap-application:push.syncml"),
    (0x06, "x-wap-application:loc.ua"),
    (0x07, "x-wap-application:syncml.dm"),
    (0x08, "x-wap-application:drm.ua"),
    (0x09, "x-wap-application:emn.ua"),
    (0x0a, "x-wap-application:wv.ua"),
    (0x10, "x-oma-application:ulp.ua"),
    (0x11, "x-oma-application:dlota.ua"),
    (0x12, "x-oma-application:java-ams"),
    (0x13, "x-oma-application:bcast.ua"),
    (0x14, "x-oma-application:dpe.ua"),
    (0x15, "x-oma-application:cpm.ua"),
    (0x16, "x-oma-application:evvm.ua"),
    (0x17, "x-oma-application:twinning.ua"),
    (0x18, "x-oma-application:mobar.ua"),
    (0x19, "x-oma-application:snew.ua"),
    (0x1a, "x-wap-application:lwm2m.dm"),
    (0x9023, "x-3gpp:mbms.service.announcement.ua"),
    (0x9045, "x-3gpp:mbms.download.delivery.ua"),
];

/// A Push Application ID. A URI, the same with `urn:` before it, and its assigned number are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ApplicationId(Cow<'static, str>);

impl ApplicationId {
    /// What an `X-Wap-Application-Id` becomes (PPG Service 2.3 §5.1.2.1.2): the assigned number if
    /// there is one, else its `app-encoding`, else its URI. A WAP name may lack its prefix.
    pub(crate) fn for_the_air(header: &str) -> Result<String, InvalidValue> {
        let is_assigned = |id: &Self| ASSIGNED.iter().any(|(_, uri)| *uri == id.0);
        let prefixed =
            || format!("x-wap-application:{}", header.trim()).parse().ok().filter(is_assigned);
        let Self(id) = header.parse().or_else(|error| prefixed().ok_or(error))?;
        let assigned = ASSIGNED.iter().find(|(_, uri)| *uri == id).map(|&(code, _)| code);
        let stated =
            || id.strip_prefix("0x").or(crate::proto::mime::parameter(header, "app-encoding"));
        let code = assigned.or_else(|| u32::from_str_radix(stated()?, 16).ok());
        Ok(code.map_or_else(|| id.into(), |code| format!("{code:x}")))
    }

    pub(crate) fn usual() -> Self {
        Self(DEFAULT.into())
    }

    pub(crate) fn any() -> Self {
        Self(ASSIGNED[0].1.into())
    }

    /// The Session Initiation Application.
    pub(crate) fn sia() -> Self {
        Self(ASSIGNED[1].1.into())
    }

    /// SIP's Push Resource Identifier: of an assigned ID, only its last part (PPG Service 2.3 §5.1.2.1.2).
    pub(crate) fn resource(&self) -> &str {
        let is_assigned = ASSIGNED.iter().any(|(_, uri)| *uri == self.0);
        self.0.split_once(':').filter(|_| is_assigned).map_or(&self.0, |(_, name)| name)
    }

    pub(crate) fn of_resource(name: &str) -> Option<Self> {
        let assigned = ASSIGNED.iter().find(|(_, uri)| {
            uri.split_once(':').is_some_and(|(_, its)| its.eq_ignore_ascii_case(name))
        });
        assigned.map(|&(_, uri)| Self(uri.into())).or_else(|| name.parse().ok())
    }

    pub(crate) fn is_default(&self) -> bool {
        self.0 == DEFAULT
    }

    /// Whether a push for `other` is for this application. `x-wap-application:*` takes all.
    pub(crate) fn accepts(&self, other: Option<&Self>) -> bool {
        let other = other.map_or(DEFAULT, |other| &other.0);
        self.0 == "x-wap-application:*" || self.0.eq_ignore_ascii_case(other)
    }
}

impl FromStr for ApplicationId {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // A header may add ";app-encoding=".
        let id = text.split(';').next().unwrap_or_default().trim();
        if id.len() > limits::APPLICATION_ID.get() {
            let cause = format!("an application ID has more bytes than {}", limits::APPLICATION_ID);
            return Err(InvalidValue::new(cause));
        }
        let lower = id.to_ascii_lowercase();
        let digits = lower.strip_prefix("0x").unwrap_or(&lower);
        let number = u32::from_str_radix(digits, 16).ok();
        let name = lower.strip_prefix("urn:").unwrap_or(&lower);
        let assigned = ASSIGNED.iter().find(|&&(code, uri)| Some(code) == number || uri == name);
        let is_uri = || id.contains(':') && id.bytes().all(|b| b.is_ascii_graphic());
        match (assigned, number) {
            (Some((_, uri)), _) => Ok(Self((*uri).into())),
            (None, Some(number)) => Ok(Self(format!("0x{number:02X}").into())),
            (None, None) if is_uri() && name.starts_with("x-") && name.contains(':') => {
                Ok(Self(id[id.len() - name.len()..].to_owned().into()))
            }
            (None, None) if is_uri() => Ok(Self(id.to_owned().into())),
            (None, None) => Err(InvalidValue::new(format!(
                "{text:?} is not an application ID; use a URI such as \
                 \"x-wap-application:wml.ua\" or a number such as \"0x02\""
            ))),
        }
    }
}

impl fmt::Display for ApplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(text: &str) -> ApplicationId {
        text.parse().unwrap()
    }

    #[test]
    fn every_spelling_of_an_application_is_equal() {
        for text in
            ["4", "0x04", "URN:X-WAP-Application:MMS.ua", "x-wap-application:mms.ua;app-encoding=4"]
        {
            assert_eq!(id(text).to_string(), "x-wap-application:mms.ua");
        }
        assert_eq!(id("10").to_string(), "x-oma-application:ulp.ua", "numbers are hexadecimal");
        assert_eq!(id("urn:x-example:App"), id("x-example:App"));
        assert!("my app".parse::<ApplicationId>().is_err());
    }

    #[test]
    fn a_filter_takes_its_own_application_and_the_wildcard_takes_all() {
        assert!(id("0").accepts(Some(&id("4"))) && id("2").accepts(None));
        assert!(!id("4").accepts(Some(&id("2"))) && !id("4").accepts(None));
    }
}
