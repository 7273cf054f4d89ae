//! `pushcast demo`: the real gateway and the real client, over multicast on loopback.

mod traffic;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use indicatif::{HumanBytes, ProgressBar};
use tempfile::TempDir;

use super::api::Api;
use super::files::{self, Entry};
use super::{interruption, say};
use crate::Gateway;
use crate::client::{Client, ClientOptions, Delivery, Event};
use crate::http::api::views::PushView;

const CHANNEL: &str = "demo";
/// The demo has failed if no packet comes for this long while a file is due.
const SILENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Files or folders to push [default: two samples]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Leave it running until Ctrl-C, with traffic to watch in the console
    #[arg(long)]
    keep: bool,
}

pub(super) async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut interrupted = pin!(interruption()?);
    let home = TempDir::with_prefix("pushcast-demo-").context("cannot make a temporary folder")?;
    let paths =
        if arguments.files.is_empty() { write_samples(home.path())? } else { arguments.files };
    let entries = files::collect(&paths)?;

    let gateway = Gateway::start(Some(&write_configuration(home.path(), arguments.keep)?)).await?;
    let url = gateway.url();
    let uri = format!("{url}/channels/{CHANNEL}");
    say(format_args!("gateway   {uri}"));
    let mut client = Client::new(ClientOptions::new(home.path().join("inbox")))?;
    for session in client.listen(&uri).await? {
        say(format_args!("receiver  registered, and listening to {session}"));
    }

    let mut result = tokio::select! {
        result = push_and_verify(&gateway, &mut client, &entries) => result,
        () = &mut interrupted => Err(anyhow::anyhow!("interrupted")),
    };
    if arguments.keep && result.is_ok() {
        say(format_args!(
            "\nThe console is at {0}/ until Ctrl-C. Try:\n  pushcast push {CHANNEL} FILE --gateway {0}",
            gateway.url()
        ));
        say(format_args!("  pushcast-receiver {uri} --out inbox"));
        tokio::select! {
            ended = show_deliveries(&mut client) => result = ended,
            ended = traffic::run(&url, home.path()) => result = ended,
            () = interrupted => {}
        }
    }
    let summary = client.finish().await;
    gateway.shutdown().await;
    result.inspect_err(|_| tracing::error!("the receiver {summary}"))
}

fn write_samples(home: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let (text, noise) = (home.join("hello.txt"), home.join("noise.bin"));
    fs::write(&text, "Sent once, for any number of receivers.\n")?;
    let mut bytes = vec![0; 2 << 20];
    getrandom::fill(&mut bytes)?;
    fs::write(&noise, bytes)?;
    Ok(vec![text, noise])
}

fn write_configuration(home: &Path, has_traffic: bool) -> anyhow::Result<PathBuf> {
    let port = UdpSocket::bind("127.0.0.1:0")
        .context("cannot use loopback; is lo up?")?
        .local_addr()?
        .port();
    fs::create_dir(home.join("channels"))?;
    let more = traffic::CHANNELS.into_iter().filter(|_| has_traffic);
    for (host, (name, title, keys)) in
        (1..).zip([(CHANNEL, "Demo", "rate = \"100Mbit\"\nreports = true")].into_iter().chain(more))
    {
        let channel = format!(
            "title = \"{title}\"\n[mbms]\ngroup = \"239.255.0.{host}:{port}\"\ninterface = \"127.0.0.1\"\n{keys}\n"
        );
        fs::write(home.join(format!("channels/{name}.toml")), channel)?;
    }
    let file = home.join("pushcast.toml");
    fs::write(&file, "listen = \"127.0.0.1:0\"\nretention = \"1h\"\nresend_window = \"5m\"\n")?;
    Ok(file)
}

async fn push_and_verify(
    gateway: &Gateway,
    client: &mut Client,
    entries: &[Entry],
) -> anyhow::Result<()> {
    let api = Api::new(&gateway.url(), None)?;
    for entry in entries {
        let push: PushView = api
            .upload(
                &format!("channels/{CHANNEL}/files"),
                entry,
                &Default::default(),
                &ProgressBar::hidden(),
            )
            .await?;
        say(format_args!(
            "pushed    {} ({}) as {}",
            entry.name,
            HumanBytes(entry.size),
            push.push_id
        ));
        let delivery = next_delivery(client).await?;
        ensure!(
            same_bytes(&entry.path, &delivery.path)?,
            "{} arrived with other bytes",
            entry.name
        );
        say(format_args!("verified  {} arrived by multicast, byte for byte", entry.name));
    }
    Ok(())
}

async fn next_delivery(client: &mut Client) -> anyhow::Result<Delivery> {
    loop {
        let packets = client.packets();
        match tokio::time::timeout(SILENCE, client.next()).await {
            Ok(Some(Event::Delivered(delivery))) => return Ok(delivery),
            Ok(Some(Event::Failed(incomplete))) => bail!("{incomplete}"),
            Ok(Some(_)) => {}
            Err(_) if client.packets() > packets => {}
            Ok(None) | Err(_) => {
                bail!("the file did not arrive; does a firewall drop multicast on loopback?")
            }
        }
    }
}

async fn show_deliveries(client: &mut Client) -> anyhow::Result<()> {
    while let Some(event) = client.next().await {
        if let Event::Delivered(delivery) = event {
            say(format_args!("received  {}", delivery.path.display()));
        }
    }
    bail!("the receiver has stopped")
}

fn same_bytes(a: &Path, b: &Path) -> std::io::Result<bool> {
    let (mut a, mut b) = (BufReader::with_capacity(1 << 20, File::open(a)?), File::open(b)?);
    let mut other = Vec::new();
    loop {
        let chunk = a.fill_buf()?;
        other.clear();
        b.by_ref().take(chunk.len().max(1) as u64).read_to_end(&mut other)?;
        if chunk != other || chunk.is_empty() {
            return Ok(chunk == other);
        }
        a.consume(other.len());
    }
}
