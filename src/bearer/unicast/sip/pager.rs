//! Pager mode (§8.2.4): a push in a MESSAGE, or by reference if it is too large (§8.4.2).

use chrono::Utc;

use super::{Agent, Sip, Target, Tried, application, failed};

use crate::bearer::unicast::errand::{Attempt, Errand};
use crate::bearer::unicast::hub::Carriers;
use crate::bearer::unicast::parcel::{INITIATOR, Parcel};
use crate::config::Carrier;
use crate::proto::mime::{self, Headers};
use crate::proto::ota_http::INFO;
use crate::proto::push::sia::Sir;
use crate::proto::push::{ApplicationId, Message, PUSH_ID, envelope};
use crate::proto::sip::push::{self, Mode, Reference};
use crate::proto::sip::{Aor, Request, field};
use crate::store::Verdict;

impl Target<'_> {
    /// The push with all its headers, and compiled if the terminal takes it only so.
    pub(super) fn message(&self, parcel: &Parcel<'_>) -> Result<Message, Verdict> {
        let takes = |content_type| {
            self.accept.is_none_or(|list| {
                field::split(list, ',')
                    .any(|range| mime::is_in_range(content_type, field::essence(range)))
            })
        };
        let is_compiled = parcel.is_whole && !takes(&parcel.message.content_type);
        let mut message =
            if is_compiled { parcel.compiled(&parcel.message)? } else { parcel.message.clone() };
        if message.headers.get(PUSH_ID).is_none() {
            message.headers.add(PUSH_ID, parcel.push.id.as_str());
        }
        parcel.flags.info().inspect(|info| message.headers.add(INFO, info));
        if self.deflate && parcel.is_whole && !parcel.push.service.verbatim {
            message.deflate();
        }
        Ok(message)
    }
}

impl Agent {
    fn enclose(
        &self,
        uri: &str,
        user: &Aor,
        application: &ApplicationId,
        message: Message,
    ) -> Request {
        let Message { content_type, headers, body } = push::embed(message, Mode::Pager);
        let request = push::assert_service(self.request("MESSAGE", uri, user), application)
            .with("Date", &field::date(Utc::now()));
        headers
            .iter()
            .fold(request, |request, (name, value)| request.with(name, value))
            .with_body(&content_type, body)
    }

    pub(super) async fn page(
        &self,
        target: &Target<'_>,
        errand: &Errand<'_>,
        carriers: &Carriers,
    ) -> Tried {
        let _turn = self.endpoint.turn(&target.uri).await;
        let request = match self.message_for(target, errand.parcel, carriers).await {
            Ok(request) => request,
            Err(verdict) => return Ok(Attempt::Unfit(verdict)),
        };
        errand.set_offered(Some((Carrier::Sip, false)));
        match self.endpoint.ask(&request).await {
            Ok(response) if response.is_success() => Ok(Attempt::done(Carrier::Sip, false)),
            other => failed(other, errand),
        }
    }

    async fn message_for(
        &self,
        target: &Target<'_>,
        parcel: &Parcel<'_>,
        carriers: &Carriers,
    ) -> Result<Request, Verdict> {
        let enclose = |message| self.enclose(&target.uri, target.user, target.application, message);
        let message = target.message(parcel)?;
        let mut headers = message.headers.clone();
        // Inline, an initiator's reference would be fetched as one of the gateway's.
        if parcel.is_whole
            && !Reference::is_type(&message.content_type)
            && let request = enclose(message)
            && self.fits(&request)
        {
            return Ok(request);
        }
        // What is fetched is the content as it was submitted, and has these headers itself.
        ["Content-Encoding", envelope::LOCATION].iter().for_each(|name| drop(headers.take(name)));
        let until = Utc::now() + carriers.links.1;
        let reference = Reference {
            url: parcel.url(carriers, until).await?,
            headers: Headers::default()
                .with("Content-Type", &parcel.push.content_type)
                .with("Content-ID", &format!("<{}@pushcast>", parcel.push.id)),
        };
        let link = reference.write(parcel.push.size, until);
        let request = enclose(Message { headers: headers.clone(), ..link.clone() });
        Ok(match self.fits(&request) {
            true => request,
            false => enclose(Message { headers: not_fetched(&headers), ..link }),
        })
    }
}

/// Those of a push's headers that the gateway may have set, and its link therefore lacks.
fn not_fetched(headers: &Headers) -> Headers {
    let own = [PUSH_ID, INFO, INITIATOR].into_iter();
    own.filter_map(|name| Some((name, headers.get(name)?)))
        .fold(Headers::default(), |kept, (name, value)| kept.with(name, value))
}

impl Sip {
    /// §9.2.2. False unless the user is registered, and a terminal takes it.
    pub(in crate::bearer::unicast) async fn send_sir(
        &self,
        errand: &Errand<'_>,
        sir: &Sir,
    ) -> bool {
        let terminal = &errand.terminal;
        let Some(user) = &terminal.user else { return false };
        let Ok(record) = self.0.reachable(user).await else { return false };
        // The user may have registered since the push was tried, and then there is nothing to ask for.
        if !sir.sip.is_empty()
            && !self.0.targets(user, &record, errand, &application(errand)).is_empty()
        {
            return false;
        }
        let uri = terminal.gruu.as_deref().unwrap_or(user.as_str());
        let _turn = self.0.endpoint.turn(uri).await;
        let request = self.0.enclose(uri, user, &ApplicationId::sia(), sir.message());
        self.0.endpoint.ask(&request).await.is_ok_and(|response| response.is_success())
    }
}
