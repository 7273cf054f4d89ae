//! Receives into a folder until Ctrl-C: by default what the `send` example sends, into `inbox`.
//!
//! ```sh
//! cargo run --example receive
//! cargo run --example receive -- http://127.0.0.1:8080/channels/news inbox
//! ```

use std::pin::pin;

use pushcast::client::{Client, ClientOptions, Event};

/// With a source on loopback, the group is joined on loopback alone.
const SESSION: &str = "flute://239.255.0.2:3400?source=127.0.0.1";

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let source = arguments.next().unwrap_or_else(|| SESSION.into());
    let folder = arguments.next().unwrap_or_else(|| "inbox".into());

    let mut client = Client::new(ClientOptions::new(folder))?;
    for session in client.listen(&source).await? {
        println!("listening to {session}");
    }

    let mut interrupted = pin!(tokio::signal::ctrl_c());
    loop {
        let event = tokio::select! {
            event = client.next() => event,
            _ = &mut interrupted => None,
        };
        match event {
            Some(Event::Delivered(push)) => {
                println!("{} ({}, {} bytes)", push.path.display(), push.content_type, push.size);
            }
            Some(Event::Failed(incomplete)) => eprintln!("{incomplete}"),
            Some(Event::Warning(warning)) => eprintln!("{warning}"),
            Some(_) => {}
            None => break,
        }
    }
    // This also sends the reports that are still owed.
    println!("{}", client.finish().await);
    Ok(())
}
