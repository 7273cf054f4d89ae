//! `pushcast check`.

use std::path::Path;

use super::say;
use crate::bearer;
use crate::config::{AnnouncementConfig, BearerConfig, Config};
use crate::flute::Fec;

pub(super) fn run(file: Option<&Path>) -> anyhow::Result<()> {
    let config = Config::load(file)?;
    for channel in &config.channels {
        for (bearer, place) in &channel.bearers {
            let flute = match bearer {
                BearerConfig::Flute(flute) => flute,
                BearerConfig::Unicast(unicast) => {
                    let carriers: Vec<_> =
                        unicast.carriers.iter().map(|carrier| carrier.as_str()).collect();
                    say(format_args!(
                        "{place}: {} by {}, members listed: {}",
                        channel.name,
                        carriers.join(", "),
                        unicast.members.len()
                    ));
                    continue;
                }
                BearerConfig::Cbs(cbs) => {
                    cbs.claims().for_each(|claim| {
                        say(format_args!("{place}: {} on {claim}", channel.name))
                    });
                    cbs.doubts().for_each(|doubt| tracing::warn!("{place}: {doubt}"));
                    continue;
                }
            };
            let (options, session) = (&flute.options, flute.session());
            say(format_args!("{place}: {} on {session} at {}", channel.name, options.rate));
            if options.scheme() != Fec::Null {
                let (redundancy, loss) =
                    (options.redundancy.unwrap_or_default(), options.session().protection.loss());
                say(format_args!(
                    "  {} with {redundancy} redundancy, for random loss of up to {:.1}%",
                    options.scheme(),
                    loss * 100.0
                ));
            }
            // Not an error: the files may be meant for another machine.
            if let Err(cause) = bearer::probe(bearer) {
                tracing::warn!("{place}: this machine could not serve it: {cause}");
            }
        }
    }
    if let Some(AnnouncementConfig { bearer, place, .. }) = &config.announcement {
        say(format_args!("{place}: announcements on {}", bearer.session()));
    }
    for (carrier, address, place) in
        config.carriers.listeners().filter(|(_, address, _)| address.port() != 0)
    {
        say(format_args!("{place}: {carrier} on {address}"));
    }
    config
        .carriers
        .sms
        .iter()
        .for_each(|(centre, place)| say(format_args!("{place}: sms through {}", centre.smsc)));
    if let Some(shared) = &config.shared {
        say(format_args!("the store is {}", shared.name()));
    }
    let access = match config.accounts.len() {
        0 => "local mode".into(),
        count => format!("accounts: {count}"),
    };
    say(format_args!(
        "ok: listens on {}, {access}, channels: {}",
        config.listen,
        config.channels.len()
    ));
    Ok(())
}
