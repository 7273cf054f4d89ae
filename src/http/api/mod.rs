//! The JSON API, under `/api/v1`.

mod audience;
pub(crate) mod cell_view;
mod channels;
mod gateway;
mod pushes;
pub(super) mod sessions;
mod submit;
mod upload;
pub(crate) mod views;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Caller, Problem, Routes};
use crate::proto::limits;
use crate::store::{Listing, PushState, SessionState};
use views::{
    ChannelList, ChannelView, FileList, PushList, PushView, RecipientList, SessionList, SessionView,
};

pub(super) fn add_routes(routes: &mut Routes) {
    routes
        .add("GET /api/v1/me", "Who the caller is", gateway::caller)
        .gives_json::<gateway::CallerView>(200);
    routes
        .add("GET /api/v1/links", "The links to centres and to the SIP core", gateway::links)
        .gives_json::<gateway::LinkList>(200);
    add_channels(routes);
    add_pushes(routes);
    add_sessions(routes);
}

fn add_channels(routes: &mut Routes) {
    routes
        .add("GET /api/v1/channels", "List the channels", channels::list)
        .gives_json::<ChannelList>(200);
    routes
        .add("GET /api/v1/channels/{name}", "One channel", channels::show)
        .gives_json::<ChannelView>(200);
    routes
        .add(
            "POST /api/v1/channels/{name}/announcement",
            "Push its announcement by unicast",
            channels::announce,
        )
        .gives_json::<PushView>(202);
    routes
        .add("GET /api/v1/channels/{name}/clients", "List its clients", channels::clients)
        .query::<After>()
        .gives_json::<channels::ClientList>(200);
    routes
        .add(
            "GET /api/v1/channels/{name}/clients/{id}/capabilities",
            "A client's capabilities",
            channels::capabilities,
        )
        .gives(200, Some("application/json"));
}

fn add_pushes(routes: &mut Routes) {
    routes
        .add(
            "PUT /api/v1/channels/{name}/files/{*path}",
            "Push a file to a channel",
            submit::to_channel,
        )
        .header("Idempotency-Key")
        .query::<submit::Options>()
        .takes("*/*")
        .gives_json::<PushView>(202);
    routes
        .add(
            "PUT /api/v1/files/{*path}",
            "Push a file to channels or addresses",
            submit::to_addresses,
        )
        .header("Idempotency-Key")
        .query::<submit::Options>()
        .takes("*/*")
        .gives_json::<PushList>(202);
    routes
        .add("GET /api/v1/pushes", "List pushes, the newest first", pushes::list)
        .query::<Newest<PushState>>()
        .gives_json::<PushList>(200);
    routes
        .add("GET /api/v1/pushes/{id}", "One push", pushes::show)
        .query::<pushes::Detail>()
        .gives_json::<PushView>(200);
    routes
        .add("DELETE /api/v1/pushes/{id}", "Cancel a push", pushes::cancel)
        .gives_json::<PushView>(200);
    routes
        .add("GET /api/v1/pushes/{id}/response", "What the terminal answered", pushes::response)
        .gives(200, Some("*/*"));
    routes
        .add("GET /api/v1/pushes/{id}/recipients", "List its members", pushes::recipients)
        .query::<pushes::Page>()
        .gives_json::<RecipientList>(200);
    routes
        .add(
            "GET /api/v1/pushes/{id}/recipients.csv",
            "All its members, as a table",
            audience::table,
        )
        .query::<audience::Filter>()
        .gives(200, Some("text/csv"));
    routes
        .add("GET /api/v1/pushes/{id}/audience", "Its members in sum", audience::show)
        .gives_json::<audience::AudienceView>(200);
    routes
        .add(
            "POST /api/v1/pushes/{id}/resend",
            "Send it again for those that lack it",
            audience::resend,
        )
        .gives_json::<PushView>(202);
}

fn add_sessions(routes: &mut Routes) {
    routes
        .add("GET /api/v1/sessions", "List sessions, the newest first", sessions::list)
        .query::<Newest<SessionState>>()
        .gives_json::<SessionList>(200);
    routes
        .add("POST /api/v1/sessions", "Plan a session", sessions::create)
        .takes_json::<sessions::Form>()
        .gives_json::<SessionView>(201);
    routes
        .add("GET /api/v1/sessions/{id}", "One session", sessions::show)
        .gives_json::<SessionView>(200);
    routes
        .add("PATCH /api/v1/sessions/{id}", "Change a session", sessions::change)
        .takes_json::<sessions::Form>()
        .gives_json::<SessionView>(200);
    routes
        .add("DELETE /api/v1/sessions/{id}", "Cancel a session", sessions::cancel)
        .gives_json::<SessionView>(200);
    routes
        .add("GET /api/v1/sessions/{id}/files", "List its files", sessions::files)
        .query::<After>()
        .gives_json::<FileList>(200);
    routes
        .add("PUT /api/v1/sessions/{id}/files/{*path}", "Add or replace a file", sessions::add_file)
        .takes("*/*")
        .gives_json::<PushView>(202);
    routes
        .add(
            "DELETE /api/v1/sessions/{id}/files/{*path}",
            "Withdraw a file",
            sessions::withdraw_file,
        )
        .gives_json::<PushView>(200);
}

/// How many entries a page of a list holds.
fn page_size(asked: Option<u32>) -> u32 {
    match asked.unwrap_or(100).max(1) {
        size if limits::PAGE_SIZE.admits(size as usize) => size,
        _ => limits::PAGE_SIZE.narrow(),
    }
}

/// An option that this version does not have must not pass for honoured.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoOptions {}

/// A page of a list in the order of its keys.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct After {
    #[serde(default)]
    after: String,
    limit: Option<u32>,
}

/// A page of a list that has the newest first.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Newest<State> {
    channel: Option<String>,
    state: Option<State>,
    before: Option<String>,
    limit: Option<u32>,
}

impl<State: Copy> Newest<State> {
    /// Held to what the caller may see.
    fn listing<'a>(
        &'a self,
        caller: &'a Caller,
        word: fn(State) -> &'static str,
    ) -> Result<Listing<'a>, Problem> {
        caller.may_use_api()?;
        let allowed = caller.account().and_then(|account| account.channels.as_ref());
        let channels = match &self.channel {
            Some(channel) => caller.may_push_to(channel).map(|()| Some(vec![&**channel]))?,
            None => allowed.map(|names| {
                names.iter().map(|name| name.as_str()).chain(caller.owner().and(Some(""))).collect()
            }),
        };
        let (state, before) = (self.state.map(word), self.before.as_deref());
        Ok(Listing {
            account: caller.owner(),
            channels,
            state,
            before,
            limit: page_size(self.limit),
        })
    }
}
