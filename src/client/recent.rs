//! A set that forgets its oldest members, so that it cannot grow without bound.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

/// It remembers at least this many, and at most twice that, in about 8 MiB.
pub(super) const GENERATION: usize = 400_000;

/// Holds 64-bit digests of its members.
#[derive(Default)]
pub(super) struct Recent {
    young: HashSet<u64>,
    old: HashSet<u64>,
}

pub(super) fn key(member: &str) -> u64 {
    Sha256::digest(member)[..8].iter().fold(0, |key, &byte| key << 8 | u64::from(byte))
}

impl Recent {
    pub(super) fn contains(&self, key: u64) -> bool {
        self.young.contains(&key) || self.old.contains(&key)
    }

    pub(super) fn insert(&mut self, key: u64) {
        if self.young.len() == GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key);
    }

    pub(super) fn remove(&mut self, key: u64) {
        self.young.remove(&key);
        self.old.remove(&key);
    }

    /// The older generation first.
    pub(super) fn keys(&self) -> impl Iterator<Item = u64> {
        self.old.iter().chain(&self.young).copied()
    }
}
