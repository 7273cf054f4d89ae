//! What earlier releases stored.

use super::*;

#[tokio::test]
async fn a_store_with_only_the_first_migration_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let options = SqliteConnectOptions::new().filename(folder.path().join("pushcast.db"));
    let pool = SqlitePool::connect_with(options.create_if_missing(true)).await.unwrap();
    sqlx::migrate!("src/store/migrations").run_to(1, &pool).await.unwrap();
    let rows = sqlx::raw_sql(
        "INSERT INTO push VALUES (1, 'aaaaaaaaaaaaaaaaaaaaaaaa', 'news', 'a.txt', 'text/plain', '[[\"ETag\",\"1\"]]', 2,
             zeroblob(16), 'desk', 'pending', NULL, 1800000000000, NULL);
         INSERT INTO push VALUES (2, 'bbbbbbbbbbbbbbbbbbbbbbbb', 'news', 'b', 'a/b', '[]', 0, zeroblob(16), NULL,
             'undeliverable', 'why', 1800000000000, 1800000001000);
         INSERT INTO client VALUES ('c', x'00', 1, NULL, 'Kiosk', '192.0.2.1', NULL, NULL, 9e15);
         INSERT INTO registration VALUES ('news', 'c', NULL, NULL, NULL, 0, 9e15);
         INSERT INTO counter VALUES ('n', 512);",
    );
    rows.execute(&pool).await.unwrap();
    pool.close().await;
    std::fs::create_dir(folder.path().join("content")).unwrap();
    std::fs::write(folder.path().join("content").join("a".repeat(24)), "hi").unwrap();

    let store = Store::open(folder.path()).await.unwrap();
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
