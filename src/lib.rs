//! Send a file once, and reach any number of receivers: an OMA Push gateway built around FLUTE.
//!
//! | To | Use | Whole program |
//! |---|---|---|
//! | send files, with no gateway | [`flute::Sender`] | `examples/send.rs` |
//! | receive from a channel, a group or a capture | [`client::Client`] | `examples/receive.rs` |
//! | run a gateway, with its store, schedules and reports | [`Gateway`] | `examples/gateway.rs` |
//!
//! In the sources, `cargo run --example NAME` runs each on loopback. The client and the gateway need
//! a tokio runtime; the sender blocks, and needs none. All of it is for Linux only.
//!
//! # A file from a sender to a client
//!
//! ```
//! use pushcast::client::{Client, ClientOptions, Event};
//! use pushcast::flute::{SendOptions, Sender};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::thread::spawn(|| {
//! #     std::thread::sleep(std::time::Duration::from_secs(60));
//! #     std::process::exit(1)
//! # });
//! let mut client = Client::new(ClientOptions::new("inbox"))?;
//! client.listen("flute://239.255.0.3:3400?source=127.0.0.1").await?;
//!
//! std::fs::write("hello.txt", "Sent once.")?;
//! let mut options = SendOptions::new("239.255.0.3:3400".parse()?);
//! options.interface = Some("127.0.0.1".parse()?);
//! let sender = Sender::new(options)?;
//! sender.send("hello.txt", "hello.txt")?;
//!
//! while let Some(event) = client.next().await {
//!     if let Event::Delivered(push) = event {
//!         assert_eq!(std::fs::read(push.path)?, b"Sent once.");
//!         break;
//!     }
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A sender does not learn who got a file. A [`Gateway`] does: it reads the same files as
//! `pushcast serve`, and takes pushes through its HTTP API. Both are in the manual, in `docs/`.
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
#[cfg(fuzzing)]
pub mod fuzz;
#[cfg(all(test, not(fuzzing)))]
mod fuzz;
mod gateway;
mod http;
mod mms;
mod net;
mod proto;
mod server;
mod store;
mod watch;

pub use net::Interface;
pub use proto::limits::set_limit;
pub use proto::push::ApplicationId;
pub use proto::units::{InvalidValue, Rate, parse_duration, parse_size};
pub use server::{Gateway, GatewayError};
