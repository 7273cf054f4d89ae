//! OTA-HTTP at the terminal, which is the HTTP server whichever side has called (Push OTA 2.3 §7).

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use sha2::{Digest, Sha256};
use tokio::net::{TcpListener, TcpStream};

use tokio::time::timeout;

use super::Terminal;
use super::trust::Login;
use crate::net::Places;
use crate::net::tcp::{self, Backoff};
use crate::net::{self, tls};
use crate::proto::limits;
use crate::proto::mime::{self, Headers};
use crate::proto::ota_http::auth::{self, Challenge, Claim, Scheme};
use crate::proto::ota_http::{self, Cpi};
use crate::proto::push::Rejection;
use crate::proto::text::hex;
use http_body_util::LengthLimitError;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(in crate::client) struct Gateway {
    pub(in crate::client) address: SocketAddr,
    /// The name in its certificate.
    pub(in crate::client) host: String,
    pub(in crate::client) is_secure: bool,
}

impl Terminal {
    /// The TO-TCP method. A connection that should last is made again whenever it is lost.
    /// False if there is one already.
    pub(in crate::client) fn call(
        self: &Arc<Self>,
        gateway: Gateway,
        local: Option<IpAddr>,
        is_lasting: bool,
    ) -> bool {
        self.contact(gateway.address, async move |terminal| {
            let (mut backoff, mut told, address) =
                (Backoff::default(), String::new(), gateway.address);
            while !terminal.closing.is_cancelled() {
                let began = Instant::now();
                let Some(connected) =
                    terminal.closing.run_until_cancelled(tcp::connect_from(address, local)).await
                else {
                    return;
                };
                let result = async { terminal.serve(connected?, &gateway).await }.await;
                if let Err(fault) = result
                    && std::mem::replace(&mut told, fault) != told
                {
                    terminal.warn(format!("the gateway at {address}: {told}"));
                }
                if !is_lasting {
                    return;
                } else if began.elapsed() > PATIENCE {
                    backoff.reset();
                }
                terminal.closing.run_until_cancelled(backoff.wait()).await;
            }
        })
    }

    /// The PO-TCP method.
    pub(super) async fn answer_calls(self: Arc<Self>, listener: TcpListener, is_secure: bool) {
        let places = Places::new(&limits::RECEIVER_CONNECTIONS);
        loop {
            let (place, (stream, address)) = (places.take().await, tcp::accept(&listener).await);
            let (terminal, gateway) =
                (Arc::clone(&self), Gateway { address, host: address.ip().to_string(), is_secure });
            self.tasks.spawn(async move {
                if let Err(fault) = terminal.serve(stream, &gateway).await {
                    terminal.warn(format!("the gateway at {address}: {fault}"));
                }
                drop(place);
            });
        }
    }

    async fn serve(self: &Arc<Self>, stream: TcpStream, gateway: &Gateway) -> Result<(), String> {
        let (ip, trust) = (
            gateway.address.ip(),
            gateway.is_secure.then(|| tls::client_config(self.options.ca_file.as_deref())),
        );
        if !self.trust.is_allowed(ip.into()) {
            return Err("it is not on the whitelist".into());
        }
        tcp::keep_alive(&stream);
        let securing = tls::connect(
            stream,
            trust.transpose().map_err(|error| error.to_string())?,
            &gateway.host,
        );
        let stream =
            timeout(PATIENCE, securing).await.map_err(|_| "no TLS: it did not answer")??;
        let cpi = Cpi {
            accept: "*/*".into(),
            applications: self.applications(),
            deflate: true,
            max_size: limits::HELD_PUSH.get(),
        };
        let server = Server {
            terminal: self,
            ip,
            login: self.trust.login(ip),
            cpi,
            nonce: net::random_hex::<16>(),
            is_refused: AtomicBool::new(false),
            is_doubted: AtomicBool::new(false),
        };
        let service = hyper::service::service_fn(async |request| {
            Ok::<_, Infallible>(server.answer(request).await)
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        let mut connection = pin!(
            http.title_case_headers(true)
                .header_read_timeout(None)
                .serve_connection(TokioIo::new(stream), service)
        );
        let ended = tokio::select! {
            ended = connection.as_mut() => Some(ended),
            () = self.closing.cancelled() => None,
            () = self.trust.login_changes(ip, &server.login) => None,
        };
        if ended.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = timeout(PATIENCE, connection).await;
            return Ok(());
        }
        Err(if server.is_refused.load(Ordering::Relaxed) {
            "it does not accept the client's credentials"
        } else if server.is_doubted.load(Ordering::Relaxed) {
            "it did not prove the gateway secret that the client was given"
        } else {
            "it closed the connection"
        }
        .into())
    }
}

/// One connection's.
struct Server<'a> {
    terminal: &'a Arc<Terminal>,
    ip: IpAddr,
    login: Option<Login>,
    cpi: Cpi,
    nonce: String,
    is_refused: AtomicBool,
    /// The gateway's last request did not prove its secret.
    is_doubted: AtomicBool,
}

/// An HTTP status, a push status, and a body.
type Verdict = (StatusCode, u16, Vec<u8>);

impl Server<'_> {
    fn id(&self) -> &str {
        match &self.login {
            Some(Login::Registered(identity) | Login::Account(identity)) => &identity.id,
            None => "anonymous",
        }
    }

    async fn answer(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let ((head, body), mut out) = (request.into_parts(), Headers::default());
        let (asked, is_push) = (net::headers_of(&head.headers), head.method == Method::POST);
        let body = Limited::new(body, limits::HELD_PUSH.get())
            .collect()
            .await
            .inspect_err(|error| {
                if error.is::<LengthLimitError>() {
                    limits::HELD_PUSH.note()
                }
            })
            .ok()
            .map(|body| body.to_bytes());
        asked.get(ota_http::VERSION).inspect(|_| out.add(ota_http::VERSION, ota_http::OUR_VERSION));
        let (retry, no_retry) = if is_push { (234, 235) } else { (300, 301) };
        let refused = |status, code| (status, code, Vec::new());
        let (status, code, body) =
            if head.uri.path() != ota_http::PATH || !(is_push || head.method == Method::OPTIONS) {
                refused(StatusCode::NOT_FOUND, no_retry)
            } else if asked
                .get(ota_http::VERSION)
                .is_some_and(|versions| !ota_http::speaks_ours(versions))
            {
                refused(StatusCode::BAD_REQUEST, 600)
            } else if !self.identify(&asked, &head.method, &mut out) {
                refused(StatusCode::PRECONDITION_FAILED, no_retry)
            } else if !self.is_proved(&asked, &head.method, &mut out) {
                refused(StatusCode::UNAUTHORIZED, retry)
            } else if is_push {
                self.take_push(&asked, body, &mut out).await
            } else {
                self.register(&asked, &mut out)
            };
        let response =
            out.iter().fold(Response::builder().status(status), |response, (name, value)| {
                response.header(name, value)
            });
        response.header(ota_http::STATUS, code).body(body.into()).unwrap_or_default()
    }

    /// Answers the gateway's challenge, if it makes one. False if that cannot be done.
    fn identify(&self, asked: &Headers, method: &Method, out: &mut Headers) -> bool {
        let Some(header) = asked.get(ota_http::AUTHENTICATE) else { return true };
        self.is_refused.store(auth::failure(header).is_some(), Ordering::Relaxed);
        let is_final = auth::failure(header) == Some(auth::NO_RETRY);
        let Some((challenge, login)) =
            Challenge::read(header).zip(self.login.as_ref()).filter(|_| !is_final)
        else {
            out.add(ota_http::AUTHORIZATION, &format!("x-wap-auth-status={}", auth::NO_RETRY));
            out.add("connection", if is_final { "close" } else { "keep-alive" });
            return false;
        };
        let password = match (login, challenge.scheme) {
            // That is all that the gateway keeps of a registered client's secret.
            (Login::Registered(identity), Scheme::Digest) => hex(&Sha256::digest(&identity.secret)),
            (Login::Registered(identity) | Login::Account(identity), _) => identity.secret.clone(),
        };
        out.add(ota_http::AUTHORIZATION, &challenge.answer(self.id(), &password, method.as_str()));
        true
    }

    /// Whether the gateway has shown its secret, if the client has one to hold it to.
    fn is_proved(&self, asked: &Headers, method: &Method, out: &mut Headers) -> bool {
        let Some(secret) = &self.terminal.options.gateway_secret else { return true };
        let challenges = [Scheme::Digest, Scheme::Basic].map(|scheme| Challenge {
            scheme,
            realm: self.id().into(),
            nonce: self.nonce.clone(),
        });
        let claim = asked.get("authorization").and_then(Claim::read);
        let is_proved = claim.is_some_and(|claim| {
            challenges.iter().any(|challenge| claim.proves(challenge, secret, method.as_str()))
        });
        challenges.iter().filter(|_| !is_proved).for_each(|challenge| {
            out.add("www-authenticate", &challenge.write(", domain=\"/wappush\""))
        });
        self.is_doubted.store(!is_proved, Ordering::Relaxed);
        is_proved
    }

    fn register(&self, asked: &Headers, out: &mut Headers) -> Verdict {
        self.terminal.note_session();
        if asked.get(ota_http::AUTHENTICATE).is_none() {
            out.add(ota_http::TERMINAL_ID, self.id());
        }
        out.add("x-wap-bearer-indication", if self.ip.is_ipv4() { "00" } else { "01" });
        out.add("x-wap-push-user-agent", concat!("pushcast/", env!("CARGO_PKG_VERSION")));
        if asked.get(ota_http::CPI_TAG) == Some(&self.cpi.tag()) {
            return (StatusCode::NO_CONTENT, 500, Vec::new());
        }
        self.cpi
            .headers()
            .with(ota_http::CPI_TAG, &self.cpi.tag())
            .iter()
            .for_each(|(name, value)| out.add(name, value));
        (StatusCode::NO_CONTENT, 501, Vec::new())
    }

    async fn take_push(&self, asked: &Headers, body: Option<Bytes>, out: &mut Headers) -> Verdict {
        let is_entity =
            asked.get("content-type").is_some_and(|its| mime::is_type(its, ota_http::MEDIA_TYPE));
        let settlement = match body.map(|body| ota_http::read_entity(&body, &limits::HELD_PUSH)) {
            _ if asked.get(ota_http::CPI_TAG).is_some_and(|tag| tag != self.cpi.tag()) => {
                Err(Rejection(256))
            }
            None => Err(Rejection::NO_RESOURCES),
            Some(Ok(push)) if is_entity => {
                self.terminal.take("ota_http", self.ip.into(), None, push).await.await
            }
            Some(_) => {
                self.terminal.count("malformed pushes");
                Err(Rejection::UNKNOWN_TYPE)
            }
        };
        match settlement.map(|response| {
            response
                .filter(|_| asked.get(ota_http::INFO).is_some_and(|info| info.contains("response")))
        }) {
            Ok(None) => (StatusCode::NO_CONTENT, 400, Vec::new()),
            Ok(Some((content_type, body))) => {
                out.add("content-type", &content_type);
                (StatusCode::OK, 400, body)
            }
            Err(Rejection(code)) => {
                out.add(ota_http::CPI_TAG, &self.cpi.tag());
                (StatusCode::NO_CONTENT, code, Vec::new())
            }
        }
    }
}
