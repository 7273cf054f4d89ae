//! Priorities, and the share of a channel's rate that each gives.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::proto::units::keywords;

keywords! {
    /// In the words of PAP's `quality-of-service`.
    Priority, "a priority" { Low = "low", Medium = "medium", High = "high" }
}

impl Priority {
    pub(crate) fn weight(self) -> u32 {
        match self {
            Self::Low => 1,
            Self::Medium => 2,
            Self::High => 4,
        }
    }
}

/// A claim on a bearer's rate. Everything sent under clones of one share draws on that one claim.
#[derive(Clone, Debug)]
pub(crate) struct Share(Arc<AtomicU32>);

impl Share {
    pub(crate) fn new(priority: Priority) -> Self {
        Self(Arc::new(priority.weight().into()))
    }

    /// Takes effect at once, also for what is on the air.
    pub(crate) fn set(&self, priority: Priority) {
        self.0.store(priority.weight(), Ordering::Relaxed);
    }

    pub(crate) fn priority(&self) -> Priority {
        let is_ours = |priority: &Priority| priority.weight() == self.weight();
        [Priority::Low, Priority::High].into_iter().find(is_ours).unwrap_or(Priority::Medium)
    }

    pub(crate) fn weight(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }
}

impl PartialEq for Share {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
