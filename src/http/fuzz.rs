//! The harnesses for what only the gateway's routes read.

use axum::http::HeaderMap;
use bytes::Bytes;
use futures_util::{FutureExt, stream};

use super::access::basic_credentials;
use super::api::sessions::Form;
use super::pap::body::Body;
use super::pap::content::Entity;
use crate::proto::mbms::schedule::ALWAYS;
use crate::proto::push::registration::Identity;
use crate::proto::schedule::{Priority, Timetable};
use crate::store::Terms;

/// A sound request has the same parts, however it is cut into pieces.
pub(crate) fn pap_request(input: &[u8]) -> Option<()> {
    let [whole, pieces] = [usize::MAX, 1 + input.len() % 7].map(|step| {
        let chunks: Vec<_> =
            input.chunks(step).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).collect();
        let read = async {
            let mut body = Body::new("multipart/related; boundary=b", stream::iter(chunks)).ok()?;
            let (control, headers) = (body.control().await.ok()?, body.next_part().await.ok()??);
            let entity = Entity::read(&headers, &HeaderMap::new()).ok()?;
            Some((control, entity.content_type, entity.headers, body.entity().await.ok()?))
        };
        read.now_or_never().expect("it has nothing to wait for")
    });
    assert_eq!(whole.as_ref()?, pieces.as_ref()?);
    Some(())
}

pub(crate) fn credentials(input: &[u8]) -> Option<()> {
    let header = str::from_utf8(input).ok()?;
    assert!(header.contains(&Identity::from_header(header).id));
    basic_credentials(header).map(drop)
}

pub(crate) fn session_terms(input: &[u8]) -> Option<()> {
    let terms =
        Terms { timetable: Timetable::once(ALWAYS), carousel: None, priority: Priority::Medium };
    Form::parse(input).ok()?.amend(terms).ok().map(drop)
}
