//! `pushcast send`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{bail, ensure};
use indicatif::HumanBytes;
use tokio_util::sync::CancellationToken;

use super::files::{self, Entry};
use super::{interruption, progress_bar, say};
use crate::flute::{
    Digest, Fec, Redundancy, SendError, SendOptions, Sender, Transfer, Tsi, Version,
};
use crate::proto::units::{parse_address, parse_duration};
use crate::{Interface, Rate};

const REDRAW: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Files, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// A multicast group, or a unicast address for a one-way link
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address)]
    to: SocketAddr,
    /// The way out [default: by the routing table]
    #[arg(long, value_name = "IP|NAME")]
    interface: Option<Interface>,
    /// The session's number
    #[arg(long, default_value = "1")]
    tsi: Tsi,
    /// On the wire, with every header; or "max"
    #[arg(long, default_value = "20Mbit")]
    rate: Rate,
    /// How many hops packets may take [default: 1 for multicast]
    #[arg(long)]
    ttl: Option<u8>,
    /// The differentiated services code point
    #[arg(long, default_value_t = 0)]
    dscp: u8,
    /// The longest IP packet
    #[arg(long, default_value_t = 1500)]
    mtu: u16,
    /// Forward error correction [default: null, or raptorq if --redundancy is given]
    #[arg(long, value_name = "null|raptor|raptorq|reed-solomon")]
    fec: Option<Fec>,
    /// How much repair data goes with a large file; a small one gets more [default: 20%]
    #[arg(long, value_name = "PERCENT")]
    redundancy: Option<Redundancy>,
    /// Compress each file that shrinks by it
    #[arg(long)]
    gzip: bool,
    /// What the digest of a compressed file covers
    #[arg(long, value_name = "plain|compressed", default_value = "plain")]
    md5: Digest,
    /// Send no digest: faster, but receivers cannot verify the files
    #[arg(long, conflicts_with = "md5")]
    no_md5: bool,
    /// Send everything this many times
    #[arg(long, value_name = "N", default_value_t = 1)]
    repeat: u32,
    /// 1 is RFC 3926, and 2 is RFC 6726
    #[arg(long, value_name = "1|2", default_value = "1")]
    flute_version: Version,
    /// How long an FDT stays valid, which is how far ahead a receiver's clock may be
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = parse_duration)]
    fdt_lifetime: Duration,
}

impl Arguments {
    fn options(&self) -> SendOptions {
        SendOptions {
            interface: self.interface.clone(),
            tsi: self.tsi,
            rate: self.rate,
            ttl: self.ttl,
            dscp: self.dscp,
            mtu: self.mtu,
            version: self.flute_version,
            fec: self.fec,
            redundancy: self.redundancy,
            gzip: self.gzip,
            digest: if self.no_md5 { Digest::Off } else { self.md5 },
            repeat: self.repeat,
            fdt_lifetime: self.fdt_lifetime,
            ..SendOptions::new(self.to)
        }
    }
}

pub(super) async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let entries = files::collect(&arguments.paths)?;
    let (interrupted, stop) = (interruption()?, CancellationToken::new());
    let sender = Sender::new(arguments.options())?;
    let stopped = stop.clone();
    let mut work = tokio::task::spawn_blocking(move || send_all(sender, &entries, &stopped));
    tokio::select! {
        result = &mut work => result?,
        () = interrupted => {
            // Waited for, so that the sender removes its compressed copies.
            stop.cancel();
            work.await?
        }
    }
}

/// One thread reads ahead for digests, while this one reports on the files in order.
fn send_all(sender: Sender, entries: &[Entry], stop: &CancellationToken) -> anyhow::Result<()> {
    let (queue, transfers) = mpsc::channel();
    let failures = std::thread::scope(|scope| {
        let sender = &sender;
        scope.spawn(move || {
            let queued = entries
                .iter()
                .map(|e| sender.send_unless(&e.path, e.name.as_str(), &|| stop.is_cancelled()));
            queued.take_while(|_| !stop.is_cancelled()).all(|transfer| queue.send(transfer).is_ok())
        });
        report(entries, &transfers, stop)
    });
    if stop.is_cancelled() {
        bail!("interrupted");
    }
    sender.finish();
    ensure!(failures == 0, "{failures} of {} files were not sent", entries.len());
    Ok(())
}

/// Returns how many files failed.
fn report(
    entries: &[Entry],
    transfers: &mpsc::Receiver<Result<Transfer, SendError>>,
    stop: &CancellationToken,
) -> usize {
    let bar = progress_bar(entries.iter().map(|entry| entry.size).sum());
    let (mut done, mut failures) = (0, 0);
    for (entry, transfer) in entries.iter().zip(transfers) {
        bar.set_message(entry.name.to_string());
        let result = transfer.map(|transfer| {
            while !stop.is_cancelled() {
                if let Some(result) = transfer.wait_timeout(REDRAW) {
                    return Some(result);
                }
                let fraction = transfer.sent() as f64 / transfer.total().max(1) as f64;
                bar.set_position(done + (fraction * entry.size as f64) as u64);
            }
            None
        });
        match result {
            Ok(None) => break,
            Ok(Some(Ok(()))) => bar
                .suspend(|| say(format_args!("sent {} ({})", entry.name, HumanBytes(entry.size)))),
            Ok(Some(Err(error))) | Err(error) => {
                bar.suspend(|| tracing::error!("{error}"));
                failures += 1;
            }
        }
        done += entry.size;
        bar.set_position(done);
    }
    failures
}
