//! A push in the forms that unicast bearers carry.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use chrono::{TimeDelta, Utc};
use tokio::sync::Mutex;

use super::directory::Directory;
use super::hub::Carriers;
use crate::bearer::{integrity, whole};
use crate::gateway::Refusal;
use crate::gateway::bearer::Cargo;
use crate::proto::ota_http::INFO;
use crate::proto::pap::{Code, Method};
use crate::proto::push::{ApplicationId, Message, PUSH_ID, envelope, link};
use crate::proto::time::Time;
use crate::store::{Push, StoreError, Verdict};

pub(super) const INITIATOR: &str = "X-Wap-Initiator-URI";
const FLAG: &str = "Push-Flag";

/// What is said about a push, in the order of WSP's bits (Push OTA 2.3 §6.4.1.3, §7.4.1.1).
#[derive(Clone, Copy)]
pub(super) struct Flags([bool; 4]);

impl Flags {
    pub(super) fn info(self) -> Option<String> {
        let words = ["authenticated", "trusted", "last", "response"]
            .into_iter()
            .zip(self.0)
            .filter(|&(_, is_set)| is_set);
        words.map(|(word, _)| word.to_owned()).reduce(|all, word| format!("{all}, {word}"))
    }

    pub(super) fn wants_response(self) -> bool {
        self.0[3]
    }
}

pub(super) struct Parcel<'a> {
    pub(super) push: &'a Push,
    pub(super) flags: Flags,
    /// As it was submitted. Unless it `is_whole`, its body is too large to be held, and is in `content`.
    pub(super) message: Message,
    pub(super) is_whole: bool,
    pub(super) is_only_way: bool,
    pub(super) content: &'a Path,
    may_be_repeated: AtomicBool,
    /// The secret of its link, and when that ends.
    link: Mutex<(String, Time)>,
    directory: &'a Directory,
}

/// What a bearer makes of a message, unless it is too large.
pub(super) type Fit<'a, T> = &'a (dyn Fn(&Message) -> Result<Option<T>, Verdict> + Sync);

impl<'a> Parcel<'a> {
    pub(super) async fn new(cargo: Cargo<'a>, directory: &'a Directory) -> Result<Self, Refusal> {
        let (push, mut message) = (cargo.push, whole::message(cargo).await?);
        // Of what an initiator says about its own push, a terminal is told only that it is the last.
        let is_last = message.headers.take(INFO).is_some_and(|info| info.contains("last"))
            | message
                .headers
                .take(FLAG)
                .is_some_and(|flag| flag.len() > 2 && flag.as_bytes()[flag.len() - 3] == b'1');
        let accounts = directory.accounts();
        let account = accounts.iter().find(|account| Some(&account.name) == push.account.as_ref());
        let initiator = account.and_then(|account| account.initiator_uri.as_deref());
        if let Some(uri) = initiator {
            message.headers.take(INITIATOR);
            message.headers.add(INITIATOR, uri);
        }
        let flags = Flags([
            initiator.is_some(),
            account.is_some_and(|account| account.is_trusted),
            is_last,
            push.service.method == Method::ConfirmedWithResponse,
        ]);
        let is_whole = message.body.len() as u64 == push.size;
        if !is_whole {
            Box::pin(integrity::check_file(cargo)).await.map_err(StoreError::from)?;
        }
        Ok(Self {
            push,
            flags,
            message,
            is_whole,
            is_only_way: cargo.is_only_way,
            content: cargo.content,
            may_be_repeated: false.into(),
            link: Mutex::default(),
            directory,
        })
    }

    pub(super) fn application(&self) -> Option<ApplicationId> {
        self.message.headers.get(envelope::APPLICATION_ID)?.parse().ok()
    }

    /// From now on even a datagram or an SMS carries its ID, by which a terminal drops a repeat.
    pub(super) fn expect_repeats(&self) {
        self.may_be_repeated.store(true, Ordering::Relaxed);
    }

    /// A message as WSP has it: compiled, and with the flags as a header.
    pub(super) fn for_wsp(&self, message: &Message) -> Result<Message, Verdict> {
        let mut message = self.compiled(message)?;
        let bits: u8 =
            self.flags.0[..3].iter().rev().fold(0, |bits, &is_set| bits << 1 | u8::from(is_set));
        if bits != 0 {
            message.headers.add(FLAG, &format!("{bits:b}"));
        }
        if self.may_be_repeated.load(Ordering::Relaxed) && message.headers.get(PUSH_ID).is_none() {
            message.headers.add(PUSH_ID, self.push.id.as_str());
        }
        Ok(message)
    }

    pub(super) fn compiled(&self, message: &Message) -> Result<Message, Verdict> {
        let mut message = message.clone();
        whole::compact(&mut message, self.push).map_err(|refusal| {
            Verdict::failure(Code::TRANSFORMATION_FAILURE, refusal.to_string())
        })?;
        Ok(message)
    }

    /// The push itself, if it fits.
    pub(super) fn whole<T>(&self, fit: Fit<'_, T>) -> Result<Option<T>, Verdict> {
        match self.is_whole.then(|| fit(&self.message)).transpose()?.flatten() {
            None if self.push.service.verbatim => Err(Verdict::failure(
                Code::FORBIDDEN,
                format!(
                    "{} bytes are too many for the bearer, and no-transform forbids a link",
                    self.push.size
                ),
            )),
            whole => Ok(whole),
        }
    }

    /// The push if it fits, and else a link to it.
    pub(super) async fn pack<T>(&self, carriers: &Carriers, fit: Fit<'_, T>) -> Result<T, Verdict> {
        if let Some(whole) = self.whole(fit)? {
            return Ok(whole);
        }
        let url = self.url(carriers, Utc::now() + carriers.links.1).await?;
        fit(&link::write(&url, self.push.id.as_str(), &self.push.name))?.ok_or_else(|| {
            Verdict::failure(Code::FORBIDDEN, "even a link to it is too large for the bearer")
        })
    }

    /// Where its content can be had. That cannot be guessed, and lasts until a time.
    pub(super) async fn url(&self, carriers: &Carriers, until: Time) -> Result<String, Verdict> {
        let make = async || self.directory.store.link(&self.push.id, until).await;
        let mut link = self.link.lock().await;
        // One write serves all the members, but a push that has waited needs a later end.
        if link.1 + TimeDelta::seconds(1).max((until - Utc::now()) / 10) < until {
            let made = Box::pin(make()).await.map_err(|error| {
                Verdict::failure(
                    Code::INTERNAL_ERROR,
                    format!("its link cannot be stored: {error}"),
                )
            });
            *link = (made?, until);
        }
        Ok(format!("{}{}", carriers.links.0, link.0))
    }
}
