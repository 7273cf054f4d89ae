//! The bodies of the MESSAGEs between relay and user agent (X.S0016-312 §3.2, Annex B).

use super::{MEDIA_TYPE, Pdu};
use crate::proto::mime::{self, Headers, Part};
use crate::proto::octets::Malformed;
use crate::proto::push::Message;

const STANDING: &str = "application/vnd.3gpp2.mms.sip";
pub(crate) const CONTENT_ID: &str = "mm@pushcast";

/// Whether a MESSAGE with this Content-Type is about a multimedia message.
pub(crate) fn is_mms(content_type: &str) -> bool {
    mime::is_type(content_type, MEDIA_TYPE)
        || (mime::is_type(content_type, "multipart/related")
            && mime::parameter(content_type, "type")
                .is_none_or(|root| mime::is_type(root, MEDIA_TYPE)))
}

/// A PDU, with its content or a reference to that as a second part.
pub(crate) fn write(pdu: &Pdu, content: &Message) -> (String, Vec<u8>) {
    let typed = |content_type| Headers::default().with("Content-Type", content_type);
    let parts = [
        Part { headers: typed(MEDIA_TYPE), body: pdu.write().into() },
        Part {
            headers: typed(&content.content_type).with("Content-ID", &format!("<{CONTENT_ID}>")),
            body: content.body[..].into(),
        },
    ];
    mime::write_related(MEDIA_TYPE, &parts)
}

/// The PDU has the other part, if there is one, for its content.
pub(crate) fn read(content_type: &str, body: &[u8]) -> Result<Pdu, Malformed> {
    if mime::is_type(content_type, MEDIA_TYPE) {
        return Pdu::read(body);
    }
    let mut parts = mime::read_multipart(content_type, body)
        .map_err(|_| Malformed("its multipart is malformed"))?;
    let at = parts
        .iter()
        .position(|part| part.is_type(MEDIA_TYPE))
        .ok_or(Malformed("it has no MMS part"))?;
    let mut pdu = Pdu::read(&parts.remove(at).body)?;
    if let Some(Part { headers, body }) = parts.into_iter().next() {
        (pdu.content_type, pdu.body) =
            (Some(headers.get("Content-Type").unwrap_or("text/plain").into()), body.into());
    }
    Ok(pdu)
}

/// What the relay tells a user of the service.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Standing {
    Registered,
    /// Each with its reason.
    Denied(String),
    Terminated(String),
}

impl Standing {
    pub(crate) fn write(&self) -> (String, Vec<u8>) {
        let lines = match self {
            Self::Registered => "Registration\r\nStatus=registered".into(),
            Self::Denied(reason) => format!("Registration\r\nStatus=denied\r\nReason={reason}"),
            Self::Terminated(reason) => {
                format!("Termination\r\nStatus=terminated\r\nReason={reason}")
            }
        };
        (STANDING.into(), format!("Version=0\r\nMsg={lines}\r\n").into())
    }

    /// §3.2.2.2 has another media type than the annex.
    pub(crate) fn is_type(content_type: &str) -> bool {
        mime::is_type(content_type, STANDING)
            || mime::is_type(content_type, &format!("{STANDING}.status"))
    }

    pub(crate) fn read(body: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(body);
        let get = |name| crate::proto::sip::field::find(text.lines(), name);
        let reason = get("Reason").unwrap_or("no reason").into();
        match &*get("Status")?.to_ascii_lowercase() {
            "registered" | "accepted" => Some(Self::Registered),
            "denied" => Some(Self::Denied(reason)),
            "terminated" => Some(Self::Terminated(reason)),
            _ => None,
        }
    }
}
