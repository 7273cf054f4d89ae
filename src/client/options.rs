//! The settings of a client.

use std::fmt;
use std::path::PathBuf;

use crate::net::Interface;
use crate::proto::flute::receiver::Config;
use crate::proto::push::ApplicationId;

/// How a [`super::Client`] listens, and what it delivers.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The folder that files are delivered into. It is made if need be.
    pub out: PathBuf,
    /// Where groups are joined. By default, on every interface that the sender could be behind.
    pub interface: Option<Interface>,
    /// The applications whose pushes are delivered. By default, all.
    pub applications: Vec<ApplicationId>,
    /// Use FDT instances that have expired, as a host with a wrong clock must.
    pub ignore_expiry: bool,
    /// The longest file, packed or unpacked. By default 1 TiB.
    pub max_file_size: u64,
    /// The name that operators see for this client.
    pub name: Option<String>,
    /// The URI of the device's User Agent Profile, for `X-Wap-Profile`.
    pub profile: Option<String>,
    /// An account and its secret, for channels that ask for one.
    pub credentials: Option<(String, String)>,
    /// A PEM file of the certificates to trust for HTTPS, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The gateways, as `HOST` or `HOST:PORT`, whose BCAST pushes are taken. By default, those of
    /// the channels that the client has registered on.
    pub whitelist: Vec<String>,
    /// Never ask for repair and never report, as a host with no return path cannot.
    pub one_way: bool,
}

impl ClientOptions {
    /// The defaults, for delivering into `out`.
    pub fn new(out: impl Into<PathBuf>) -> Self {
        let Config { ignore_expiry, max_file_size } = Config::default();
        Self {
            out: out.into(),
            interface: None,
            applications: Vec::new(),
            ignore_expiry,
            max_file_size,
            name: None,
            profile: None,
            credentials: None,
            ca_file: None,
            whitelist: Vec::new(),
            one_way: false,
        }
    }

    pub(super) fn receiver(&self) -> Config {
        Config { ignore_expiry: self.ignore_expiry, max_file_size: self.max_file_size }
    }
}

impl fmt::Debug for ClientOptions {
    /// Leaves out the secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientOptions").field("out", &self.out).finish_non_exhaustive()
    }
}
