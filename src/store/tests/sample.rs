//! `sample.db` is what [`fill`] made of a store with eight migrations. It has a row in every table,
//! and is never made anew: whatever a later version changes, it must open whole.

use sqlx::SqlitePool;

use super::*;
use crate::proto::cbs::MessageId;
use crate::proto::sip::Aor;
use crate::proto::sip::roster::User;
use crate::proto::smpp::{Fate, Receipt};

const SAMPLE: &[u8] = include_bytes!("sample.db");
const BROADCAST: &str = r#"{"message": {"id": 1, "serial": 16384, "dcs": 149, "pages": [[1, 2]]},
    "cells": [{"plmn": null, "lac": 23, "ci": null}], "category": "normal", "period": 15, "count": 3, "once": false,
    "centres": ["main"], "replaces": null, "ends": "2100-01-01T00:00:00Z", "is_unattended": false, "withdrawn": false,
    "standings": {}}"#;

fn alice() -> Aor {
    "sip:alice@example.org".parse().unwrap()
}

async fn fill(store: &Rig) {
    store.join("k", "news", FAR).await;
    let sent = store
        .put('a', |new| {
            (new.ticket, new.stamp) = (ticket(Protocol::Pap, "1"), Some("1 2 3".into()))
        })
        .await
        .unwrap();
    store.enrol_members(&sent).await.unwrap();
    store.broadcast_whole(&sent, 9).await;
    store.report(&sent, &[("k", true)]).await;
    store.end(&sent, PushState::Delivered, Some(time(FAR))).await;

    store.save_session(&session("s", SessionState::Scheduled), Some(time(FAR))).await.unwrap();
    store
        .put('b', |new| {
            (new.push.timing, new.push.name) =
                (Timing::Session("s".into()), "grüße/b".parse().unwrap())
        })
        .await
        .unwrap();
    store.take_serial(MessageId(1), &id('b'), None, time(0)).await.unwrap();
    store
        .put_broadcasts(&[(id('b').0, serde_json::from_str(BROADCAST).unwrap(), true)], time(0))
        .await
        .unwrap();

    let edit = |NewPush { push, .. }: &mut NewPush| {
        (push.channel, push.inline) = (crate::proto::push::ChannelName::NONE, Some("hi".into()));
        (push.address, push.service.bearer) =
            (Some(crate::proto::pap::Address::of_user(&alice())), Some(Service::RELAY.into()));
    };
    let single = store.put('c', edit).await.unwrap();
    let carriage = Some(Carriage {
        bearer: "sip",
        is_confirmed: true,
        response: Some(("a/b".into(), vec![0, 255])),
    });
    store.update_push(&single, &Update { carriage, ..Update::default() }).await.unwrap();
    store
        .await_receipt(
            &SmsPart { push: id('c'), number: "+15550100".into(), part: 1 },
            "main",
            "1f",
        )
        .await
        .unwrap();
    store
        .put_sip_user(
            &alice(),
            &User { until: time(FAR), upload: Some("u".into()), ..User::default() },
        )
        .await
        .unwrap();
    store.put_mms("m", &alice(), true).await.unwrap();
    store
        .put_mms_answer(
            &id('c'),
            MmsAnswer { status: crate::proto::mms::status::DEFERRED, may_report: true },
        )
        .await
        .unwrap();
    store.put_upload(&alice(), "up", time(FAR), ("a/b", &[0, 255])).await.unwrap();
    for digest in ["x", "y", "y"] {
        store.fragment_versions(&[("news/sdp".into(), digest.into())]).await.unwrap();
    }
    store.reserve("n", 512).await.unwrap();
}

async fn assert_filled(store: &Rig) {
    store.remove_unawaited_sms().await.unwrap();
    store.remove_expired_sip().await.unwrap();
    let (told, _) = store.next_notification(&[], &[]).await.unwrap().unwrap();
    assert_eq!(
        (told.record.state, store.tally('a').await),
        (PushState::Delivered, [1, 1, 0, 0, 0])
    );
    assert_eq!(store.submission(None, Protocol::Pap, "1").await.unwrap()[0].ticket.address, "news");
    assert_eq!(
        store.recipients(&id('a'), None, "", 9).await.unwrap()[0].name.as_deref(),
        Some("Kiosk k")
    );
    assert_eq!((store.client_count(), store.has_members("news").await.unwrap()), (1, true));
    let object =
        store.sent_objects("news", "mbms", Wanted::Instance(9)).await.unwrap().pop().unwrap();
    assert_eq!((object.toi, &*object.head, store.latest_turn("news")), (Toi(9), &b"head"[..], 1));
    assert_eq!(
        store.watched_files("news").await.unwrap(),
        [("a.txt".into(), "1 2 3".into())].into()
    );

    let unfinished = store.unfinished_pushes().await.unwrap();
    let [file, single] = &unfinished[..] else { panic!("{unfinished:?}") };
    let stored = store.session("s").await.unwrap().unwrap();
    assert_eq!(
        (stored.terms, stored.estimate, stored.files.count),
        (session("s", stored.state).terms, 1.5, 1)
    );
    assert_eq!(
        (file.push.name.as_str(), std::fs::read(store.content(&file.push).await.unwrap()).unwrap()),
        ("grüße/b", b"hi".into())
    );
    assert_eq!(
        store.recover_broadcasts(time(0)).await.unwrap()[0].1,
        serde_json::from_str(BROADCAST).unwrap()
    );
    assert!(store.broadcast(&id('b')).await.unwrap().is_some());
    assert_eq!(
        store.take_serial(MessageId(1), &id('f'), None, time(0)).await.unwrap(),
        Some((1, 0))
    );

    assert_eq!(
        (&single.push.inline, &single.carried),
        (&Some("hi".into()), &Some(("sip".into(), true)))
    );
    assert_eq!(store.response(&id('c')).await.unwrap(), Some(("a/b".into(), vec![0, 255])));
    let number = store
        .take_receipt("main", &Receipt { message_id: "1f".into(), fate: Fate::Delivered })
        .await
        .unwrap()
        .unwrap();
    assert_eq!(store.sms_fates(&id('c'), &number).await.unwrap(), [Some(Fate::Delivered)]);
    assert_eq!(
        [store.uploader("u").await.unwrap(), store.awaits_reading("m").await.unwrap()],
        [Some(alice()), Some(alice())]
    );
    assert_eq!(
        store.sip_users(None).await.unwrap().pop().map(|(_, user)| user),
        store.sip_user(&alice()).await.unwrap()
    );
    assert_eq!(store.upload(&alice(), "up").await.unwrap(), Some(("a/b".into(), vec![0, 255])));
    let mailbox = single.push.address.as_ref().unwrap();
    assert!(
        store.mailbox(mailbox).await.unwrap() == 1
            && store.mms_answer(&id('c')).await.unwrap().unwrap().may_report
    );
    assert_eq!(
        store.fragment_versions(&[("news/sdp".into(), "y".into())]).await.unwrap()["news/sdp"],
        2
    );
    assert_eq!(store.reserve("n", 1).await.unwrap(), 512..513);

    // It takes changes too.
    store.forget_deferrals(mailbox).await.unwrap();
    store.forget_watched_files("news", &["a.txt".into()]).await.unwrap();
    assert!(
        store.mms_answer(&id('c')).await.unwrap().is_none()
            && store.watched_files("news").await.unwrap().is_empty()
    );
    store.plain('d').await;
    assert_eq!(
        letters(store.unfinished_pushes().await.unwrap().iter().map(|record| &record.push.id)),
        "bcd"
    );
}

fn unpacked() -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join(DATABASE), SAMPLE).unwrap();
    std::fs::create_dir(folder.path().join("content")).unwrap();
    for letter in ['a', 'b'] {
        std::fs::write(folder.path().join("content").join(id(letter).0), "hi").unwrap();
    }
    folder
}

#[tokio::test]
async fn what_is_stored_is_read_back() {
    let store = Rig::new().await;
    fill(&store).await;
    assert_filled(&store).await;
}

#[tokio::test]
async fn the_sample_opens_whole() {
    assert_filled(&Rig::holding(unpacked()).await).await;
}

/// On PostgreSQL, that is all the way there and back.
#[tokio::test]
async fn a_backup_of_the_sample_has_every_value_of_it() {
    let (store, original) = (Rig::holding(unpacked()).await, unpacked());
    let copy = original.path().join("copy");
    back_up(store.folder.path(), store.shared.as_ref(), &copy).await.unwrap();
    assert_eq!(std::fs::read(copy.join("content").join(id('b').0)).unwrap(), b"hi");

    let open = async |folder: &Path| {
        SqlitePool::connect_with(SqliteConnectOptions::new().filename(folder.join(DATABASE)))
            .await
            .unwrap()
    };
    let (original, copy) = (open(original.path()).await, open(&copy).await);
    let dumps = sqlx::query_scalar::<_, String>(
        "SELECT 'SELECT ' || group_concat('quote(' || c.name || ')', ' || '','' || ') || ' FROM ' || t.name || ' ORDER BY 1'
         FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table' AND t.name NOT LIKE '%sql%' GROUP BY t.name",
    );
    let dumps = dumps.fetch_all(&original).await.unwrap();
    assert_eq!(dumps.len(), 18);
    for dump in dumps {
        let rows = async |pool| {
            sqlx::query_scalar::<_, String>(AssertSqlSafe(&*dump)).fetch_all(pool).await.unwrap()
        };
        assert!(!rows(&original).await.is_empty(), "{dump}");
        assert_eq!(rows(&copy).await, rows(&original).await);
    }
}
