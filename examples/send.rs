//! Sends files by FLUTE on loopback, with no gateway. Start the `receive` example first.
//!
//! ```sh
//! cargo run --example send -- FILE...
//! ```

use std::path::PathBuf;

use anyhow::{Context, ensure};
use pushcast::flute::{SendOptions, Sender};

fn main() -> anyhow::Result<()> {
    let paths: Vec<_> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    ensure!(!paths.is_empty(), "usage: send FILE...");

    let mut options = SendOptions::new("239.255.0.2:3400".parse()?);
    options.interface = Some("127.0.0.1".parse()?);
    options.rate = "50Mbit".parse()?;
    options.redundancy = Some("20%".parse()?);
    let sender = Sender::new(options)?;

    // Files that are queued together share the rate.
    let mut transfers = Vec::new();
    for path in &paths {
        let name = path.file_name().and_then(|name| name.to_str());
        let name = name.with_context(|| format!("{} has no name in UTF-8", path.display()))?;
        transfers.push((name, sender.send(path, name)?));
    }
    for (name, transfer) in transfers {
        transfer.wait()?;
        println!("sent {name}");
    }
    sender.finish();
    Ok(())
}
