//! A `wsp://`, `smpp://`, `ota-http://` or `ota-https://` source.

use std::net::SocketAddr;

use url::Url;

use crate::proto::wap::wsp;
use crate::proto::{ota_http, smpp};

const OPTIONS: &str = "its options are ?session=GATEWAY:PORT for wsp, and ?listen for ota-http";

pub(in crate::client) struct Source {
    pub(super) address: SocketAddr,
    pub(super) role: Role,
}

pub(super) enum Role {
    /// It hears datagrams, and may hold a session with a gateway.
    Wsp {
        session: Option<SocketAddr>,
    },
    /// It stands in for an SMS centre.
    Centre,
    Caller {
        host: String,
        is_secure: bool,
    },
    Callee {
        is_secure: bool,
    },
}

impl Source {
    /// `look_up` is given a URI and its usual port.
    pub(in crate::client) fn read(
        url: &Url,
        look_up: &dyn Fn(&Url, u16) -> Result<SocketAddr, String>,
    ) -> Result<Self, String> {
        let is_secure = url.scheme() == "ota-https";
        let http = if is_secure { ota_http::SECURE_PORT } else { ota_http::PORT };
        let (role, port) = match (url.scheme(), &url.query_pairs().collect::<Vec<_>>()[..]) {
            ("wsp", []) => (Role::Wsp { session: None }, wsp::PUSH_PORT),
            ("wsp", [(key, gateway)]) if key == "session" => {
                let gateway = Url::parse(&format!("wsp://{gateway}"))
                    .map_err(|error| format!("session: {error}"))?;
                (Role::Wsp { session: Some(look_up(&gateway, wsp::SESSION_PORT)?) }, wsp::PUSH_PORT)
            }
            ("smpp", []) => (Role::Centre, smpp::PORT),
            ("ota-http" | "ota-https", []) => {
                (Role::Caller { host: url.host_str().unwrap_or_default().into(), is_secure }, http)
            }
            ("ota-http" | "ota-https", [(key, _)]) if key == "listen" => {
                (Role::Callee { is_secure }, http)
            }
            _ => return Err(OPTIONS.into()),
        };
        Ok(Self { address: look_up(url, port)?, role })
    }
}
