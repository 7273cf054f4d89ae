//! `pushcast mms`.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde_json::json;

use super::{interruption, say};
use crate::client::{Client, ClientOptions, Delivery, Event, Mms};
use crate::parse_duration;
use crate::proto::mms::Party;
use crate::proto::text::printable;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Register with a SIP core, and send a multimedia message; the secret is read from PUSHCAST_SECRET
    Send(Arguments),
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Recipients, with commas between: bob@example.org, +15550100, or a channel
    to: String,
    /// Pictures, or files of any other type
    #[arg(value_name = "FILE", required_unless_present = "text")]
    files: Vec<PathBuf>,
    /// The sender, as a source of the receiver: sip:alice@example.org[?proxy=HOST:PORT]
    #[arg(long, value_name = "URI")]
    from: String,
    /// A further recipient; may be repeated
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    cc: Vec<String>,
    /// A recipient whom the others do not see; may be repeated
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    bcc: Vec<String>,
    /// The subject
    #[arg(long)]
    subject: Option<String>,
    /// Text to send before the files
    #[arg(long)]
    text: Option<String>,
    /// Do not tell the recipients who has sent it
    #[arg(long)]
    hide_sender: bool,
    /// Ask for a report on each delivery
    #[arg(long)]
    delivery_report: bool,
    /// Ask each recipient for a report on reading it
    #[arg(long)]
    read_report: bool,
    /// How long it waits for a recipient, such as 2h [default: as long as the relay allows]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    expiry: Option<Duration>,
    /// Ask for delivery reports, print all reports as they come, and fail unless everyone retrieves it; a channel only says that it was sent
    #[arg(long)]
    wait: bool,
    /// The name for digest authentication [default: the sender's user]
    #[arg(long, value_name = "NAME")]
    account: Option<String>,
    /// Trust the certificates in this PEM file for TLS, in place of the system's
    #[arg(long, value_name = "FILE", env = "PUSHCAST_CA_FILE")]
    ca_file: Option<PathBuf>,
    /// Print JSON, one document a line
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(Command::Send(arguments): Command) -> anyhow::Result<()> {
    let (folder, stopped) = (tempfile::tempdir()?, interruption()?);
    let mut options = ClientOptions::new(folder.path());
    (options.sends_only, options.sip_secret) = (true, std::env::var("PUSHCAST_SECRET").ok());
    options.credentials = arguments.account.clone().zip(options.sip_secret.clone());
    options.ca_file.clone_from(&arguments.ca_file);
    let mut client = Client::new(options)?;
    let result = tokio::select! {
        result = send(&mut client, arguments) => result,
        () = stopped => Err(anyhow::anyhow!("interrupted")),
    };
    client.finish().await;
    result
}

async fn send(client: &mut Client, arguments: Arguments) -> anyhow::Result<()> {
    let Arguments {
        to,
        files,
        from,
        cc,
        bcc,
        subject,
        text,
        hide_sender,
        delivery_report,
        read_report,
        expiry,
        wait,
        json,
        ..
    } = arguments;
    let to = to.split(',').map(String::from).collect();
    let message = Mms {
        to,
        cc,
        bcc,
        subject,
        text,
        files,
        hide_sender,
        delivery_report: delivery_report || wait,
        read_report,
        expiry,
    };
    let mut awaited = HashSet::new();
    for address in message.to.iter().chain(&message.cc).chain(&message.bcc) {
        let party: Party = address.parse()?;
        awaited.insert((party.to_string(), "delivery"));
        awaited.extend(
            (read_report && matches!(party, Party::User(_))).then(|| (party.to_string(), "read")),
        );
    }
    ensure!(
        from.starts_with("sip:") || from.starts_with("sips:"),
        "--from is not like sip:alice@example.org"
    );
    client.listen(&from).await?;
    let id = client.send_mms(&message).await?;
    say(if json { json!({ "message_id": id }).to_string() } else { printable(&id) });

    let mut missed = 0;
    while wait && !awaited.is_empty() {
        let Event::Delivered(report) = client.next().await.context("the client has stopped")?
        else {
            continue;
        };
        let (kind, party, status) = match header(&report, "X-Mms-Status") {
            "" => ("read", header(&report, "From"), header(&report, "X-Mms-Read-Status")),
            status => ("delivery", header(&report, "To"), status),
        };
        // MMS has no status for a broadcast, of which the relay knows only that it has gone out.
        let is_sent = status == "Retrieved" && matches!(party.parse(), Ok(Party::Channel(_)));
        let word = if is_sent { "sent".into() } else { status.to_lowercase() };
        let line = json!({ "message_id": id, "report": kind, "recipient": party, "status": word });
        say(if json { line.to_string() } else { format!("{}: {word}", printable(party)) });
        awaited.remove(&(party.into(), kind));
        if kind == "delivery" && status != "Retrieved" {
            missed += 1;
            awaited.remove(&(party.into(), "read"));
        }
    }
    if missed > 0 {
        bail!("{missed} of its recipients have not retrieved it");
    }
    Ok(())
}

fn header<'a>(delivery: &'a Delivery, name: &str) -> &'a str {
    delivery.headers.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
}
