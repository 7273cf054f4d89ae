//! Something to watch in the console: two more channels, their receivers, and pushes without end.

use std::fs;
use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use indicatif::ProgressBar;
use reqwest::Method;
use serde_json::json;

use crate::cli::api::Api;
use crate::cli::files;
use crate::client::{Client, ClientOptions};
use crate::http::api::views::{PushView, SessionView};

const KIOSKS: [&str; 6] = ["Airport", "Harbour", "Library", "Market", "Station", "Town hall"];
/// The names of the files that are pushed in turn, with their megabytes.
const UPDATES: [(&str, usize); 3] = [("firmware.img", 12), ("maps.db", 6), ("timetable.bin", 2)];
const PAUSE: Duration = Duration::from_secs(7);

/// Each by its name, with its title and its keys.
pub(super) const CHANNELS: [(&str, &str, &str); 2] = [
    ("updates", "Kiosk updates", "rate = \"20Mbit\"\nreports = true\nreport_window = \"4s\""),
    ("signage", "Signage", "rate = \"4Mbit\""),
];

/// It ends only with an error.
pub(super) async fn run(url: &str, home: &Path) -> anyhow::Result<()> {
    let join = async |name: &str, channel: &str| {
        let mut options = ClientOptions::new(home.join("kiosks").join(name));
        options.name = Some(name.into());
        let mut client = Client::new(options)?;
        client.listen(&format!("{url}/channels/{channel}")).await?;
        anyhow::Ok(client)
    };
    let mut clients = vec![join("Lobby", "signage").await?];
    for name in KIOSKS {
        clients.push(join(name, "updates").await?);
    }
    let receiving =
        join_all(clients.iter_mut().map(async |client| while client.next().await.is_some() {}));
    let pushing = async {
        let api = Api::new(url, None)?;
        for (start, stop) in [("now", "+2h"), ("+5h", "+9h")] {
            let terms = json!({ "channel": "signage", "start": start, "stop": stop, "recur": "daily", "carousel": "3s" });
            let session: SessionView = api.send(Method::POST, "sessions", Some(&terms)).await?;
            upload(
                &api,
                &format!("sessions/{}/files", session.session_id),
                home,
                ("poster.raw", 1),
            )
            .await?;
        }
        for (round, update) in UPDATES.into_iter().cycle().enumerate() {
            // This one is switched off now and then, so that some pushes have a member missing.
            let mut depot = match round % 3 {
                1 => None,
                _ => Some(join("Depot", "updates").await?),
            };
            upload(&api, "channels/updates/files", home, update).await?;
            let receive = async {
                while let Some(depot) = &mut depot
                    && depot.next().await.is_some()
                {}
                std::future::pending::<()>().await;
            };
            let _ = tokio::time::timeout(PAUSE, receive).await;
            if let Some(depot) = depot {
                depot.finish().await;
            }
        }
        Ok(())
    };
    tokio::select! {
        result = pushing => result,
        _ = receiving => anyhow::bail!("the receivers have stopped"),
    }
}

async fn upload(
    api: &Api,
    folder: &str,
    home: &Path,
    (name, megabytes): (&str, usize),
) -> anyhow::Result<()> {
    let (path, mut bytes) = (home.join(name), vec![0; megabytes * 1_000_000]);
    fastrand::fill(&mut bytes);
    fs::write(&path, bytes)?;
    for entry in files::collect(&[path])? {
        api.upload::<PushView>(folder, &entry, &Default::default(), &ProgressBar::hidden()).await?;
    }
    Ok(())
}
