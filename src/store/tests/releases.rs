//! What earlier releases stored.

use sqlx::SqlitePool;

use super::*;

/// A data folder with so many migrations, and these rows.
async fn stored_by(migrations: i64, rows: &'static str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let options = SqliteConnectOptions::new().filename(folder.path().join("pushcast.db"));
    let pool = SqlitePool::connect_with(options.create_if_missing(true)).await.unwrap();
    schema::sqlite().run_to(migrations, &pool).await.unwrap();
    sqlx::raw_sql(rows).execute(&pool).await.unwrap();
    pool.close().await;
    folder
}

#[tokio::test]
async fn a_store_with_only_the_first_migration_opens_whole() {
    let folder = stored_by(1,
        "INSERT INTO push VALUES (1, 'aaaaaaaaaaaaaaaaaaaaaaaa', 'news', 'a.txt', 'text/plain', '[[\"ETag\",\"1\"]]', 2,
             zeroblob(16), 'desk', 'pending', NULL, 1800000000000, NULL);
         INSERT INTO push VALUES (2, 'bbbbbbbbbbbbbbbbbbbbbbbb', 'news', 'b', 'a/b', '[]', 0, zeroblob(16), NULL,
             'undeliverable', 'why', 1800000000000, 1800000001000);
         INSERT INTO client VALUES ('c', x'00', 1, NULL, 'Kiosk', '192.0.2.1', NULL, NULL, 9e15);
         INSERT INTO registration VALUES ('news', 'c', NULL, NULL, NULL, 0, 9e15);
         INSERT INTO counter VALUES ('n', 512);",
).await;
    std::fs::create_dir(folder.path().join("content")).unwrap();
    std::fs::write(folder.path().join("content").join("a".repeat(24)), "hi").unwrap();

    let store = Rig::holding(folder).await;
    let [PushRecord { push, tally: None, .. }] = &store.unfinished_pushes().await.unwrap()[..]
    else {
        panic!("one push is pending");
    };
    assert_eq!(
        (push.name.as_str(), push.headers.get("etag"), &push.timing),
        ("a.txt", Some("1"), &Timing::default())
    );
    assert_eq!(std::fs::read(store.content_path(&push.id)).unwrap(), b"hi");
    let ended = store.push(&"b".repeat(24)).await.unwrap().unwrap();
    assert_eq!((ended.state, ended.reason.as_deref()), (PushState::Undeliverable, Some("why")));
    assert_eq!(store.members("news", "", 9).await.unwrap()[0].client_id, "c");
    assert_eq!(store.reserve("n", 1).await.unwrap(), 512..513);
}

#[tokio::test]
async fn a_ticket_of_the_third_migration_is_still_owed_its_notification() {
    let folder = stored_by(3, "INSERT INTO push (id, channel, name, content_type, headers, size, md5, state, accepted_at, method)
             VALUES ('aaaaaaaaaaaaaaaaaaaaaaaa', 'news', 'a', 'a/b', '[]', 0, zeroblob(16), 'pending', 1, 'confirmed');
         INSERT INTO ticket VALUES ('aaaaaaaaaaaaaaaaaaaaaaaa', '', 'pap', '1', 0, 'news', 
             '{\"version\":[2,0],\"public_id\":\"x\",\"discovers\":true}', 1, 'http://a/', 'http://a', 0, NULL);
         UPDATE push SET state = 'timeout', ended_at = 2;").await;
    let store = Rig::holding(folder).await;
    let (Ticketed { record, ticket, .. }, at) =
        store.next_notification(&[], &[]).await.unwrap().unwrap();
    assert_eq!((&*ticket.address, record.state, millis(at)), ("news", PushState::Timeout, 2));
    assert!(record.code.is_none() && record.push.address.is_none());
}

#[tokio::test]
async fn the_references_of_the_eighth_migration_are_still_found_and_taken() {
    let folder = stored_by(8, "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 60)
         INSERT INTO push (id, channel, name, content_type, headers, size, md5, state, accepted_at)
             SELECT format('%024d', i), 'news', 'a', 'a/b', '[]', 0, zeroblob(16), 'delivered', 1 FROM n;
         INSERT INTO ticket SELECT id, '', 'pap', serial, 0, 'news',
             '{\"version\":[2,0],\"public_id\":\"x\",\"discovers\":true}', 1, NULL, NULL, 0, NULL FROM push;").await;
    let store = Rig::holding(folder).await;
    for serial in 1..=60 {
        let reference = serial.to_string();
        let found = store.submission(None, Protocol::Pap, &reference).await.unwrap();
        assert_eq!(found[0].record.push.id.0, format!("{serial:024}"));
        let again = store.put('a', |new| new.ticket = ticket(Protocol::Pap, &reference)).await;
        assert!(matches!(again, Err(StoreError::ReferenceTaken)), "{serial}");
    }
}
