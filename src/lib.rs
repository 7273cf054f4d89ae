//! Send a file once, and reach any number of receivers: an OMA Push gateway built around FLUTE.
//!
//! - [`Gateway`] runs the whole service from its configuration files.
//! - [`client::Client`] registers with a gateway or listens to a session, and delivers files.
//! - [`flute::Sender`] sends files with no gateway.
#![warn(missing_docs)]

#[cfg(not(target_os = "linux"))]
compile_error!("pushcast runs on Linux only: its packet path uses sendmmsg and recvmmsg");

// Each of these imports only from those below it:
// cli, server, http, watch, bearer, mms, client, gateway, store, config, flute, net, proto.
mod bearer;
#[doc(hidden)]
pub mod cli;
pub mod client;
mod config;
pub mod flute;
mod gateway;
mod http;
mod mms;
mod net;
mod proto;
mod server;
mod store;
mod watch;

pub use net::Interface;
pub use proto::push::ApplicationId;
pub use proto::units::{InvalidValue, Rate, parse_duration, parse_size};
pub use server::{Gateway, GatewayError};
