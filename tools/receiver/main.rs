//! `pushcast-receiver`: listens to channels, sessions or captures, and writes what they push.

mod arguments;
mod hook;
mod metrics;
mod screen;

use std::future::pending;
use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use clap::{CommandFactory, Parser};
use pushcast::client::{Client, Event, Listening, Summary};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, interval, sleep};

use arguments::Arguments;
use hook::Hooks;
use metrics::Metrics;
use screen::Screen;

const REDRAW: Duration = Duration::from_millis(200);
/// After this long with no packet, the receiver says what to check.
const QUIET: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum End {
    Counted,
    SourcesEnded,
    TimedOut,
    Interrupted,
}

struct Run {
    arguments: Arguments,
    client: Client,
    screen: Screen,
    metrics: Metrics,
    /// Whether any source is a socket.
    live: bool,
    /// Whether any is a group, for which there is advice if nothing comes.
    multicast: bool,
    advised: bool,
    delivered: u64,
    failed_hooks: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    // For packages: manual pages and shell completions.
    let result = match &std::env::args_os().collect::<Vec<_>>()[..] {
        [_, flag, share] if flag == "--generate" => {
            pushcast::cli::generate(Arguments::command(), share.as_ref()).map_err(Into::into)
        }
        _ => run(Arguments::parse()).await,
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            screen::note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut stopped = pin!(stop_signal(arguments.timeout)?);
    let mut run = Run {
        client: Client::new(arguments.options()?)?,
        screen: Screen::new(arguments.json),
        metrics: Metrics::default(),
        arguments,
        live: false,
        multicast: false,
        advised: false,
        delivered: 0,
        failed_hooks: 0,
    };
    if let Some(address) = run.arguments.metrics {
        screen::note(format_args!(
            "metrics at http://{}/metrics",
            run.metrics.serve(address).await?
        ));
    }
    let end = tokio::select! { listening = run.listen() => listening.map(|()| None)?,
    end = &mut stopped => {
        screen::note("a source had not answered yet; is `pushcast serve` running there?");
        (run.live, run.advised) = (true, true);
        Some(end)
    } };
    let end = match end {
        Some(end) => end,
        None => run.deliver(stopped).await,
    };
    run.conclude(end).await
}

/// Takes over the signals now, and returns a future that ends on one of them or at the timeout.
fn stop_signal(timeout: Option<Duration>) -> std::io::Result<impl Future<Output = End>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let timer = timeout.map(sleep);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => End::Interrupted,
            _ = terminate.recv() => End::Interrupted,
            () = async { match timer { Some(timer) => timer.await, None => pending().await } } => End::TimedOut,
        }
    })
}

impl Run {
    async fn listen(&mut self) -> anyhow::Result<()> {
        let Arguments { sources, bcast, application_id, .. } = &self.arguments;
        let any = ["x-wap-application:*".parse()?];
        let applications = if application_id.is_empty() { &any } else { &application_id[..] };
        // A channel that is on cell broadcast alone needs the stand-in to be there.
        let (first, rest): (Vec<_>, Vec<_>) =
            sources.iter().partition(|source| source.starts_with("cbsp:"));
        for source in first.into_iter().chain(rest) {
            let mut sessions = Vec::new();
            if *bcast {
                for application in applications {
                    sessions = self.client.register_bcast(application, source).await?;
                }
            } else {
                sessions = self.client.listen(source).await?;
            }
            sessions
                .iter()
                .for_each(|session| screen::note(format_args!("listening to {session}")));
            self.live |= !sessions.is_empty();
            self.multicast |= sessions.iter().any(is_group);
        }
        Ok(())
    }

    async fn deliver(&mut self, mut stopped: impl Future<Output = End> + Unpin) -> End {
        let (started, mut redraw) = (Instant::now(), interval(REDRAW));
        let (mut end, mut hooks) = (None, Hooks::new(self.arguments.exec.clone()));
        while hooks.is_running() || self.arguments.count != Some(self.delivered) {
            let waiting =
                self.live && self.multicast && !self.advised && started.elapsed() < 2 * QUIET;
            tokio::select! {
                // What has already arrived is still delivered.
                reason = &mut stopped, if end.is_none() => {
                    end = Some(reason);
                    self.client.stop();
                    hooks.wind_down();
                }
                (path, result) = hooks.wait(), if hooks.is_running() => if let Err(error) = result {
                    self.screen.note(format_args!("warning: --exec for {}: {error}", path.display()));
                    self.failed_hooks += 1;
                },
                event = self.client.next(), if !hooks.is_running() => match event {
                    Some(event) => self.handle(event, &mut hooks),
                    None => return end.unwrap_or(End::SourcesEnded),
                },
                _ = redraw.tick(), if end.is_none() && (waiting || self.screen.is_terminal() || self.arguments.metrics.is_some()) => {
                    self.metrics.note_packets(self.client.packets());
                    self.screen.draw(&self.client.progress());
                    if waiting && started.elapsed() >= QUIET && self.client.packets() == 0 {
                        self.screen.note(screen::NOTHING_ARRIVES);
                        self.advised = true;
                    }
                }
            }
        }
        End::Counted
    }

    fn handle(&mut self, event: Event, hooks: &mut Hooks) {
        let warning = match event {
            Event::Delivered(delivery) => {
                self.delivered += 1;
                self.metrics.count(&delivery);
                self.screen.announce(&delivery);
                return hooks.start(delivery);
            }
            Event::Failed(incomplete) => {
                self.metrics.failed.inc();
                incomplete.to_string()
            }
            Event::Expired { session, by, .. } => format!(
                "the FDT of {session} had expired {} before it came: the sender's clock or this one \
                 is wrong. Set the clocks, or give --ignore-expiry",
                indicatif::HumanDuration(by)
            ),
            Event::Tuned(session) => {
                self.multicast |= is_group(&session);
                return self.screen.note(format_args!("listening to {session}"));
            }
            Event::Warning(warning) => warning,
            _ => return,
        };
        self.screen.note(format_args!("warning: {warning}"));
    }

    async fn conclude(mut self, end: End) -> anyhow::Result<()> {
        self.screen.draw(&[]);
        let left = if self.arguments.deregister { self.client.deregister().await } else { Ok(()) };
        let summary = self.client.finish().await;
        screen::note(&summary);
        screen::advise(&summary, self.live, self.advised || !self.multicast);
        left?;
        if self.failed_hooks > 0 {
            bail!("--exec failed for {} of {} files", self.failed_hooks, self.delivered);
        }
        verdict(end, &summary, self.arguments.count)
    }
}

fn verdict(end: End, summary: &Summary, count: Option<u64>) -> anyhow::Result<()> {
    let tally = count
        .map_or(String::new(), |count| format!(" after {} of {count} pushes", summary.delivered));
    match (end, summary.errors.first()) {
        (End::Counted, _) => Ok(()),
        (End::TimedOut, _) => bail!("timed out{tally}"),
        (End::Interrupted, _) if count.is_some() => bail!("interrupted{tally}"),
        (End::Interrupted, _) => Ok(()),
        (End::SourcesEnded, Some(error)) => bail!("{error}"),
        (End::SourcesEnded, None) if summary.incomplete_count > 0 => {
            bail!("the capture ends on an incomplete file")
        }
        (End::SourcesEnded, None) => Ok(()),
    }
}

fn is_group(session: &Listening) -> bool {
    session.to_string().starts_with("flute:")
}
