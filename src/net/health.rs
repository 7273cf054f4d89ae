//! How a link to another system stands.

use std::sync::{Arc, Mutex};

use chrono::Utc;

use super::lock;
use crate::proto::time::Time;
use crate::proto::units::keywords;

keywords! {
    /// It is unknown until the link has been tried.
    LinkState, "a state of a link" { Up = "up", Down = "down", Unknown = "unknown" }
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct Standing {
    pub(crate) state: LinkState,
    /// It is kept after the link has recovered.
    pub(crate) last_error: Option<(Time, String)>,
}

/// Its clones are one.
#[derive(Clone)]
pub(crate) struct Health(Arc<Mutex<Standing>>);

impl Default for Health {
    fn default() -> Self {
        Self(Arc::new(Standing { state: LinkState::Unknown, last_error: None }.into()))
    }
}

impl Health {
    pub(crate) fn set_trouble(&self, trouble: Option<String>) {
        let mut standing = lock(&self.0);
        standing.state = if trouble.is_some() { LinkState::Down } else { LinkState::Up };
        standing.last_error =
            trouble.map(|trouble| (Utc::now(), trouble)).or(standing.last_error.take());
    }

    pub(crate) fn standing(&self) -> Standing {
        lock(&self.0).clone()
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        let Standing { state, last_error } = self.standing();
        last_error.filter(|_| state == LinkState::Down).map(|(_, trouble)| trouble)
    }
}
