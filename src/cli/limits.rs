//! `--limit`, before or after any command. As a global argument, the later ones would hide the earlier.

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::proto::limits::Setting;

const NAME: &str = "limit";

pub(super) fn offer(command: Command) -> Command {
    let read = |text: &str| {
        let (key, value) = text.split_once('=').unwrap_or((text, ""));
        Setting::read(key, value)
    };
    let limit = Arg::new(NAME)
        .long(NAME)
        .value_name("KEY=VALUE")
        .help("Set one of the limits in the manual, like settings_size=64MiB; may be repeated")
        .action(ArgAction::Append)
        .value_parser(read);
    command.arg(limit).mut_subcommands(offer)
}

pub(super) fn apply(matches: &ArgMatches) {
    matches.get_many(NAME).into_iter().flatten().copied().for_each(Setting::make_usual);
    if let Some((_, inner)) = matches.subcommand() {
        apply(inner);
    }
}
