//! The receiver's command line.

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use pushcast::client::ClientOptions;
use pushcast::{ApplicationId, Interface, parse_duration, parse_size};

/// The most that a gateway's `limits.response_size` can be.
const MAX_RESPONSE: u64 = 64 << 20;

/// Listen to channels, FLUTE sessions or captures, and write each push into a folder.
#[derive(clap::Parser)]
#[command(name = "pushcast-receiver", version)]
pub(crate) struct Arguments {
    /// http://GATEWAY/channels/NAME, flute://GROUP:PORT[?tsi=N&source=IP], announce://GROUP:PORT,
    /// cbsp://ADDRESS:PORT[?connect&id=N&form=umts], wsp://ADDRESS:PORT[?session=GATEWAY:PORT],
    /// ota-http://ADDRESS:PORT[?listen], ota-https://..., smpp://ADDRESS:PORT,
    /// sip:USER@DOMAIN[?proxy=HOST:PORT&transport=tcp&gateway=URI] with its secret in PUSHCAST_SECRET,
    /// an SDP file, an announcement file or its URL, or a pcap or pcapng capture
    #[arg(required = true, value_name = "SOURCE")]
    pub(crate) sources: Vec<String>,
    /// The folder to write into
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Where to join groups [default: every interface that the sender could be behind]
    #[arg(long, value_name = "IP|NAME")]
    interface: Option<Interface>,
    /// Exit after this many pushes
    #[arg(long, value_name = "N")]
    pub(crate) count: Option<u64>,
    /// Fail if still running after this long, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) timeout: Option<Duration>,
    /// Print a line of JSON for each push, in place of its path
    #[arg(long)]
    pub(crate) json: bool,
    /// Run this shell command for each push, with the file's path in "$1" and "$PUSHCAST_PATH"
    #[arg(long, value_name = "CMD")]
    pub(crate) exec: Option<String>,
    /// Write only the pushes for this application; may be repeated
    #[arg(long, value_name = "ID", visible_alias = "app-id")]
    pub(crate) application_id: Vec<ApplicationId>,
    /// Register for Push/BCAST alone, and fail with its reason if that cannot be had
    #[arg(long)]
    pub(crate) bcast: bool,
    /// Take BCAST and unicast pushes from this gateway or SMS centre only; may be repeated
    #[arg(long, value_name = "HOST[:PORT]|+NUMBER|sip:URI")]
    whitelist: Vec<String>,
    /// Add to the whitelist for unicast what this provisioning document names
    #[arg(long, value_name = "FILE")]
    provisioning: Option<PathBuf>,
    /// Reject a unicast push with no MAC; the secrets are read from PUSHCAST_PIN and PUSHCAST_IMSI
    #[arg(long)]
    require_mac: bool,
    /// Let the IMSI alone vouch for a provisioning document
    #[arg(long)]
    netwpin: bool,
    /// Answer a push that is confirmed with a response with this file
    #[arg(long, value_name = "FILE")]
    respond: Option<PathBuf>,
    /// Serve /metrics for Prometheus at this address
    #[arg(long, value_name = "IP:PORT")]
    pub(crate) metrics: Option<std::net::SocketAddr>,
    /// Never ask for repair, report, or heed a request for a session
    #[arg(long)]
    one_way: bool,
    /// Use FDTs that have expired, for when a clock is wrong
    #[arg(long)]
    ignore_expiry: bool,
    /// Refuse files longer than this, packed or unpacked
    #[arg(long, value_name = "SIZE", default_value = "1TiB", value_parser = parse_size)]
    max_size: u64,
    /// Set one of the limits in the manual, like fdt_size=64MiB; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    limit: Vec<String>,
    /// The name that the gateway's operators see for this receiver
    #[arg(long)]
    name: Option<String>,
    /// The URI of this device's User Agent Profile
    #[arg(long, value_name = "URI")]
    profile: Option<String>,
    /// Leave the channels on exit, rather than when the registration expires
    #[arg(long)]
    pub(crate) deregister: bool,
    /// The account to register as; its secret is read from PUSHCAST_SECRET
    #[arg(long, value_name = "NAME", env = "PUSHCAST_ACCOUNT")]
    account: Option<String>,
    /// Trust the certificates in this PEM file for HTTPS, in place of the system's
    #[arg(long, value_name = "FILE", env = "PUSHCAST_CA_FILE")]
    ca_file: Option<PathBuf>,
}

impl Arguments {
    pub(crate) fn options(&self) -> anyhow::Result<ClientOptions> {
        for limit in &self.limit {
            let (key, value) = limit.split_once('=').unwrap_or((limit, ""));
            pushcast::set_limit(key, value)
                .map_err(|error| anyhow::anyhow!("--limit {limit}: {error}"))?;
        }
        let mut options = ClientOptions::new(&self.out);
        options.interface.clone_from(&self.interface);
        options.applications.clone_from(&self.application_id);
        options.whitelist.clone_from(&self.whitelist);
        options.one_way = self.one_way;
        options.ignore_expiry = self.ignore_expiry;
        options.max_file_size = self.max_size;
        options.name.clone_from(&self.name);
        options.profile.clone_from(&self.profile);
        options.ca_file.clone_from(&self.ca_file);
        options.provisioning.clone_from(&self.provisioning);
        [options.pin, options.imsi, options.gateway_secret, options.sip_secret] =
            ["PIN", "IMSI", "GATEWAY_SECRET", "SECRET"]
                .map(|name| std::env::var(format!("PUSHCAST_{name}")).ok());
        (options.require_mac, options.netwpin) = (self.require_mac, self.netwpin);
        anyhow::ensure!(
            !self.require_mac || options.pin.is_some() || options.imsi.is_some(),
            "--require-mac needs PUSHCAST_PIN or PUSHCAST_IMSI"
        );
        if let Some(path) = &self.respond {
            let mut body = Vec::new();
            std::fs::File::open(path)
                .and_then(|file| file.take(MAX_RESPONSE + 1).read_to_end(&mut body))
                .with_context(|| path.display().to_string())?;
            anyhow::ensure!(
                body.len() as u64 <= MAX_RESPONSE,
                "--respond: no gateway takes more than 64 MiB"
            );
            let content_type = mime_guess::from_path(path).first_or_octet_stream().to_string();
            options.responder =
                Some(std::sync::Arc::new(move |_| Some((content_type.clone(), body.clone()))));
        }
        if let Some(account) = &self.account {
            let secret = std::env::var("PUSHCAST_SECRET").ok();
            options.credentials =
                Some((account.clone(), secret.context("--account needs PUSHCAST_SECRET")?));
        }
        Ok(options)
    }
}
