//! The settings of a client.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;

use super::Delivery;
use crate::net::Interface;
use crate::proto::flute::receiver::Config;
use crate::proto::push::ApplicationId;

/// From a push that has been delivered to the Content-Type and the body of its response.
pub type Responder =
    Arc<dyn Fn(&Delivery) -> Option<(String, Vec<u8>)> + Send + Sync + RefUnwindSafe>;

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
    /// The gateways, as `HOST`, `HOST:PORT` or `sip:` URI, whose BCAST and unicast pushes are taken, and the
    /// beginnings of the SMS centres' numbers, as `+4915`. By default BCAST is taken from the
    /// channels that the client has registered on, and unicast from anyone.
    pub whitelist: Vec<String>,
    /// Never ask for repair, report, or heed a request for a session, as a host with no return path cannot.
    pub one_way: bool,
    /// A provisioning document, in XML or WBXML, that adds to the whitelist for unicast.
    pub provisioning: Option<PathBuf>,
    /// With this or an IMSI, a unicast push whose MAC does not match is rejected.
    pub pin: Option<String>,
    /// The subscriber's identity, for the MACs that are keyed with it.
    pub imsi: Option<String>,
    /// Whether the IMSI alone may vouch for a provisioning document.
    pub netwpin: bool,
    /// Reject a unicast push that has no MAC.
    pub require_mac: bool,
    /// What a gateway must prove to know, on OTA-HTTP.
    pub gateway_secret: Option<String>,
    /// Makes the answer to a push that is confirmed with a response.
    pub responder: Option<Responder>,
    /// The password at a SIP core. By default, the secret of the credentials.
    pub sip_secret: Option<String>,
    /// It leaves all for the user's other terminals, but for the reports on its own MMS.
    pub(crate) sends_only: bool,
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
            provisioning: None,
            pin: None,
            imsi: None,
            netwpin: false,
            require_mac: false,
            gateway_secret: None,
            responder: None,
            sip_secret: None,
            sends_only: false,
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
