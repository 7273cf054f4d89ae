//! Who is reachable (§8.2.3.2): third-party REGISTER, OPTIONS, and the reg event package.

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use tokio::time::{Instant, sleep_until, timeout};

use super::Agent;
use crate::gateway::Setup;
use crate::net::sip::Incoming;
use crate::net::{self, lock};
use crate::proto::limits;
use crate::proto::mms::carriage::Standing;
use crate::proto::sip::dialog::Dialog;
use crate::proto::sip::roster::{REGINFO, User};
use crate::proto::sip::{Aor, Request, field, push};
use crate::store::StoreError;

const SUBSCRIPTION_SECONDS: u32 = 3600;
/// How long pushes wait for a user to have been told about MMS first.
const GREETING: Duration = Duration::from_secs(2);
const MMS_ALONE: &str = "this listener serves MMS alone";

fn is_barred(setup: &Setup, aor: &Aor) -> bool {
    setup.config.mms.as_ref().is_some_and(|mms| mms.only && !mms.has(aor))
}

impl Agent {
    /// The user's record if pushes can reach it, and else why not. A registration may be older than
    /// the setting that bars it.
    pub(super) async fn reachable(&self, aor: &Aor) -> Result<User, String> {
        if self.core().await.is_some_and(|core| is_barred(&core.setup(), aor)) {
            return Err(MMS_ALONE.into());
        }
        let user = self.directory.store.sip_user(aor).await.map_err(|error| error.to_string())?;
        user.ok_or_else(|| "not registered".into())
    }

    /// Returns what `edit` does, and the record as it then is.
    pub(super) async fn change<T>(
        &self,
        aor: &Aor,
        edit: impl FnOnce(&mut User) -> T,
    ) -> Result<(T, User), StoreError> {
        let (_turn, store) = (self.changing.lock().await, &self.directory.store);
        let changed = async {
            let before = store.sip_user(aor).await?.unwrap_or_default();
            let mut user = before.clone();
            let result = edit(&mut user);
            if user != before {
                store.put_sip_user(aor, &user).await?;
            }
            Ok((result, user))
        };
        changed
            .await
            .inspect_err(|error| tracing::error!("cannot store a SIP registration: {error}"))
    }

    pub(super) fn ring(&self, aor: &Aor) {
        self.directory.ring(aor);
    }

    /// X.S0016-312 §3.2.1.1.4 and §3.2.1.2.4.
    pub(super) async fn take_register(self: &Arc<Self>, incoming: Incoming) {
        let Some(aor) = incoming.request.headers.get("To").and_then(Aor::of) else {
            return incoming.refuse(400, "To is no SIP or tel URI");
        };
        let Some(setup) = self.core().await.map(|core| core.setup()) else { return };
        let (mms, now) = (setup.config.mms.as_ref(), Utc::now());
        let is_subscriber = mms.is_some_and(|mms| mms.has(&aor));
        let is_refused = is_barred(&setup, &aor);
        let register = |user: &mut User| {
            let seconds = user.take_register(&incoming.request, now);
            user.upload =
                is_subscriber.then(|| user.upload.take().unwrap_or_else(net::random_hex::<16>));
            user.until = if is_refused { now } else { user.until };
            seconds
        };
        // Taken first, so that no waiting message finds the user registered and overtakes the greeting.
        let turn = mms.and_then(|_| self.endpoint.free_turn(aor.as_str()));
        let Ok((seconds, user)) = self.change(&aor, register).await else { return };
        if seconds > 0 {
            self.renew_notifications(&setup, &aor).await;
        }
        let response = match is_refused && seconds > 0 {
            true => incoming.response(403),
            false => incoming.response(200).with("Expires", &seconds.to_string()),
        };
        incoming.answer_with(&response);
        if seconds == 0 {
            return;
        } else if self.config.reg_event && !is_refused {
            self.subscribe(&aor);
        }
        let standing = mms.map(|_| {
            if is_subscriber {
                Standing::Registered
            } else {
                Standing::Denied("identity_not_known".into())
            }
        });
        let (telling, agent) = (
            standing.map(|standing| self.tell(&setup, &aor, &user, &standing, turn)),
            Arc::clone(self),
        );
        self.endpoint.spawn(async move {
            if let Some(telling) = telling {
                let _ = timeout(GREETING, telling).await;
            }
            agent.ring(&aor);
        });
    }

    pub(super) async fn take_options(self: &Arc<Self>, incoming: Incoming) {
        let headers = &incoming.request.headers;
        // Without the feature tag it is a core's test of our life, and says nothing of a user.
        let Some(applications) = push::applications(headers, "Accept-Contact") else {
            return incoming.answer(200);
        };
        let Some(aor) = headers.asserted().next() else {
            return incoming.refuse(403, "no identity is asserted");
        };
        let Some(setup) = self.core().await.map(|core| core.setup()) else { return };
        if is_barred(&setup, &aor) {
            return incoming.refuse(403, MMS_ALONE);
        }
        let Ok(((), user)) =
            self.change(&aor, |user| user.take_options(&aor, &incoming.request, Utc::now())).await
        else {
            return;
        };
        self.renew_notifications(&setup, &aor).await;
        let contact = self.endpoint.contact("pushcast").await.unwrap_or_default();
        let response = incoming
            .response(200)
            .with("Contact", &format!("<{contact}>{}", push::tags(&applications)));
        incoming.answer_with(&response);
        if user.registrar.is_none() {
            self.subscribe(&aor);
        }
        self.ring(&aor);
    }

    /// With each configuration, takes up the stored users' subscriptions and their standing with MMS.
    pub(super) async fn review_users(self: Arc<Self>) {
        let mut configurations = self.core.clone();
        while let Some(setup) = self.core().await.map(|core| core.setup()) {
            configurations.mark_unchanged();
            let mut last = None;
            // Each gateway would do the same.
            let sends = self.core().await.is_some_and(|core| core.duty().sends());
            while sends
                && let Ok(page @ [_, ..]) =
                    self.directory.store.sip_users(last.as_ref()).await.as_deref()
            {
                for (aor, user) in page {
                    if self.config.reg_event || user.registrar.is_none() {
                        self.subscribe(aor);
                    }
                    self.review_standing(&setup, aor, user).await;
                }
                last = page.last().map(|(aor, _)| aor.clone());
            }
            drop(setup);
            self.directory.ring_all();
            if configurations.changed().await.is_err() {
                return;
            }
        }
    }

    fn subscribe(self: &Arc<Self>, aor: &Aor) {
        let mut all = lock(&self.subscriptions);
        if !all.contains(aor) && limits::SIP_SUBSCRIPTIONS.has_room(all.len()) {
            all.insert(aor.clone());
            let (agent, aor) = (Arc::clone(self), aor.clone());
            self.endpoint.spawn(async move {
                // A subscription that had been granted is made anew while its user is registered.
                while agent.keep_subscription(&aor).await
                    && matches!(agent.directory.store.sip_user(&aor).await, Ok(Some(_)))
                {
                    tokio::time::sleep(agent.endpoint.patience()).await;
                }
                lock(&agent.subscriptions).remove(&aor);
            });
        }
    }

    /// RFC 3680, RFC 6665. It returns when the subscription ends, with whether it ever began.
    async fn keep_subscription(&self, aor: &Aor) -> bool {
        let contact = format!("<{}>", self.endpoint.contact("pushcast").await.unwrap_or_default());
        let asking = |request: Request, seconds: u32| {
            request
                .with("Event", "reg")
                .with("Accept", REGINFO)
                .with("Contact", &contact)
                .with("Expires", &seconds.to_string())
        };
        let mut request =
            asking(self.request("SUBSCRIBE", aor.as_str(), aor), SUBSCRIPTION_SECONDS);
        let (mut following, mut dialog) = (self.endpoint.follow(request.headers.call_id()), None);
        while let Ok(response) = self.endpoint.ask(&request).await
            && response.is_success()
        {
            let dialog = dialog.get_or_insert_with(|| Dialog::opened(&request, &response));
            let granted = response
                .headers
                .get("Expires")
                .and_then(field::seconds)
                .unwrap_or(SUBSCRIPTION_SECONDS);
            let (due, mut latest) = (
                Instant::now()
                    + Duration::from_secs(granted.clamp(2, SUBSCRIPTION_SECONDS).into()) / 2,
                0,
            );
            while let Some(incoming) = tokio::select! { incoming = following.requests.recv() => incoming, () = sleep_until(due) => None }
            {
                let (headers, number) = (
                    &incoming.request.headers,
                    incoming.request.headers.sequence().map_or(0, |(number, _)| number),
                );
                let is_over = headers
                    .get("Subscription-State")
                    .is_some_and(|state| field::essence(state) == "terminated");
                if incoming.request.method != "NOTIFY" || number < latest {
                    incoming.answer(500);
                    continue;
                }
                latest = number;
                self.take_notify(aor, incoming).await;
                if is_over {
                    return true;
                }
            }
            let is_wanted = matches!(self.directory.store.sip_user(aor).await, Ok(Some(_)));
            request = asking(
                dialog.request("SUBSCRIBE"),
                if is_wanted { SUBSCRIPTION_SECONDS } else { 0 },
            );
            if !is_wanted {
                let _ = self.endpoint.ask(&request).await; // or it runs out
                break;
            }
        }
        dialog.is_some()
    }

    async fn take_notify(&self, aor: &Aor, incoming: Incoming) {
        let body = &incoming.request.body;
        let take = |user: &mut User| {
            if body.is_empty() { Ok(()) } else { user.take_reginfo(aor, body, Utc::now()) }
        };
        match self.change(aor, take).await {
            Ok((Ok(()), _)) => incoming.answer(200),
            Ok((Err(fault), _)) => incoming.refuse(400, fault),
            Err(_) => {}
        }
        self.ring(aor);
    }
}
