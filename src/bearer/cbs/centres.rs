//! The gateway's centres, which its channels share and which outlast a reload.

use std::sync::Arc;

use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::desk::Desk;
use super::{controller, ecbe};
use crate::config::{CbsConfig, CentreConfig, Config, ConfigError, Way};
use crate::gateway::Link;
use crate::net::{http_client, tcp};
use crate::proto::cbs::Centre;
use crate::store::{Store, StoreError};

/// What a centre needs of the system.
#[derive(Clone)]
enum Means {
    None,
    Listener(Arc<TcpListener>),
    Http(reqwest::Client),
}

/// The centres of a configuration, ready to start.
pub(in crate::bearer) struct Prepared(Vec<(CentreConfig, Means)>);

pub(in crate::bearer) struct Centres {
    pub(super) desk: Arc<Desk>,
    running: Vec<(CentreConfig, Means, AbortOnDropHandle<()>)>,
    sweeper: Option<AbortOnDropHandle<()>>,
    /// Another gateway sends.
    is_idle: bool,
}

impl Centres {
    pub(in crate::bearer) async fn open(store: Store) -> Result<Self, StoreError> {
        Ok(Self {
            desk: Arc::new(Desk::open(store).await?),
            is_idle: false,
            running: Vec::new(),
            sweeper: None,
        })
    }

    pub(in crate::bearer) fn idle(store: Store) -> Self {
        Self {
            desk: Arc::new(Desk::empty(store)),
            is_idle: true,
            running: Vec::new(),
            sweeper: None,
        }
    }

    pub(in crate::bearer) fn links(&self) -> Vec<Link> {
        let healths = &self.desk.state().healths;
        let link = |name: &String| {
            Some(Link {
                bearer: CbsConfig::NAME,
                name: name.clone(),
                health: healths.get(name)?.clone(),
            })
        };
        self.running.iter().filter_map(|(centre, ..)| link(&centre.name)).collect()
    }

    /// Does all that can fail, and disturbs nothing.
    pub(in crate::bearer) fn prepare(&self, config: &Config) -> Result<Prepared, ConfigError> {
        let means = |way: &Way| match way {
            Way::Connect(_) => Ok(Means::None),
            Way::Ecbe(url) => http_client::for_gateway(url, None)
                .map(Means::Http)
                .map_err(|error| error.to_string()),
            Way::Listen(address, _) => {
                let same = self
                    .running
                    .iter()
                    .find(|(old, ..)| matches!(old.way, Way::Listen(its, _) if its == *address));
                let bind =
                    || tcp::listen(*address).map(|listener| Means::Listener(listener.into()));
                same.map_or_else(bind, |(_, means, _)| Ok(means.clone()))
                    .map_err(|error| format!("cannot listen on {address}: {error}"))
            }
        };
        let all = config.centres.iter().filter(|_| !self.is_idle).map(|(centre, place)| {
            Ok((centre.clone(), means(&centre.way).map_err(|error| place.error(error))?))
        });
        all.collect::<Result<_, _>>().map(Prepared)
    }

    /// Those that have not changed keep their links.
    pub(in crate::bearer) fn start(&mut self, Prepared(mut centres): Prepared) {
        if self.is_idle {
            return;
        }
        self.running.retain(|(old, ..)| centres.iter().any(|(new, _)| new == old));
        centres.retain(|(new, _)| self.running.iter().all(|(old, ..)| new != old));
        let is_kept = |name: &String| self.running.iter().any(|(centre, ..)| centre.name == *name);
        let mut state = self.desk.state();
        state.board.centres.retain(|name, _| is_kept(name));
        state.healths.retain(|name, _| is_kept(name));

        for (centre, means) in centres {
            state.board.centres.insert(
                centre.name.clone(),
                Centre { interface: centre.interface(), controllers: 1, trouble: None },
            );
            state.healths.insert(centre.name.clone(), Default::default());
            let (desk, config) = (Arc::clone(&self.desk), centre.clone());
            let task = match (centre.way.clone(), means.clone()) {
                (Way::Connect(address), _) => {
                    tokio::spawn(controller::connect(desk, config, address))
                }
                (Way::Listen(_, listed), Means::Listener(listener)) => {
                    tokio::spawn(controller::listen(desk, config, listener, listed))
                }
                (Way::Ecbe(url), Means::Http(http)) => {
                    tokio::spawn(ecbe::run(desk, config.name, url, http))
                }
                _ => unreachable!("`prepare` gives each way its means"),
            };
            self.running.push((centre, means, AbortOnDropHandle::new(task)));
        }
        // Not before the centres are known, or every broadcast would seem to be over.
        let desk = Arc::clone(&self.desk);
        self.sweeper.get_or_insert_with(|| {
            AbortOnDropHandle::new(tokio::spawn(async move { desk.sweep().await }))
        });
    }
}
