//! One suite for both databases. It runs on SQLite, and on PostgreSQL if `PUSHCAST_TEST_DATABASE`
//! has the URL of a server on which it may make databases, as under `.ci/with-postgres`.

mod cells;
mod clients;
mod pushes;
mod releases;
mod sample;
mod tickets;

use std::ops::Deref;

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tempfile::TempDir;

use super::*;
use crate::config::ContentPlace;
use crate::proto::flute::fdt::File;
use crate::proto::flute::sender::Numbers;
use crate::proto::flute::{FdtInstanceId, Toi};
use crate::proto::pap::Method;
use crate::proto::push::registration::Request;

/// The year 2100.
const FAR: i64 = 4_102_444_800_000;

struct Rig {
    store: Store,
    folder: TempDir,
    shared: Option<SharedConfig>,
}

impl Deref for Rig {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

async fn new_database(folder: &Path) -> Option<SharedConfig> {
    let (server, name) = (
        std::env::var("PUSHCAST_TEST_DATABASE").ok()?,
        format!("test_{}", crate::net::random_hex::<8>()),
    );
    let mut connection = PgConnection::connect(&server).await.unwrap();
    sqlx::query(AssertSqlSafe(format!("CREATE DATABASE {name}")))
        .execute(&mut connection)
        .await
        .unwrap();
    let mut database = url::Url::parse(&server).unwrap();
    database.set_path(&name);
    Some(SharedConfig { database, content: ContentPlace::Folder(folder.join("shared")) })
}

impl Rig {
    async fn new() -> Self {
        Self::holding(TempDir::new().unwrap()).await
    }

    /// The store of a data folder, which is moved into PostgreSQL if the suite runs on that.
    async fn holding(folder: TempDir) -> Self {
        let (data, shared) = (folder.path(), new_database(folder.path()).await);
        if let Some(shared) = shared.as_ref().filter(|_| data.join(DATABASE).exists()) {
            migrate(data, data, shared).await.unwrap();
        }
        Self::at(folder, shared).await
    }

    async fn at(folder: TempDir, shared: Option<SharedConfig>) -> Self {
        let store = match &shared {
            Some(shared) => Store::open_shared(folder.path(), shared).await,
            None => Store::open(folder.path()).await,
        };
        Self { store: store.unwrap(), folder, shared }
    }

    /// A push of "hi" to `news`, whose ID is one letter over and over.
    async fn draft(&self, letter: char, has_file: bool) -> Result<(Content, Push), StoreError> {
        let mut upload = self.begin_upload(has_file)?;
        upload.write(b"hi").await?;
        let content = upload.finish().await?;
        let push = Push {
            id: id(letter),
            channel: "news".parse().unwrap(),
            address: None,
            name: "a.txt".parse().unwrap(),
            unnamed: false,
            content_type: "text/plain".into(),
            headers: Default::default(),
            size: content.len,
            md5: content.md5,
            inline: content.inline.clone(),
            compiled: Default::default(),
            account: None,
            accepted_at: time(1000),
            timing: Timing::default(),
            service: Service {
                method: Method::NotSpecified,
                bearer: None,
                verbatim: false,
                smsc: None,
            },
            wire_bytes: 100,
            replaces: None,
        };
        Ok((content, push))
    }

    async fn put(&self, letter: char, edit: impl FnOnce(&mut NewPush)) -> Result<Push, StoreError> {
        let (content, push) = self.draft(letter, true).await?;
        let mut new = NewPush { push, ticket: None, stamp: None, resends: None, is_held: false };
        edit(&mut new);
        let push = new.push.clone();
        self.insert_pushes(vec![new], content).await.and(Ok(push))
    }

    async fn plain(&self, letter: char) -> Push {
        self.put(letter, |_| {}).await.unwrap()
    }

    async fn end(&self, push: &Push, state: PushState, keep: Option<Time>) {
        let update =
            Update { verdict: Some(state.into()), retirement: Some(keep), ..Update::default() };
        self.update_push(push, &update).await.unwrap();
    }

    async fn record(&self, letter: char) -> PushRecord {
        self.push(id(letter).as_str()).await.unwrap().unwrap()
    }

    async fn join(&self, client: &str, channel: &str, until: i64) {
        let request =
            Request { display_name: Some(format!("Kiosk {client}")), ..Request::default() };
        self.register(client, b"digest", &registration(channel, &request), time(until))
            .await
            .unwrap();
    }

    async fn broadcast_whole(&self, push: &Push, toi: u32) {
        let file = File {
            location: format!("http://a/{}", push.name.as_str()),
            md5: Some(push.md5),
            ..File::default()
        };
        self.begin_object(push, "mbms", &file, b"head").await.unwrap();
        let numbers = Numbers { toi: Toi(toi.into()), instance: FdtInstanceId::wrapping(toi) };
        self.note_object(push, "mbms", numbers, true).await.unwrap();
    }

    async fn report(&self, push: &Push, receipts: &[(&str, bool)]) {
        let receipts = receipts
            .iter()
            .map(|&(client, has_it)| (push.id.clone(), client.into(), has_it))
            .collect();
        self.record_tidings(&Tidings { receipts, ..Tidings::default() }).await.unwrap();
    }

    /// The members of a push, and of them those confirmed, failed, silent and sent.
    async fn tally(&self, letter: char) -> [u64; 5] {
        let Tally { members, confirmed, failed, silent, sent } =
            self.record(letter).await.tally.unwrap();
        [members, confirmed, failed, silent, sent]
    }
}

fn id(letter: char) -> PushId {
    PushId(letter.to_string().repeat(PushId::LEN))
}

fn letters<'a>(ids: impl IntoIterator<Item = &'a PushId>) -> String {
    ids.into_iter().map(|id| &id.0[..1]).collect()
}

fn registration<'a>(channel: &'a str, request: &'a Request) -> Registration<'a> {
    Registration {
        channel,
        request,
        address: [192, 0, 2, 1].into(),
        account: None,
        user_agent: None,
        profile: None,
    }
}

fn ticket(protocol: Protocol, reference: &str) -> Option<Ticket> {
    Some(Ticket {
        protocol,
        reference: reference.into(),
        address: "news".into(),
        dialect: serde_json::from_str(r#"{"version":[2,0],"public_id":"x","discovers":true}"#)
            .unwrap(),
        has_quality: true,
        notify: "http://a/told".parse().ok(),
    })
}

fn session(id: &str, state: SessionState) -> Session {
    use crate::proto::schedule::{Priority, Timetable, Window};
    let timetable = Timetable::once(Window { start: time(FAR), stop: time(FAR + 60_000) });
    Session {
        id: id.into(),
        channel: "news".parse().unwrap(),
        account: None,
        created_at: time(1000),
        state,
        terms: Terms {
            timetable,
            carousel: Some(std::time::Duration::from_secs(5)),
            priority: Priority::High,
        },
        estimate: 1.5,
        opened_windows: 0,
        missed_windows: 0,
        counted_until: time(1000),
        files: Totals::default(),
    }
}
