//! Our programs against other people's software and files, and across network namespaces.
//!
//! `.ci/run` installs what this needs and runs it. It takes root, the `flute` crate's programs on
//! `PATH`, and in `PUSHCAST_REFERENCE` the folder of third-party samples and schemas.

mod aftercare;
mod browser;
mod capture;
mod console;
mod failover;
mod fleet;
mod flute_crate;
mod hosts;
mod kamailio;
mod kannel;
mod mms;
mod osmo_bsc;
mod readme;
mod reference;
mod schemas;
mod servers;
mod sipp;
#[path = "../support/mod.rs"]
mod support;
mod unicast;
mod wap;
mod wireshark;

use std::path::PathBuf;

fn reference(path: &str) -> PathBuf {
    let folder = std::env::var_os("PUSHCAST_REFERENCE").expect("PUSHCAST_REFERENCE is not set");
    PathBuf::from(folder).join(path).canonicalize().expect(path)
}
