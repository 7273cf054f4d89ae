//! The receiver's metrics, for Prometheus.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use axum::routing::get;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use pushcast::client::Delivery;

type ByBearer = Family<[(&'static str, &'static str); 1], Counter>;

#[derive(Default)]
pub(crate) struct Metrics {
    pushes: ByBearer,
    bytes: ByBearer,
    repaired: Counter,
    pub(crate) failed: Counter,
    packets: Counter,
    /// What the client last said, which falls when a source closes.
    last_packets: u64,
}

impl Metrics {
    pub(crate) fn count(&self, delivery: &Delivery) {
        self.pushes.get_or_create(&[("bearer", delivery.bearer)]).inc();
        self.bytes.get_or_create(&[("bearer", delivery.bearer)]).inc_by(delivery.size);
        self.repaired.inc_by(delivery.repaired.into());
    }

    pub(crate) fn note_packets(&mut self, packets: u64) {
        self.packets
            .inc_by(packets.saturating_sub(std::mem::replace(&mut self.last_packets, packets)));
    }

    /// Returns the address that it has bound.
    pub(crate) async fn serve(&self, address: SocketAddr) -> anyhow::Result<SocketAddr> {
        let mut registry = Registry::with_prefix("pushcast_receiver");
        registry.register("pushes", "Pushes that were delivered", self.pushes.clone());
        registry.register("bytes", "The bytes of those", self.bytes.clone());
        registry.register("repaired", "Those of them that needed repair", self.repaired.clone());
        registry.register("failed", "Files that could not be delivered", self.failed.clone());
        registry.register("packets", "Packets that arrived", self.packets.clone());
        let registry = Arc::new(registry);
        let scrape = async move || {
            let mut text = String::new();
            encode(&mut text, &registry).expect("a string takes all");
            ([("content-type", "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
        };
        let listener = tokio::net::TcpListener::bind(address)
            .await
            .with_context(|| format!("--metrics cannot listen on {address}"))?;
        let bound = listener.local_addr()?;
        tokio::spawn(
            axum::serve(listener, axum::Router::new().route("/metrics", get(scrape))).into_future(),
        );
        Ok(bound)
    }
}
