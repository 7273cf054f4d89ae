//! The real programs through crashes, full disks, lost links, clock jumps, damage and overload.
//!
//! It takes root and libfaketime. `PUSHCAST_FAULTS=long` chooses the long form, and `PUSHCAST_SEED`
//! other faults; docs/reliability.md has the rest.

mod clocks;
mod crashes;
mod damage;
mod disks;
mod links;
mod load;
mod resuming;
mod rig;
#[path = "../support/mod.rs"]
mod support;
mod terminals;
mod witness;

use std::env;

/// How often to do something, in the short form and in the long.
fn rounds(short: usize, long: usize) -> usize {
    match env::var("PUSHCAST_FAULTS").as_deref() {
        Ok("long") => long,
        Ok("short") | Err(_) => short,
        Ok(other) => panic!("PUSHCAST_FAULTS is {other:?}, and neither short nor long"),
    }
}

fn rng() -> fastrand::Rng {
    let seed = env::var("PUSHCAST_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    println!("PUSHCAST_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}
