//! The real programs, end to end. Everything stays on loopback.

mod access;
mod announcement;
mod api;
mod audience;
mod bcast;
mod cbs;
mod centres;
mod configuration;
mod fallback;
mod lifecycle;
mod limits;
mod manual;
mod mms;
mod notification;
mod operations;
mod ota_http;
mod pap;
mod receiver;
mod registration;
mod repair;
mod reports;
mod saved;
mod send;
mod service;
mod sessions;
mod sip;
mod sms;
mod story;
#[path = "../support/mod.rs"]
mod support;
mod watching;
mod wsp;

use support::http;
