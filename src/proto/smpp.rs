//! What pushes need of SMPP 3.4, on the `rusmpp` crate's PDUs.

use bytes::{Buf, BytesMut};
use rusmpp::pdus::{BindTransceiver, BindTransmitter, DeliverSm, SubmitSm};
use rusmpp::tlvs::TlvValue;
use rusmpp::tokio_codec::CommandCodec;
use rusmpp::types::{COctetString, EmptyOrFullCOctetString, OctetString};
use rusmpp::values::{InterfaceVersion, Npi, Ton};
use rusmpp::{Command, Pdu};
use tokio_util::codec::{Decoder, Encoder};

use super::octets::Malformed;
use super::time::Time;
use super::units::keywords;

pub(crate) const PORT: u16 = 2775;
const MAX_PDU: usize = 70_000;
/// Bits of `esm_class`.
const HAS_HEADER: u8 = 0x40;
const RECEIPT: u8 = 0x04;

/// A PDU that has a sound length, but cannot be read.
#[derive(Debug)]
pub(crate) struct Unreadable {
    pub(crate) id: u32,
    pub(crate) status: u32,
    pub(crate) sequence: u32,
}

/// Takes a PDU off a stream, if all of it has come. After an error the stream is of no use.
pub(crate) fn take(
    stream: &mut BytesMut,
) -> Result<Option<Result<Command, Unreadable>>, Malformed> {
    let Some(len) = stream.first_chunk().map(|&len| u32::from_be_bytes(len) as usize) else {
        return Ok(None);
    };
    if !(16..=MAX_PDU).contains(&len) {
        return Err(Malformed("its length is impossible"));
    } else if stream.len() < len {
        return Ok(None);
    }
    let mut head = &stream[4..16];
    let unreadable =
        Unreadable { id: head.get_u32(), status: head.get_u32(), sequence: head.get_u32() };
    Ok(Some(
        CommandCodec::new()
            .without_max_length()
            .decode(&mut stream.split_to(len))
            .ok()
            .flatten()
            .ok_or(unreadable),
    ))
}

pub(crate) fn put(out: &mut BytesMut, command: &Command) {
    CommandCodec::new().encode(command, out).expect("a buffer takes any PDU");
}

/// Text that does not fit its field, or is not ASCII, is left out.
pub(crate) fn field<const MAX: usize>(text: &str) -> COctetString<1, MAX> {
    text.parse().unwrap_or_default()
}

pub(crate) fn bind(system_id: &str, secret: &str, system_type: &str, is_transceiver: bool) -> Pdu {
    macro_rules! bind {
        ($kind:ty) => {{
            let bind = <$kind>::builder().system_id(field(system_id)).password(field(secret));
            bind.system_type(field(system_type))
                .interface_version(InterfaceVersion::Smpp3_4)
                .build()
                .into()
        }};
    }
    if is_transceiver { bind!(BindTransceiver) } else { bind!(BindTransmitter) }
}

/// One short message of 8-bit data with a header.
pub(crate) struct Submission<'a> {
    pub(crate) from: &'a str,
    pub(crate) to: &'a str,
    pub(crate) data: &'a [u8],
    /// With none, it is tried once.
    pub(crate) valid_until: Option<Time>,
    pub(crate) is_urgent: bool,
    pub(crate) wants_receipt: bool,
}

fn numbering(address: &str) -> (Ton, Npi) {
    match address.bytes().next() {
        Some(b'+') => (Ton::International, Npi::Isdn),
        Some(_) if !address.bytes().all(|b| b.is_ascii_digit()) => {
            (Ton::Alphanumeric, Npi::Unknown)
        }
        _ => (Ton::Unknown, Npi::Unknown),
    }
}

impl From<Submission<'_>> for Pdu {
    fn from(
        Submission { from, to, data, valid_until, is_urgent, wants_receipt }: Submission<'_>,
    ) -> Self {
        const DATAGRAM_MODE: u8 = 0x01;
        let validity = valid_until.and_then(|time| {
            time.format("%y%m%d%H%M%S000+").to_string().parse::<EmptyOrFullCOctetString<17>>().ok()
        });
        let (source, destination) = (numbering(from), numbering(to));
        SubmitSm::builder()
            .source_addr_ton(source.0)
            .source_addr_npi(source.1)
            .source_addr(field(from.trim_start_matches('+')))
            .dest_addr_ton(destination.0)
            .dest_addr_npi(destination.1)
            .destination_addr(field(to.trim_start_matches('+')))
            .esm_class((HAS_HEADER | if valid_until.is_none() { DATAGRAM_MODE } else { 0 }).into())
            .priority_flag(u8::from(is_urgent).into())
            .validity_period(validity.unwrap_or_default())
            .registered_delivery(u8::from(wants_receipt).into())
            .data_coding(0x04.into())
            .short_message(OctetString::from_vec(data.into()).unwrap_or_default())
            .build()
            .into()
    }
}

/// The user data of a submission, if it starts with a header.
pub(crate) fn user_data(submit: &SubmitSm) -> Option<&[u8]> {
    let payload = submit.tlvs().iter().find_map(|tlv| match tlv.value()? {
        TlvValue::MessagePayload(payload) => Some(&payload.value[..]),
        _ => None,
    });
    (u8::from(submit.esm_class) & HAS_HEADER != 0)
        .then(|| payload.unwrap_or(submit.short_message()))
}

keywords! {
    /// What has finally become of a short message.
    Fate, "a fate of a short message" { Delivered = "delivered", Expired = "expired", Undeliverable = "undeliverable" }
}

keywords! {
    /// How the text of a receipt writes an ID: as it was given, or in the other radix.
    ReceiptIds, "a form of the IDs in receipts" { Same = "same", Decimal = "decimal", Hexadecimal = "hexadecimal" }
}

impl ReceiptIds {
    fn as_given(self, id: &str) -> Option<String> {
        match self {
            Self::Same => Some(id.into()),
            Self::Decimal => id.parse::<u128>().ok().map(|id| format!("{id:x}")),
            Self::Hexadecimal => u128::from_str_radix(id, 16).ok().map(|id| id.to_string()),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Receipt {
    pub(crate) message_id: String,
    pub(crate) fate: Fate,
}

/// The form in which IDs are compared.
pub(crate) fn plain_id(id: &str) -> String {
    id.trim().trim_start_matches('0').to_ascii_lowercase()
}

impl Receipt {
    /// From its options, or else from the text of Appendix B. `None` if it is no final receipt.
    pub(crate) fn read(deliver: &DeliverSm, ids: ReceiptIds) -> Option<Self> {
        let text = String::from_utf8_lossy(deliver.short_message()).to_lowercase();
        let stated = |key| text.split_whitespace().find_map(|word| word.strip_prefix(key));
        let (mut id, mut state) = (None, None);
        for tlv in deliver.tlvs() {
            match tlv.value() {
                Some(TlvValue::ReceiptedMessageId(value)) => id = Some(value.as_str().into()),
                Some(&TlvValue::MessageState(value)) => state = Some(u8::from(value)),
                _ => {}
            }
        }
        let fate = match (state, stated("stat:")) {
            (Some(2), _) | (None, Some("delivrd")) => Fate::Delivered,
            (Some(3), _) | (None, Some("expired")) => Fate::Expired,
            (Some(4 | 5 | 7 | 8), _)
            | (None, Some("deleted" | "undeliv" | "unknown" | "rejectd" | "failed")) => {
                Fate::Undeliverable
            }
            _ => return None,
        };
        let id = id.or_else(|| ids.as_given(stated("id:")?))?;
        (u8::from(deliver.esm_class) & 0x3c == RECEIPT)
            .then_some(Self { message_id: plain_id(&id), fate })
    }

    pub(crate) fn delivered(message_id: &str, submit: &SubmitSm) -> Pdu {
        let text = format!("id:{message_id} stat:DELIVRD");
        DeliverSm::builder()
            .source_addr(submit.destination_addr.clone())
            .destination_addr(submit.source_addr.clone())
            .esm_class(RECEIPT.into())
            .short_message(OctetString::from_vec(text.into()).unwrap_or_default())
            .build()
            .into()
    }
}
