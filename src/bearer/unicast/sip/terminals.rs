//! Which of a user's terminals a push goes to (§8.5), and how one that is silent is passed over.

use std::future::pending;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use super::Agent;
use crate::bearer::unicast::errand::{Attempt, Errand};
use crate::bearer::unicast::hub::Carriers;
use crate::config::Terminals;
use crate::proto::pap::Method;
use crate::proto::push::ApplicationId;
use crate::proto::sip::Aor;
use crate::proto::sip::roster::{Device, User};

/// One terminal of a user, or whichever the core picks.
pub(super) struct Target<'a> {
    pub(super) user: &'a Aor,
    pub(super) uri: String,
    pub(super) application: &'a ApplicationId,
    pub(super) deflate: bool,
    pub(super) accept: Option<&'a str>,
    /// What was known of its silence when the push set out, if it is a terminal with a GRUU.
    was_silent: Option<bool>,
}

/// A terminal has not answered, and may have the push all the same.
pub(super) struct Silence;

pub(super) type Tried = Result<Attempt, Silence>;

impl Target<'_> {
    fn is(&self, device: &Device) -> bool {
        device.gruu.as_ref() == Some(&self.uri)
    }
}

impl Agent {
    /// The terminals that have the application, the latest first; then the user as a whole; and then
    /// the terminals that have been silent.
    pub(super) fn targets<'a>(
        &self,
        aor: &'a Aor,
        user: &'a User,
        errand: &Errand<'_>,
        application: &'a ApplicationId,
    ) -> Vec<Target<'a>> {
        let target = |uri: &str, devices: &[&'a Device]| Target {
            user: aor,
            uri: uri.into(),
            application,
            deflate: !devices.is_empty() && devices.iter().all(|device| device.deflate),
            accept: if let [only] = devices { only.accept.as_deref() } else { None },
            was_silent: None,
        };
        let single = |device: &'a Device| {
            let was_silent = Some(device.is_silent);
            Some(Target { was_silent, ..target(device.gruu.as_ref()?, &[device]) })
        };
        if let Some(gruu) = errand.terminal.gruu.as_deref() {
            let known = user.devices.iter().find(|device| device.gruu.as_deref() == Some(gruu));
            return vec![known.and_then(single).unwrap_or_else(|| target(gruu, &[]))];
        }
        let able: Vec<_> = user.devices.iter().filter(|device| device.has(application)).collect();
        let mut all: Vec<_> = able.iter().copied().filter_map(single).collect();
        if user.devices.is_empty() || all.len() < able.len() {
            all.push(target(aor.as_str(), &user.devices.iter().collect::<Vec<_>>()));
        } else if self.config.terminals != Terminals::All && !able.is_empty() {
            // Those may all be gone, and another there that has not said what it takes.
            all.push(Target { deflate: false, ..target(aor.as_str(), &able) });
        }
        all.sort_by_key(|target| target.was_silent == Some(true));
        all
    }

    /// Tries one after another, until one takes the push or refuses it for good.
    pub(super) async fn carry_to_one(
        self: &Arc<Self>,
        targets: &[Target<'_>],
        errand: &Errand<'_>,
        carriers: &Carriers,
    ) -> Option<Attempt> {
        let (mut all, mut offered) = (Vec::new(), None);
        for target in targets {
            let may_pass = targets.len() > 1 && target.was_silent == Some(false);
            let tried = tokio::select! {
                tried = self.try_target(target, errand, carriers) => tried,
                // Pushes stand in line for a terminal, and only the first need wait its silence out.
                () = self.found_silent(target), if may_pass => Err(Silence),
            };
            if tried.is_err() {
                offered = offered.or(errand.trail().offered);
            }
            let is_over = !matches!(tried, Err(_) | Ok(Attempt::Later(_) | Attempt::Absent(_)));
            all.push(tried);
            if is_over {
                break;
            }
        }
        // Another terminal's refusal says nothing of what a silent one has.
        if offered.is_some() {
            errand.set_offered(offered);
        }
        all.reverse();
        conclude(all, errand)
    }

    /// Once any has the push, a terminal that has been silent has only a moment more.
    pub(super) async fn carry_to_all(
        self: &Arc<Self>,
        targets: &[Target<'_>],
        errand: &Errand<'_>,
        carriers: &Carriers,
    ) -> Option<Attempt> {
        let taken = &CancellationToken::new();
        let carrying = targets.iter().map(|target| async move {
            let impatience = async {
                taken.cancelled().await;
                self.found_silent(target).await;
                tokio::time::sleep(self.endpoint.patience() / 16).await;
            };
            let tried = tokio::select! {
                tried = self.try_target(target, errand, carriers) => tried,
                () = impatience => Err(Silence),
            };
            if matches!(tried, Ok(Attempt::Done(_))) {
                taken.cancel();
            }
            tried
        });
        conclude(join_all(carrying).await, errand)
    }

    /// It keeps the record of whether the terminal answers.
    async fn try_target(
        self: &Arc<Self>,
        target: &Target<'_>,
        errand: &Errand<'_>,
        carriers: &Carriers,
    ) -> Tried {
        let tried = self.carry_to(target, errand, carriers).await;
        let is_silent = match tried {
            Err(Silence) => true,
            Ok(Attempt::Done(_)) => false,
            // That may be the core's word, or the gateway's own.
            Ok(_) => return tried,
        };
        if target.was_silent == Some(!is_silent) {
            let mark = |user: &mut User| {
                let its = user.devices.iter_mut().filter(|device| target.is(device));
                its.for_each(|device| device.is_silent = is_silent);
            };
            let _ = self.change(target.user, mark).await; // or the next push finds it out again
            self.ring(target.user);
        }
        tried
    }

    /// Returns once the terminal is on record as silent.
    async fn found_silent(&self, target: &Target<'_>) {
        while target.was_silent.is_some() {
            let rung = self.directory.bell(target.user).notified();
            if let Ok(Some(user)) = self.directory.store.sip_user(target.user).await
                && user.devices.iter().any(|device| target.is(device) && device.is_silent)
            {
                return;
            }
            rung.await;
        }
        pending().await
    }
}

/// A success counts before any other answer, and that before silence; among equals, the first.
fn conclude(all: Vec<Tried>, errand: &Errand<'_>) -> Option<Attempt> {
    let rank = |tried: &Tried| match tried {
        Ok(Attempt::Done(_)) => 0,
        // It gets no other try, and may have arrived.
        Err(Silence) if errand.method == Method::OneShot => 1,
        Ok(_) => 2,
        Err(Silence) => 3,
    };
    Some(all.into_iter().min_by_key(rank)?.unwrap_or_else(|Silence| errand.unanswered()))
}
