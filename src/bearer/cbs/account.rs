//! How a broadcast stands, in words.

use std::collections::BTreeMap;

use crate::proto::cbs::{Board, Broadcast, Interface, Phase, Standing};

/// For each cause; the push's status has them all.
const CELLS_NAMED: usize = 5;

/// What an operator should know of a broadcast; nothing, if all is well.
pub(super) fn account(board: &Board, broadcast: &Broadcast) -> Option<String> {
    let mut remarks = Vec::new();
    for name in &broadcast.centres {
        let Some(centre) = board.centres.get(name) else { continue };
        let theirs = || broadcast.standings.iter().filter(|(_, standing)| standing.centre == *name);
        if centre.interface == Interface::Ecbe {
            let remark = match theirs()
                .next()
                .map(|(_, standing)| (standing.accepted, standing.phase))
            {
                Some((true, _)) => "taken by osmo-cbc, which does not say what its controllers did",
                Some((_, Phase::Refused)) => "osmo-cbc refused it",
                Some((_, Phase::Offered)) => "no answer from osmo-cbc",
                _ if centre.trouble.is_some() => continue,
                _ => "queued, as osmo-cbc holds one message for an ID at a time",
            };
            remarks.push(format!("{name}: {remark}"));
        } else {
            remarks.extend(theirs().filter_map(|(controller, standing)| {
                Some(format!("{controller}: {}", faults(standing)?))
            }));
        }
    }
    (!remarks.is_empty()).then(|| remarks.join("; "))
}

fn faults(standing: &Standing) -> Option<String> {
    let mut by_cause = BTreeMap::<String, Vec<String>>::new();
    standing.faults().for_each(|(cell, cause)| {
        by_cause.entry(cause.to_string()).or_default().push(cell.to_string())
    });
    let phrases =
        by_cause.into_iter().map(|(cause, cells)| match cells.split_at_checked(CELLS_NAMED) {
            Some((named, more @ [_, ..])) => {
                format!("{cause} in {} and {} more", named.join(", "), more.len())
            }
            _ => format!("{cause} in {}", cells.join(", ")),
        });
    let silence =
        (!standing.accepted && standing.unanswered > 0).then(|| "no answer to the write".into());
    phrases.reduce(|all, phrase| format!("{all}, {phrase}")).or(silence)
}
