//! What monitoring asks for: readiness, and metrics for Prometheus.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::{Caller, Problem};
use crate::gateway::Core;
use crate::net::LinkState;
use crate::store::StoreError;

pub(super) const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub(super) async fn ready(State(core): State<Arc<Core>>) -> Result<&'static str, Problem> {
    match tokio::time::timeout(std::time::Duration::from_secs(5), core.store.probe()).await {
        Ok(probed) => Ok(probed.and(Ok("ready\n"))?),
        Err(_) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the store does not answer")),
    }
}

fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.map(|(name, value)| (name, value.to_owned())).into()
}

struct Scrape(Registry);

impl Scrape {
    fn counter(&mut self, name: &str, help: &str, values: impl Iterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        values.for_each(|(labels, value)| _ = family.get_or_create(&labels).inc_by(value));
        self.0.register(name, help, family);
    }

    fn gauge(&mut self, name: &str, help: &str, values: impl Iterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge>::default();
        values
            .for_each(|(labels, value)| _ = family.get_or_create(&labels).set(value.cast_signed()));
        self.0.register(name, help, family);
    }
}

/// Pushes to single terminals have an empty channel.
pub(super) async fn serve(
    State(core): State<Arc<Core>>,
    caller: Caller,
) -> Result<Response, Problem> {
    caller.may_oversee()?;
    let (setup, members, counts, mut scrape) = (
        core.setup(),
        // The rest is needed most while the store is away.
        core.store.member_counts().await.inspect_err(StoreError::log).ok(),
        core.counts(),
        Scrape(Registry::with_prefix("pushcast")),
    );
    let channels = || {
        setup.outlets().map(|channel| {
            (labels([("channel", channel.config.name.as_str())]), &channel.config.name)
        })
    };
    let bearers = || {
        let all = setup.outlets().flat_map(|channel| {
            channel.bearers.iter().map(|bearer| (channel.config.name.as_str(), bearer))
        });
        all.map(|(channel, bearer)| {
            (labels([("channel", channel), ("bearer", bearer.name())]), bearer)
        })
    };
    let ended = counts.ended.iter().map(|((channel, state), count)| {
        (labels([("channel", channel.as_str()), ("state", state.as_str())]), *count)
    });
    let carried = setup.outlets().flat_map(|channel| {
        let all = channel.bearers.iter().flat_map(|bearer| bearer.carried());
        all.map(|(way, count)| {
            (labels([("channel", channel.config.name.as_str()), ("bearer", way)]), count)
        })
    });
    let links = core.links().into_iter().map(|link| {
        (
            labels([("bearer", &link.bearer), ("name", &link.name)]),
            u64::from(link.standing.state != LinkState::Down),
        )
    });
    scrape.counter(
        "pushes_accepted",
        "Pushes that were stored",
        channels().map(|(labels, name)| (labels, counts.accepted.get(name).copied().unwrap_or(0))),
    );
    scrape.counter("pushes_ended", "Pushes that reached a final state", ended);
    scrape.gauge(
        "pushes_pending",
        "Pushes that wait or are on the air",
        channels().map(|(labels, name)| (labels, core.pending(name).into())),
    );
    scrape.gauge(
        "members",
        "Registered clients",
        channels().filter(|(_, name)| !name.is_none()).filter_map(|(labels, name)| {
            Some((labels, members.as_ref()?.get(name.as_str()).copied().unwrap_or(0)))
        }),
    );
    scrape.counter(
        "sent_bytes",
        "What FLUTE has sent, with IP and UDP",
        bearers().filter_map(|(labels, bearer)| Some((labels, bearer.sent_bytes()?))),
    );
    scrape.gauge(
        "rate_limit_bits_per_second",
        "The rate that is configured",
        bearers().filter_map(|(labels, bearer)| Some((labels, bearer.rate().bits_per_second()?))),
    );
    scrape.counter(
        "unicast_deliveries",
        "Pushes that were carried to one terminal or member",
        carried,
    );
    scrape.gauge(
        "bearer_up",
        "0 while something keeps the bearer from sending",
        setup
            .outlets()
            .flat_map(|channel| {
                channel.bearers.iter().map(move |bearer| (&channel.config.name, bearer.name()))
            })
            .map(|(channel, bearer)| {
                (
                    labels([("channel", channel.as_str()), ("bearer", bearer)]),
                    core.standing(channel, bearer).trouble.is_none().into(),
                )
            }),
    );
    scrape.gauge(
        "link_up",
        "0 while the link to a centre or to the SIP core is known to be down",
        links,
    );
    let sends = core.duty().sends() && !core.has_stopped();
    scrape.gauge(
        "sender",
        "1 if this is the gateway that sends",
        [(Labels::new(), sends.into())].into_iter(),
    );
    let mut text = String::new();
    encode(&mut text, &scrape.0).expect("a string takes all");
    Ok(([(header::CONTENT_TYPE, MEDIA_TYPE)], text).into_response())
}
