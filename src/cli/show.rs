//! Pushes, sessions and channels as the commands print them.

use indicatif::HumanBytes;
use serde_json::json;

use super::say;
use crate::http::api::cell_view::{BroadcastView, CellView};
use crate::http::api::views::{ChannelView, PushView, SessionView};
use crate::proto::text::printable;
use crate::proto::time::Time;
use crate::proto::units::show_seconds;
use crate::store::{Recipient, RecipientState, Tally};

fn time(time: Time) -> impl std::fmt::Display {
    time.format("%F %T UTC")
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub(super) fn channel(channel: &ChannelView) {
    let ChannelView { name, members, pending, uri, .. } = channel;
    let bearers: Vec<_> = channel.bearers.iter().map(|bearer| &*bearer.name).collect();
    say(printable(&format!(
        "{name}  [{}]  {members} registered, {pending} pending  {uri}",
        bearers.join(", ")
    )));
    for trouble in channel.bearers.iter().filter_map(|bearer| bearer.trouble.as_deref()) {
        say(format_args!("  {}", printable(trouble)));
    }
}

pub(super) fn tally(&Tally { members, confirmed, failed, sent, .. }: &Tally) -> String {
    if members == 0 {
        return "no members".into();
    }
    let failures = if failed > 0 { format!(", {failed} failed") } else { String::new() };
    let sent = if sent > 0 { format!(", {sent} sent unconfirmed") } else { String::new() };
    format!("{confirmed} of {members} confirmed{sent}{failures}")
}

pub(super) fn push_line(push: &PushView, json: bool) {
    if json {
        return say(json!(push));
    }
    let state = match push.progress {
        Some(fraction) if fraction > 0.0 => {
            format!("{} {:.0}%", push.state, (fraction * 100.0).floor())
        }
        _ => push.state.to_string(),
    };
    let reports = push.reports.map_or(String::new(), |t| format!("  {}", tally(&t)));
    let reason = push.reason.as_ref().map_or(String::new(), |reason| format!("  ({reason})"));
    let size = HumanBytes(push.size).to_string();
    say(printable(&format!(
        "{}  {state:13} {size:>11}  {}{reports}{reason}",
        push.push_id, push.name
    )));
}

pub(super) fn push(push: &PushView, json: bool) {
    push_line(push, json);
    if json {
        return;
    }
    let session = push.session_id.as_ref().map_or(String::new(), |id| format!(", in session {id}"));
    let channel =
        Some(&push.channel).filter(|name| !name.is_empty()).map(|name| format!("channel {name}"));
    let bearer = push.bearer.as_ref().map(|bearer| {
        format!("by {bearer}{}", if push.confirmed == Some(true) { ", confirmed" } else { "" })
    });
    let facts: Vec<_> =
        [channel, push.address.as_ref().map(|address| format!("for {address}")), bearer]
            .into_iter()
            .flatten()
            .collect();
    say(printable(&format!("  {}, {}{session}", facts.join(", "), push.content_type)));
    let times = [
        ("accepted", Some(push.accepted_at)),
        ("at", push.at),
        ("until", push.until),
        ("sent", push.sent_at),
        ("ended", push.ended_at),
    ];
    for (event, at) in times {
        at.inspect(|&at| say(format_args!("  {event:8} {}", time(at))));
    }
    say(format_args!(
        "  {} by broadcast, {} by repair",
        HumanBytes(push.broadcast_bytes),
        HumanBytes(push.repair_bytes)
    ));
    push.cbs.iter().for_each(cell_broadcast);
    recipients(
        push,
        &[
            RecipientState::Failed,
            RecipientState::Silent,
            RecipientState::Sent,
            RecipientState::Confirmed,
        ],
    );
}

fn cell_broadcast(
    BroadcastView { message_id, serial, pages, trouble, controllers }: &BroadcastView,
) {
    say(format_args!(
        "  cell broadcast {message_id}, serial {serial:#06x}, {}",
        count(*pages as u64, "page")
    ));
    trouble.iter().for_each(|trouble| say(printable(&format!("    {trouble}"))));
    for controller in controllers {
        say(printable(&format!("    {}: {}", controller.name, controller.state)));
        for CellView { cell, failure, broadcasts } in &controller.cells {
            let sent = broadcasts
                .map_or("accepted".into(), |broadcasts| count(broadcasts.into(), "broadcast"));
            say(printable(&format!("      {cell}: {}", failure.as_ref().unwrap_or(&sent))));
        }
    }
}

/// Names the members that are in these states, as far as the gateway has.
pub(super) fn recipients(push: &PushView, states: &[RecipientState]) {
    for &state in states {
        let named: Vec<_> = push.recipients.iter().flatten().filter(|r| r.state == state).collect();
        named.iter().for_each(|recipient| say(recipient_line(recipient)));
        if let more @ 1.. =
            push.reports.map_or(0, |t| t.of(state)).saturating_sub(named.len() as u64)
        {
            say(format_args!(
                "  {state:9}  and {more} more; /api/v1/pushes/{}/recipients lists all",
                push.push_id
            ));
        }
    }
}

fn recipient_line(recipient: &Recipient) -> String {
    let Recipient { state, client_id, name, address, repair_bytes, bearer, reason, .. } = recipient;
    let repair = (*repair_bytes > 0).then(|| format!("({} by repair)", HumanBytes(*repair_bytes)));
    let bearer = bearer.as_ref().map(|bearer| format!("by {bearer}"));
    let known: Vec<_> = [name, address, &bearer, &repair, reason]
        .into_iter()
        .flatten()
        .map(String::as_str)
        .collect();
    printable(&format!("  {state:9}  {client_id}  {}", known.join("  ")))
}

pub(super) fn session_line(session: &SessionView, json: bool) {
    if json {
        return say(json!(session));
    }
    let SessionView { session_id, state, channel, files, size, .. } = session;
    let (start, stop) = session.window.map_or((session.start, session.stop), |w| (w.start, w.stop));
    let recur = session.recur.map_or(String::new(), |recur| format!(", {recur}"));
    say(printable(&format!(
        "{session_id}  {state:9}  {channel}  {}, {}  {} to {}{recur}",
        count(*files, "file"),
        HumanBytes(*size),
        start.format("%F %T"),
        time(stop)
    )));
}

pub(super) fn session(session: &SessionView, json: bool) {
    session_line(session, json);
    if json {
        return;
    }
    if let Some(recur) = session.recur {
        let until =
            session.recur_until.map_or(String::new(), |until| format!(", until {}", time(until)));
        say(printable(&format!("  {recur} by the clock of {}{until}", session.time_zone)));
    }
    if session.missed_windows > 0 {
        say(format_args!(
            "  {} passed while the gateway was down",
            count(session.missed_windows.into(), "window")
        ));
    }
    if !session.state.is_final() {
        let turns = match session.carousel {
            Some(interval) if interval < session.estimate => {
                "; each turn follows the last at once".into()
            }
            Some(interval) => format!("; a turn begins every {}", show_seconds(interval)),
            None => String::new(),
        };
        say(format_args!(
            "  sending takes about {} at {} priority{turns}",
            show_seconds(session.estimate),
            session.priority
        ));
    }
}
