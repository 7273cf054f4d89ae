//! The real programs, end to end. Everything stays on loopback.

mod access;
mod api;
mod configuration;
mod http;
mod lifecycle;
mod manual;
mod receiver;
mod registration;
mod send;
mod story;
#[path = "../support/mod.rs"]
mod support;
