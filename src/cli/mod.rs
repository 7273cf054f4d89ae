//! The `pushcast` command. It is public only so that the binary can reach it, and is no API.

mod api;
mod backup;
mod check;
mod demo;
mod files;
mod generate;
mod init;
mod limits;
mod logging;
mod migrate;
mod mms;
mod push;
mod schedule;
mod send;
mod serve;
mod show;
mod status;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};

pub use generate::generate;

/// Send a file once, and reach any number of receivers.
#[derive(Parser)]
#[command(name = "pushcast", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How to write the log; PUSHCAST_LOG=debug has it say more
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        env = "PUSHCAST_LOG_FORMAT",
        default_value = "text"
    )]
    log_format: logging::Format,
}

#[derive(Subcommand)]
enum Command {
    /// Run a gateway, a registered receiver and a verified push, all on this machine
    Demo(demo::Arguments),
    /// Write a commented pushcast.toml and a first channel
    Init(init::Arguments),
    /// Check the configuration and the channels
    Check(serve::Arguments),
    /// Run the gateway; SIGHUP reloads its files
    Serve(serve::Arguments),
    /// Push files to a channel
    Push(push::Arguments),
    /// Plan a delivery session, or list, change or cancel sessions
    Schedule(Box<schedule::Arguments>),
    /// Show the channels and the latest sessions and pushes, or one of them and who has it
    Status(status::StatusArguments),
    /// Stop a session, or a push that has not gone out yet
    Cancel(status::CancelArguments),
    /// Send files by FLUTE with no gateway, and exit when done
    Send(send::Arguments),
    /// Act as a user agent for MMS over SIP
    #[command(subcommand)]
    Mms(mms::Command),
    /// Copy the gateway's store, even while it runs
    Backup(backup::Arguments),
    /// Move a store from SQLite into the PostgreSQL that the configuration names
    Migrate(migrate::Arguments),
    /// Write manual pages and shell completions into a folder like /usr/share
    #[command(hide = true)]
    Generate { share: std::path::PathBuf },
}

/// Runs the command line.
pub fn main() -> ExitCode {
    let matches = limits::offer(Cli::command()).get_matches();
    limits::apply(&matches);
    let Cli { command, log_format } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let level = if matches!(command, Command::Serve(_)) { "warn,pushcast=info" } else { "warn" };
    logging::start(log_format, level);
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if log_format == logging::Format::Json => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Init(arguments) => init::run(&arguments),
            Command::Check(arguments) => check::run(arguments.config.as_deref()),
            Command::Serve(arguments) => serve::run(arguments).await,
            Command::Push(arguments) => push::run(arguments).await,
            Command::Schedule(arguments) => schedule::run(*arguments).await,
            Command::Status(arguments) => status::show(arguments).await,
            Command::Cancel(arguments) => status::cancel(arguments).await,
            Command::Backup(arguments) => backup::run(arguments).await,
            Command::Migrate(arguments) => migrate::run(arguments).await,
            Command::Generate { share } => Ok(generate(limits::offer(Cli::command()), &share)?),
            Command::Mms(command) => mms::run(command).await,
            Command::Send(arguments) => send::run(arguments).await,
        }
    });
    runtime.shutdown_background();
    result
}

/// Writes a line of the result. A reader that has gone, as `head` does, stops no work.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// Takes over SIGINT and SIGTERM now, and returns a future that ends when one comes.
fn interruption() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// A bar on standard error, drawn only if that is a terminal.
fn progress_bar(bytes: u64) -> ProgressBar {
    let template = "{msg:30!} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}";
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    ProgressBar::new(bytes).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_of_every_command_agree() {
        limits::offer(Cli::command()).debug_assert();
    }
}
