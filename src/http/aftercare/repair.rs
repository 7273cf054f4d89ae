//! The file repair server, for symbols and for byte ranges (TS 26.346 §9.3).

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use tokio::sync::mpsc;

use super::Listener;
use crate::bearer::repair::{Answer, Repairable};
use crate::gateway::{Core, Origin, RepairPermit};
use crate::http::{PATIENCE, Problem, header_text};
use crate::net;
use crate::proto::flute::fdt;
use crate::proto::mbms::ranges;
use crate::proto::mbms::repair::{self, Query, RepairError};
use crate::proto::mime::Headers;
use crate::store::{SentObject, Wanted};

/// An answer that is not the one asked for. Those of §9.3.7.1 are plain text.
pub(super) enum Refused {
    Specified(RepairError),
    Other(Problem),
}

impl From<RepairError> for Refused {
    fn from(error: RepairError) -> Self {
        Self::Specified(error)
    }
}

impl<T: Into<Problem>> From<T> for Refused {
    fn from(problem: T) -> Self {
        Self::Other(problem.into())
    }
}

impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        let mut response = match self {
            Self::Specified(error @ RepairError::UnknownArgument(_)) => {
                (StatusCode::NOT_IMPLEMENTED, format!("{error}\r\n")).into_response()
            }
            Self::Specified(error) => {
                (StatusCode::BAD_REQUEST, format!("{error}\r\n")).into_response()
            }
            Self::Other(problem) => problem.into_response(),
        };
        if response.status() == StatusCode::SERVICE_UNAVAILABLE {
            // Not the same for all, or all would be back together.
            response.headers_mut().insert(header::RETRY_AFTER, fastrand::u16(1..=3).into());
        }
        response.headers_mut().insert(header::SERVER, SERVER);
        response
    }
}

const SERVER: HeaderValue = HeaderValue::from_static("MBMS/6");

struct Request {
    core: Arc<Core>,
    origin: Origin,
    bearer: &'static str,
    permit: RepairPermit,
}

impl Request {
    fn admit(core: Arc<Core>, listener: &Listener) -> Result<Self, Problem> {
        let bearer = listener.bearer_with("repair", |aftercare| aftercare.repair.is_some())?;
        Ok(Self { permit: core.admit_repair()?, origin: listener.origin.clone(), core, bearer })
    }

    async fn find(&self, wanted: Wanted<'_>) -> Result<Vec<SentObject>, Problem> {
        Ok(self.core.store.sent_objects(&self.origin.channel, self.bearer, wanted).await?)
    }

    async fn open(&self, object: SentObject) -> Result<Arc<Repairable>, Problem> {
        Ok(Repairable::open(object, &self.core.store).await?)
    }

    async fn file(&self, query: &Query) -> Result<SentObject, Refused> {
        let mut error = RepairError::UnknownFile;
        for location in query.file.iter().flatten() {
            let exact =
                query.push_id.as_deref().map_or(Wanted::File(location, query.md5), Wanted::Push);
            let fits =
                |object: &SentObject| query.md5.is_none_or(|md5| object.file.md5 == Some(md5));
            if let Some(object) = self.find(exact).await?.pop().filter(fits) {
                return Ok(object);
            } else if query.md5.is_some()
                && !self.find(Wanted::File(location, None)).await?.is_empty()
            {
                error = RepairError::WrongDigest;
            }
        }
        Err(error.into())
    }

    /// The files of an FDT instance, each whole and as it travelled.
    async fn instance(
        self,
        service: &[String; 2],
        instance: Option<u32>,
    ) -> Result<Response, Refused> {
        let setup = self.core.setup();
        if !service
            .iter()
            .any(|id| setup.channel(&self.origin.channel).is_ok_and(|channel| channel.uri.is(id)))
        {
            return Err(RepairError::UnknownService.into());
        }
        let objects =
            self.find(Wanted::Instance(instance.ok_or(RepairError::UnknownInstance)?)).await?;
        let root_type = objects
            .first()
            .ok_or(RepairError::UnknownInstance)?
            .file
            .content_type
            .clone()
            .unwrap_or_default();
        let mut parts = Multipart::new();
        for object in objects {
            let object = self.open(object).await?;
            let file = &object.file;
            let mut headers = Headers::default().with("Content-Location", &file.location);
            file.content_type.iter().for_each(|value| headers.add("Content-Type", value));
            file.content_encoding.iter().for_each(|value| headers.add("Content-Encoding", value));
            parts.add(&headers, &object, 0..object.layout.len());
        }
        let root_type = root_type.split(';').next().unwrap_or_default();
        let (content_type, answer) =
            parts.finish(&format!("multipart/related; type=\"{root_type}\""));
        Ok(self.respond(&content_type, answer))
    }

    /// Streams from a task, which gives up its permit when a client stops reading.
    fn respond(self, content_type: &str, mut answer: Answer) -> Response {
        let (chunks, mut body) = mpsc::channel(1);
        tokio::spawn(async move {
            loop {
                let read = tokio::task::spawn_blocking(move || (answer.next_chunk(), answer));
                let chunk;
                let Ok(result) = read.await else { return };
                (chunk, answer) = result;
                if let Err(error) = &chunk {
                    tracing::error!(
                        channel = self.origin.channel,
                        "cannot read content for a repair: {error}"
                    );
                }
                let goes_on = chunk.as_ref().is_ok_and(|chunk| !chunk.is_empty());
                if chunks.send_timeout(chunk, PATIENCE).await.is_err() || !goes_on {
                    break;
                }
            }
            drop(self.permit);
            for (push, bytes) in answer.counts {
                self.core.count_repair(self.origin.clone(), push, bytes).await;
            }
            drop(chunks); // only now, so that a report on the file finds its bytes counted
        });
        let body = Body::from_stream(stream::poll_fn(move |context| body.poll_recv(context)));
        ([(header::CONTENT_TYPE, content_type)], [(header::SERVER, SERVER)], body).into_response()
    }
}

struct Multipart {
    /// Random, since the content is not read beforehand.
    boundary: String,
    answer: Answer,
}

impl Multipart {
    fn new() -> Self {
        Self { boundary: net::random_hex::<16>(), answer: Answer::default() }
    }

    fn add(&mut self, headers: &Headers, object: &Arc<Repairable>, bytes: std::ops::Range<u64>) {
        let mut head = format!("--{}\r\n", self.boundary).into_bytes();
        headers.write(&mut head);
        self.answer.add_text(head);
        self.answer.add_bytes(object, bytes);
        self.answer.add_text("\r\n");
    }

    fn finish(mut self, media_type: &str) -> (String, Answer) {
        self.answer.add_text(format!("--{}--\r\n", self.boundary));
        (format!("{media_type}; boundary={}", self.boundary), self.answer)
    }
}

pub(super) async fn symbols(
    State(core): State<Arc<Core>>,
    listener: Listener,
    RawQuery(query): RawQuery,
) -> Result<Response, Refused> {
    let (request, query) =
        (Request::admit(core, &listener)?, Query::read(&query.unwrap_or_default())?);
    if let (None, Some(service)) = (&query.file, &query.service) {
        return request.instance(service, query.instance).await;
    }
    let (object, mut answer) =
        (request.open(request.file(&query).await?).await?, Answer::default());
    query.runs(&object.layout)?.into_iter().for_each(|run| answer.add_symbols(&object, run));
    Ok(request.respond(repair::CONTAINER_TYPE, answer))
}

pub(super) async fn bytes(
    State(core): State<Arc<Core>>,
    listener: Listener,
    headers: HeaderMap,
) -> Result<Response, Refused> {
    const OCTETS: &str = "application/octet-stream";
    let (request, name) = (Request::admit(core, &listener)?, listener.push.unwrap_or_default());
    // §9.3.6.2 adds ".gz" for an object that travelled gzipped. With or without, it is that object.
    let found = request.find(Wanted::Push(name.trim_end_matches(".gz"))).await?.pop();
    let object =
        request
            .open(found.ok_or_else(|| {
                Problem::not_found("no such push can be repaired on this channel")
            })?)
            .await?;
    let (len, tag) = (object.layout.len(), object.file.md5.map_or(name, fdt::show_md5));
    let holds = |name| {
        header_text(&headers, name)
            .map(|tags| tags.split(',').any(|t| [&*tag, "*"].contains(&t.trim().trim_matches('"'))))
    };
    if holds(header::IF_MATCH) == Some(false) {
        return Err(Problem::new(
            StatusCode::PRECONDITION_FAILED,
            "the object has another entity tag",
        )
        .into());
    }
    let asked =
        header_text(&headers, header::RANGE).filter(|_| holds(header::IF_RANGE) != Some(false));
    let about = [(header::ETAG, format!("\"{tag}\"")), (header::ACCEPT_RANGES, "bytes".into())];
    let mut answer = Answer::default();
    Ok(match asked.and_then(|asked| ranges::read_request(asked, len)).as_deref() {
        None => {
            answer.add_bytes(&object, 0..len);
            (about, request.respond(OCTETS, answer)).into_response()
        }
        Some([]) => {
            (StatusCode::RANGE_NOT_SATISFIABLE, [(header::CONTENT_RANGE, format!("bytes */{len}"))])
                .into_response()
        }
        Some([range]) => {
            answer.add_bytes(&object, range.clone());
            let range = [(header::CONTENT_RANGE, ranges::content_range(range, len))];
            (StatusCode::PARTIAL_CONTENT, about, range, request.respond(OCTETS, answer))
                .into_response()
        }
        Some(several) => {
            let mut parts = Multipart::new();
            for range in several {
                let headers = Headers::default().with("Content-Type", OCTETS);
                parts.add(
                    &headers.with("Content-Range", &ranges::content_range(range, len)),
                    &object,
                    range.clone(),
                );
            }
            let (content_type, answer) = parts.finish("multipart/byteranges");
            (StatusCode::PARTIAL_CONTENT, about, request.respond(&content_type, answer))
                .into_response()
        }
    })
}
