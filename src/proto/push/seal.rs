//! The SEC and MAC parameters of a Content-Type (Push OTA 2.3 §11.3.1, WAP-184 §5.2).

use hmac::{Hmac, KeyInit, Mac};
use subtle::ConstantTimeEq;

use super::Message;
use crate::proto::units::{InvalidValue, keywords};
use crate::proto::{mime, text};

const PROVISIONING: &str = "application/vnd.wap.connectivity-wbxml";

keywords! {
    /// In the order of their numbers.
    Method, "a SEC method" { Network = "NETWPIN", User = "USERPIN", UserNetwork = "USERNETWPIN", UserMac = "USERPINMAC" }
}

impl Method {
    fn of(content_type: &str) -> Option<Result<Self, InvalidValue>> {
        let text = mime::parameter(content_type, "sec")?;
        let numbered = text.parse().ok().and_then(|number: usize| {
            [Self::Network, Self::User, Self::UserNetwork, Self::UserMac].get(number).copied()
        });
        Some(numbered.map_or_else(|| text.parse(), Ok))
    }
}

/// What a sender and a terminal share.
#[derive(Clone, Default)]
pub(crate) struct Secrets {
    pub(crate) pin: Option<String>,
    pub(crate) imsi: Option<String>,
    /// Whether the IMSI alone may vouch for a provisioning document.
    pub(crate) netwpin: bool,
}

fn mac(key: &[u8], body: &[u8]) -> Vec<u8> {
    let mac = Hmac::<sha1::Sha1>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(body).finalize().into_bytes().to_vec()
}

/// As a SIM holds it: its type and parity, and then its digits, two to an octet with the low first.
fn imsi_key(imsi: &str) -> Option<Vec<u8>> {
    let digits: Vec<u8> =
        imsi.chars().map(|c| Some(c.to_digit(10)? as u8)).collect::<Option<_>>()?;
    let nibbles = [&[if digits.len() % 2 == 1 { 9 } else { 1 }], &digits[..]].concat();
    Some(nibbles.chunks(2).map(|pair| pair.get(1).unwrap_or(&0xf) << 4 | pair[0]).collect())
}

impl Secrets {
    pub(crate) fn is_empty(&self) -> bool {
        self.pin.is_none() && self.imsi.is_none()
    }

    fn key(&self, method: Method, content_type: &str) -> Result<Vec<u8>, InvalidValue> {
        let lacks = |what| InvalidValue::new(format!("{method} needs {what}"));
        let pin = || self.pin.clone().map(String::into_bytes).ok_or_else(|| lacks("a PIN"));
        let imsi =
            || self.imsi.as_deref().and_then(imsi_key).ok_or_else(|| lacks("an IMSI, in digits"));
        match method {
            Method::Network if self.netwpin && mime::is_type(content_type, PROVISIONING) => imsi(),
            Method::Network => Err(lacks("a provisioning document, and the setting netwpin")),
            Method::User | Method::UserMac => pin(),
            Method::UserNetwork => Ok([imsi()?, pin()?].concat()),
        }
    }

    /// Adds the MAC of a body that is in its final form.
    pub(crate) fn seal(
        &self,
        message: &mut Message,
        content_type: &str,
    ) -> Result<(), InvalidValue> {
        let method = Method::of(content_type).unwrap_or(Ok(Method::User))?;
        let mac = text::hex(&mac(&self.key(method, &message.content_type)?, &message.body))
            .to_uppercase();
        let kept =
            message.content_type.split(';').filter(|part| mime::parameter(part, "sec").is_none());
        message.content_type =
            format!("{}; sec={}; mac={mac}", kept.collect::<Vec<_>>().join(";"), method as u8);
        Ok(())
    }

    /// `None` if it claims nothing.
    pub(crate) fn verify(&self, Message { content_type, body, .. }: &Message) -> Option<bool> {
        let method = Method::of(content_type)?.ok();
        let Some(key) = method.and_then(|method| self.key(method, content_type).ok()) else {
            return Some(false);
        };
        // With USERPINMAC the second half of the PIN is the MAC under the first, in digits.
        let (half, digits) = key.split_at(key.len() / 2);
        let is_spelt = half.len() >= 5
            && bool::from(
                mac(half, body)
                    .iter()
                    .take(half.len())
                    .map(|byte| b'0' + byte % 10)
                    .collect::<Vec<_>>()
                    .ct_eq(digits),
            );
        let is_stated = mime::parameter(content_type, "mac").is_some_and(|stated| {
            stated.to_lowercase().as_bytes().ct_eq(text::hex(&mac(&key, body)).as_bytes()).into()
        });
        Some(is_stated || (is_spelt && method == Some(Method::UserMac)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets(pin: &str) -> Secrets {
        Secrets { pin: Some(pin.into()), imsi: Some("310170212226432".into()), netwpin: false }
    }

    fn sealed(secrets: &Secrets, content_type: &str) -> Result<Message, InvalidValue> {
        let mut message = Message {
            content_type: content_type.into(),
            body: b"what do ya want for nothing?".into(),
            ..Message::default()
        };
        secrets.seal(&mut message, content_type).map(|()| message)
    }

    #[test]
    fn the_mac_is_rfc_2202s_and_only_its_own_secrets_pass() {
        assert_eq!(
            sealed(&secrets("Jefe"), "a/b; SEC=USERPIN").unwrap().content_type,
            "a/b; sec=1; mac=EFFCDF6AE5EB2FA2D27416D5F184DF9C259A7C79"
        );
        assert_eq!(text::hex(&imsi_key("310170212226432").unwrap()), "3901712021224623");
        for method in 1..=3 {
            let mut message = sealed(&secrets("12345"), &format!("a/b; sec={method}")).unwrap();
            assert_eq!(
                [secrets("12345").verify(&message), secrets("12346").verify(&message)],
                [Some(true), Some(false)]
            );
            message.body.push(0);
            assert_eq!(secrets("12345").verify(&message), Some(false));
        }
    }

    #[test]
    fn with_userpinmac_the_pin_can_hold_the_mac() {
        let digits: String =
            mac(b"12345", b"x")[..5].iter().map(|byte| (byte % 10).to_string()).collect();
        let verify = |body: &[u8]| {
            secrets(&format!("12345{digits}")).verify(&Message {
                content_type: "a/b; sec=3".into(),
                body: body.into(),
                ..Message::default()
            })
        };
        assert_eq!([verify(b"x"), verify(b"y")], [Some(true), Some(false)]);
    }

    #[test]
    fn netwpin_is_for_provisioning_and_must_be_switched_on() {
        let (allowed, content_type) =
            (Secrets { netwpin: true, ..secrets("1") }, format!("{PROVISIONING}; sec=0"));
        assert!(
            sealed(&allowed, "a/b; sec=0").is_err()
                && sealed(&secrets("1"), &content_type).is_err()
        );
        let message = sealed(&allowed, &content_type).unwrap();
        assert_eq!(
            [allowed.verify(&message), secrets("1").verify(&message)],
            [Some(true), Some(false)]
        );
    }
}
