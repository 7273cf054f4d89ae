//! FLUTE on real sockets and files, with no gateway. To receive, use a [`crate::client::Client`].
//!
//! ```no_run
//! use pushcast::flute::{SendOptions, Sender};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut options = SendOptions::new("239.255.0.1:3400".parse()?);
//! options.interface = Some("127.0.0.1".parse()?);
//! options.rate = "100Mbit".parse()?;
//! let sender = Sender::new(options)?;
//! sender.send("reports/today.pdf", "today.pdf")?.wait()?;
//! sender.finish();
//! # Ok(())
//! # }
//! ```

pub(crate) mod disk;
mod options;
mod pool;
pub(crate) mod prepare;
pub(crate) mod reception;
mod sender;
pub(crate) mod transmitter;
pub(crate) mod unfinished;

pub use crate::proto::flute::{Fec, Redundancy, Tsi, Version};
pub(crate) use options::Flavour;
pub use options::{Digest, SendOptions};
pub use sender::{SendError, Sender, Transfer};
