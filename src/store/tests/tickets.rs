//! References, wherever SQLite's index holds them. In these tests its sweep takes a dozen pushes.

use std::collections::BTreeMap;

use super::*;

impl Rig {
    /// Stores a submission with so many addresses, and returns its pushes unless it is refused.
    async fn submit(&self, reference: Option<&str>, addresses: usize) -> Option<Vec<PushId>> {
        let (content, model) = self.draft('a', false).await.unwrap();
        let pushes = (0..addresses).map(|_| NewPush {
            push: Push { id: PushId::random(), ..model.clone() },
            ticket: reference.and_then(|reference| ticket(Protocol::Pap, reference)),
            stamp: None,
            resends: None,
            is_held: false,
        });
        match self.insert_pushes(pushes.collect(), content).await {
            Err(StoreError::ReferenceTaken) => None,
            stored => Some(stored.unwrap().map(|push| push.id).collect()),
        }
    }

    async fn found(&self, reference: &str) -> Vec<PushId> {
        let found = self.submission(None, Protocol::Pap, reference).await.unwrap();
        found.into_iter().map(|ticketed| ticketed.record.push.id).collect()
    }

    async fn reopened(self) -> Self {
        self.close().await;
        Self::at(self.folder, self.shared).await
    }

    /// Always on SQLite.
    async fn own() -> Self {
        Self::at(TempDir::new().unwrap(), None).await
    }

    async fn number(&self, query: &'static str) -> i64 {
        sql::query_scalar(query).fetch_one(&self.readers).await.unwrap()
    }
}

#[tokio::test]
async fn a_reference_is_found_and_refused_for_as_long_as_its_pushes_are_stored() {
    let (mut store, mut random) = (Rig::new().await, fastrand::Rng::with_seed(7));
    let mut stored = BTreeMap::<String, Vec<PushId>>::new();
    for _ in 0..300 {
        let reference = random.u8(..60).to_string();
        match random.u8(..20) {
            0 => store = store.reopened().await,
            1 => assert!(store.submit(None, random.usize(1..30)).await.is_some()),
            2..6 => {
                for push in stored.remove(&reference).unwrap_or_default() {
                    store.remove_push(&push).await.unwrap();
                }
            }
            _ => {
                let pushes = store.submit(Some(&reference), random.usize(1..4)).await;
                assert_eq!(pushes.is_none(), stored.contains_key(&reference), "{reference}");
                stored.extend(pushes.map(|pushes| (reference.clone(), pushes)));
            }
        }
        assert_eq!(
            store.found(&reference).await,
            stored.get(&reference).cloned().unwrap_or_default()
        );
    }

    // A backup of PostgreSQL has no index, and makes it when it is opened.
    let copy = TempDir::new().unwrap();
    back_up(store.folder.path(), store.shared.as_ref(), copy.path()).await.unwrap();
    let copy = Rig::at(copy, None).await;
    for (reference, pushes) in &stored {
        assert_eq!(&copy.found(reference).await, pushes);
        assert_eq!(copy.submit(Some(reference), 1).await, None);
    }
}

#[tokio::test]
async fn a_sweep_files_all_that_waits_and_nothing_that_was_removed() {
    let store = Rig::own().await;
    let mut pushes = Vec::new();
    for reference in 0..30 {
        pushes.extend(store.submit(Some(&reference.to_string()), 1).await.unwrap());
    }
    let filed = async || store.number("SELECT count(*) FROM ticket_index").await;
    assert!((18..30).contains(&filed().await), "the last dozen at most are waiting");
    for push in pushes.iter().skip(1).step_by(2) {
        store.remove_push(push).await.unwrap();
    }
    store.submit(None, 12).await.unwrap();
    assert_eq!((filed().await, store.number("SELECT push FROM ticket_index_mark").await), (15, 30));
}

#[tokio::test]
async fn a_digest_that_collides_neither_refuses_nor_finds() {
    let store = Rig::own().await;
    store.submit(Some("one"), 1).await.unwrap();
    let collision = sql::query("INSERT INTO ticket_index VALUES ($1, 1)");
    collision.bind(ticket_index::digest("", "pap", "other")).execute(&store.writer).await.unwrap();
    assert_eq!(store.found("other").await, []);
    let pushes = store.submit(Some("other"), 2).await.unwrap();
    assert_eq!(store.found("other").await, pushes);
}

#[test]
fn the_digest_is_that_of_every_store() {
    // The first 47 bits of `printf 'desk\0pap\0a@b\0' | sha256sum`.
    assert_eq!(ticket_index::digest("desk", "pap", "a@b"), 0x5f4e_91a0_a32c >> 1);
}

#[tokio::test]
async fn the_pushes_of_a_submission_are_forgotten_together() {
    let store = Rig::new().await;
    let mut pushes = Vec::new();
    for reference in ["before", "slow", "after"] {
        for id in store.submit(Some(reference), 5).await.unwrap() {
            pushes.push(store.push(id.as_str()).await.unwrap().unwrap().push);
        }
    }
    let last_of_slow = pushes.remove(9);
    for (ended, left) in [(pushes, [0, 5, 0]), (vec![last_of_slow], [0, 0, 0])] {
        for push in ended {
            store.end(&push, PushState::Delivered, None).await;
        }
        sql::query("UPDATE ticket SET notify_at = NULL").execute(&store.writer).await.unwrap();
        store.remove_ended(time(FAR)).await.unwrap();
        for (reference, left) in ["before", "slow", "after"].into_iter().zip(left) {
            assert_eq!(store.found(reference).await.len(), left, "{reference}");
        }
    }
}
