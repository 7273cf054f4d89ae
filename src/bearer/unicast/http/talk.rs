//! The gateway's requests on one OTA-HTTP connection: registration, and pushes.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::SendRequest;
use hyper::{Method, Request, StatusCode};
use tokio::time::{sleep, timeout};

use crate::bearer::unicast::directory::{Directory, Key, Proof};
use crate::bearer::unicast::errand::{Attempt, Errand, unconfirmed};
use crate::bearer::unicast::hub::Carriers;
use crate::config::{Carrier, OtaHttpConfig};
use crate::net::{self, headers_of};
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::ota_http::auth::{self, Challenge, Claim, Scheme};
use crate::proto::ota_http::{self, Cpi};
use crate::proto::pap::Code;
use crate::proto::push::{Message, PUSH_ID, Rejection};
use crate::store::{Carriage, Verdict};

/// Of requests for one registration or one push.
const MAX_ROUNDS: usize = 6;
/// For the answer to a push, with a second more for each 100 kB, since it may first fetch a link.
const PATIENCE: Duration = Duration::from_secs(30);

struct Answer {
    status: StatusCode,
    headers: Headers,
    /// `None` if it was too long.
    body: Option<Bytes>,
}

impl Answer {
    fn push_status(&self) -> Option<u16> {
        ota_http::status(self.headers.get(ota_http::STATUS)?)
    }
}

pub(super) struct Talk {
    sender: SendRequest<Full<Bytes>>,
    cpi: Cpi,
    /// `None` if the terminal has given none.
    tag: Option<String>,
    is_stale: bool,
    is_authenticated: bool,
    /// The terminal's, to which every request has the answer.
    challenge: Option<Challenge>,
}

impl Talk {
    /// §7.2.5.1 and §7.2.6. It returns what the terminal has proved itself to be.
    pub(super) async fn register(
        sender: SendRequest<Full<Bytes>>,
        config: &OtaHttpConfig,
        directory: &Directory,
    ) -> Result<(Self, Vec<Key>), String> {
        let mut talk = Self {
            sender,
            cpi: Cpi::read(&Headers::default()),
            tag: None,
            is_stale: true,
            is_authenticated: false,
            challenge: None,
        };
        let (mut keys, mut is_settled, mut failure) = (Vec::new(), false, None);
        for _ in 0..MAX_ROUNDS {
            let challenge = Challenge {
                scheme: config.scheme,
                realm: config.id.clone(),
                nonce: net::random_hex::<16>(),
            };
            let mut headers = Headers::default();
            if !is_settled {
                headers.add(
                    ota_http::AUTHENTICATE,
                    &challenge.write(
                        &failure.map_or(String::new(), |status| {
                            format!(", x-wap-auth-status={status}")
                        }),
                    ),
                );
            }
            let answer = talk.ask(config, Method::OPTIONS, headers, Vec::new()).await?;
            if failure == Some(auth::NO_RETRY) {
                return Err("its credentials are wrong".into());
            }
            if let Some(claim) = answer
                .headers
                .get(ota_http::AUTHORIZATION)
                .and_then(Claim::read)
                .filter(|_| !is_settled)
            {
                let is_of =
                    |password: &str| claim.proves(&challenge, password, Method::OPTIONS.as_str());
                let Some(proved) = directory
                    .prove(
                        &claim.user,
                        claim.password(&challenge).map_or(Proof::Digest(&is_of), Proof::Secret),
                    )
                    .await
                else {
                    failure = Some(failure.map_or(auth::RETRY, |_| auth::NO_RETRY));
                    continue;
                };
                (keys, talk.is_authenticated) = (proved, true);
            } else if !talk.is_authenticated && !config.anonymous {
                return Err("it did not authenticate".into());
            }
            is_settled = true;
            if answer.status != StatusCode::PRECONDITION_FAILED
                && talk.take_registration(config, &answer).await?
            {
                return Ok((talk, keys));
            }
        }
        Err("it keeps putting off its registration".into())
    }

    /// False if the request should be made again.
    async fn take_registration(
        &mut self,
        config: &OtaHttpConfig,
        answer: &Answer,
    ) -> Result<bool, String> {
        match (answer.status, answer.push_status()) {
            (StatusCode::UNAUTHORIZED, _) => self.take_challenge(config, answer).map(|()| false),
            (_, Some(300)) => {
                sleep(Duration::from_secs(1)).await;
                Ok(false)
            }
            (status, Some(500..600) | None) if status.is_success() => {
                (self.cpi, self.tag, self.is_stale) = (
                    Cpi::read(&answer.headers),
                    answer
                        .headers
                        .get(ota_http::CPI_TAG)
                        .filter(|tag| tag.len() <= 64)
                        .map(String::from),
                    false,
                );
                Ok(true)
            }
            (status, push_status) => {
                Err(format!("it refuses to register: {}", push_status.unwrap_or(status.as_u16())))
            }
        }
    }

    /// Basic shows the gateway's secret, so only a terminal that has proved itself gets that.
    fn take_challenge(&mut self, config: &OtaHttpConfig, answer: &Answer) -> Result<(), String> {
        let offered =
            answer.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("www-authenticate"));
        let usable = offered
            .filter_map(|(_, value)| Challenge::read(value))
            .filter(|challenge| challenge.scheme == Scheme::Digest || self.is_authenticated);
        self.challenge = usable
            .min_by_key(|challenge| challenge.scheme != Scheme::Digest)
            .filter(|_| config.secret.is_some());
        self.challenge
            .as_ref()
            .map(drop)
            .ok_or_else(|| "it asks the gateway for credentials that it cannot be given".into())
    }

    async fn ask(
        &mut self,
        config: &OtaHttpConfig,
        method: Method,
        headers: Headers,
        body: Vec<u8>,
    ) -> Result<Answer, String> {
        let broke = |error: hyper::Error| format!("the connection broke: {error}");
        let mut request = Request::builder()
            .method(&method)
            .uri(ota_http::PATH)
            .header("host", "")
            .header(ota_http::VERSION, ota_http::OUR_VERSION);
        if let Some((challenge, secret)) = self.challenge.as_ref().zip(config.secret.as_ref()) {
            request = request
                .header("authorization", challenge.answer(&config.id, secret, method.as_str()));
        }
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        self.sender.ready().await.map_err(broke)?;
        let (head, body) = self
            .sender
            .send_request(request.body(body.into()).map_err(|error| error.to_string())?)
            .await
            .inspect_err(|error| {
                if error.is_parse_too_large() {
                    limits::TERMINAL_HEAD.note()
                }
            })
            .map_err(broke)?
            .into_parts();
        let body = Limited::new(body, limits::RESPONSE_SIZE.get())
            .collect()
            .await
            .ok()
            .map(|body| body.to_bytes());
        let answer = Answer { status: head.status, headers: headers_of(&head.headers), body };
        match answer.push_status() == Some(600)
            || answer
                .headers
                .get(ota_http::VERSION)
                .is_some_and(|versions| !ota_http::speaks_ours(versions))
        {
            true => Err("it does not speak version 1 of OTA-HTTP".into()),
            false => Ok(answer),
        }
    }

    /// The entity for this terminal, unless it is too large.
    fn fit(&self, errand: &Errand<'_>, message: &Message) -> Result<Option<Vec<u8>>, Verdict> {
        let Errand { parcel, .. } = errand;
        let mut message = if self.cpi.accepts(&message.content_type) {
            message.clone()
        } else {
            parcel.compiled(message)?
        };
        if !self.cpi.accepts(&message.content_type) {
            return Err(Verdict::failure(
                Code::CAPABILITIES_NOT_SUPPORTED,
                format!("the terminal does not accept {}", parcel.push.content_type),
            ));
        } else if message.headers.get(PUSH_ID).is_none() {
            // It is sent again if the connection breaks before the answer.
            message.headers.add(PUSH_ID, parcel.push.id.as_str());
        }
        // The limit is on what the terminal has once it has unpacked it.
        if ota_http::write_entity(&message).len() > self.cpi.max_size {
            return Ok(None);
        } else if self.cpi.deflate && !parcel.push.service.verbatim {
            message.deflate();
        }
        Ok(Some(ota_http::write_entity(&message)))
    }

    /// §7.4. After an error the connection is of no use.
    pub(super) async fn push(
        &mut self,
        config: &OtaHttpConfig,
        errand: &Errand<'_>,
        carriers: &Carriers,
    ) -> Result<Attempt, Attempt> {
        let patience = PATIENCE + Duration::from_secs(errand.parcel.push.size / 100_000);
        for _ in 0..MAX_ROUNDS {
            if self.is_stale {
                let answer = timeout(
                    PATIENCE,
                    self.ask(config, Method::OPTIONS, Headers::default(), Vec::new()),
                )
                .await;
                let answer = answer
                    .unwrap_or_else(|_| Err("the terminal did not answer".into()))
                    .map_err(Attempt::Absent)?;
                self.take_registration(config, &answer).await.map_err(Attempt::Absent)?;
                continue;
            } else if !self.cpi.has_application(errand.parcel.application().as_ref()) {
                return Ok(Attempt::Unfit(Verdict::failure(
                    Code::CAPABILITIES_NOT_SUPPORTED,
                    "the terminal does not have the push's application",
                )));
            }
            let entity =
                match errand.parcel.pack(carriers, &|message| self.fit(errand, message)).await {
                    Ok(entity) => entity,
                    Err(verdict) => return Ok(Attempt::Unfit(verdict)),
                };
            let mut headers = Headers::default().with("content-type", ota_http::MEDIA_TYPE);
            self.tag.iter().for_each(|tag| headers.add(ota_http::CPI_TAG, tag));
            errand.parcel.flags.info().inspect(|info| headers.add(ota_http::INFO, info));
            if self.sender.is_closed() {
                return Err(Attempt::Absent("no connection".into()));
            }
            errand.set_offered(Some((Carrier::OtaHttp, false)));
            let answer = timeout(patience, self.ask(config, Method::POST, headers, entity))
                .await
                .map_err(|_| errand.unanswered())?
                .map_err(Attempt::Absent)?;
            let rejection = match (answer.status, answer.push_status()) {
                (_, None) if answer.headers.get(ota_http::STATUS).is_some() => {
                    return Err(Attempt::Ended(unconfirmed(
                        "the terminal's push status is malformed",
                    )));
                }
                (status, accepted @ (Some(400..500) | None)) if status.is_success() => {
                    self.is_stale = accepted == Some(401);
                    return Ok(Attempt::Done(carriage(answer, errand)));
                }
                (StatusCode::UNAUTHORIZED, _) => {
                    self.take_challenge(config, &answer).map(|()| None).map_err(Attempt::Absent)?
                }
                (_, Some(256)) => {
                    self.is_stale = true;
                    None
                }
                (_, Some(code @ 234..300)) => Some(Rejection(code)),
                (status, _) => Some(if status.is_server_error() {
                    Rejection::REQUESTED
                } else {
                    Rejection::REFUSED
                }),
            };
            errand.set_offered(None);
            if let Some(rejection) = rejection {
                return Ok(Attempt::rejected(rejection));
            }
        }
        Ok(Attempt::rejected(if self.is_stale { Rejection(256) } else { Rejection::REFUSED }))
    }
}

fn carriage(Answer { headers, body, .. }: Answer, errand: &Errand<'_>) -> Carriage {
    let content_type = headers.get("content-type").unwrap_or("application/octet-stream");
    if body.is_none() {
        errand.trail().flaw = Some(
            "its response was dropped: it was cut short, or too long (limits.response_size)".into(),
        );
    }
    let response = body
        .filter(|body| !body.is_empty() && errand.parcel.flags.wants_response())
        .map(|body| (content_type.into(), body.into()));
    Carriage { bearer: Carrier::OtaHttp.as_str(), is_confirmed: true, response }
}
