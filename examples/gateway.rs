//! Runs a gateway inside a program of your own, on loopback, and pushes through its HTTP API.
//!
//! ```sh
//! cargo run --example gateway
//! cargo run --example receive -- http://127.0.0.1:8080/channels/news
//! ```

use std::fs;
use std::time::Duration;

use pushcast::Gateway;

const CHANNEL: &str = r#"
[flute]
group = "239.255.0.1:3400"
interface = "127.0.0.1"
repair = true
reports = true
"#;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    // A real program keeps this folder: the store in it is what outlasts a restart.
    let home = tempfile::tempdir()?;
    let file = home.path().join("pushcast.toml");
    fs::write(&file, r#"listen = "127.0.0.1:8080""#)?;
    fs::create_dir(home.path().join("channels"))?;
    fs::write(home.path().join("channels/news.toml"), CHANNEL)?;

    let gateway = Gateway::start(Some(&file)).await?;
    println!("console at {}/", gateway.url());
    gateway.channel_uris().iter().for_each(|uri| println!("channel {uri}"));

    let url = gateway.url();
    let result = tokio::select! {
        result = push_the_time(&url) => result,
        result = tokio::signal::ctrl_c() => result.map_err(Into::into),
    };
    gateway.shutdown().await;
    result
}

/// Pushes a new version of one file every five seconds.
async fn push_the_time(gateway: &str) -> anyhow::Result<()> {
    let http = reqwest::Client::builder().no_proxy().build()?;
    let url = format!("{gateway}/api/v1/channels/news/files/time.txt");
    loop {
        let answer = http.put(&url).body(format!("{}\n", chrono::Utc::now())).send().await?;
        let push: serde_json::Value = answer.error_for_status()?.json().await?;
        println!("pushed {}", push["push_id"]);
        tokio::time::sleep(Duration::from_secs(5)).await;
    }
}
