//! Clients, and what they say of pushes.

use super::*;

#[tokio::test]
async fn registrations_that_come_together_are_each_kept_until_they_expire() {
    let store = Rig::new().await;
    tokio::join!(
        store.join("a", "news", FAR),
        store.join("a", "sports", 1),
        store.join("B", "news", FAR),
        store.join("c\0", "news", 1)
    );
    assert_eq!(
        (store.client_count(), store.member_counts().await.unwrap()),
        (3, [("news".into(), 2)].into())
    );
    let members = store.members("news", "", 9).await.unwrap();
    assert_eq!(members.iter().map(|member| &*member.client_id).collect::<Vec<_>>(), ["B", "a"]);
    assert_eq!(
        store.credentials(&["a", "c\0", "d"]).await.unwrap().pop().unwrap().secret_digest,
        b"digest"
    );
    assert_eq!(
        (
            store.declarations("a").await.unwrap().len(),
            store.kinds_of_member("news", 9).await.unwrap().len()
        ),
        (1, 1)
    );

    let at = [192, 0, 2, 1].into();
    assert_eq!(store.sole_member_at("news", at, None).await.unwrap(), None);
    store.deregister("news", "B").await.unwrap();
    assert_eq!(store.sole_member_at("news", at, None).await.unwrap().as_deref(), Some("a"));
    assert_eq!(store.sole_member_at("news", at, Some("desk")).await.unwrap(), None);
    assert_eq!(
        store.find_by_looks(&registration("news", &Request::default())).await.unwrap().as_deref(),
        Some("a")
    );
    store.join("e", "news", FAR + 1).await;
    for (channel, address) in [("news", Some(at)), ("", None)] {
        let expected = Whereabouts { account: None, address, is_anonymous: true };
        assert_eq!(store.whereabouts("a", channel).await.unwrap(), Some(expected));
    }

    store.remove_expired_clients().await.unwrap();
    assert_eq!((store.client_count(), store.has_members("sports").await.unwrap()), (3, false));
}

#[tokio::test]
async fn a_tally_follows_reports_and_a_confirmation_is_final() {
    let store = Rig::new().await;
    let push = store.plain('a').await;
    tokio::join!(
        store.join("a", "news", FAR),
        store.join("b", "news", FAR),
        store.join("c", "news", FAR)
    );
    store.enrol_members(&push).await.unwrap();
    store.enrol_members(&push).await.unwrap();
    store.enrol_listed(&push, &["WAPPUSH=1".into(), "WAPPUSH=1".into()]).await.unwrap();
    assert_eq!(store.tally('a').await, [4, 0, 0, 4, 0]);

    tokio::join!(
        store.join("late", "news", FAR),
        store.join("lazy", "news", FAR),
        store.join("other", "sports", FAR)
    );
    store
        .report(
            &push,
            &[
                ("a", true),
                ("a", false),
                ("b", false),
                ("c", false),
                ("late", true),
                ("lazy", false),
                ("other", true),
            ],
        )
        .await;
    store.report(&push, &[("a", false), ("b", true)]).await;
    assert_eq!(store.tally('a').await, [5, 3, 1, 1, 0]);

    assert_eq!(store.unreached(&push.id, "", 9).await.unwrap(), ["WAPPUSH=1", "c"]);
    let sent = |member: &str| MemberOutcome {
        member: member.into(),
        state: Some(RecipientState::Sent),
        bearer: Some("sms"),
        reason: None,
    };
    store.note_members(&push.id, &[sent("WAPPUSH=1"), sent("a")]).await.unwrap();
    let repairs = [Some("b"), Some("b"), None]
        .map(|client| (push.id.clone(), client.map(String::from), 5))
        .into();
    let statistics = vec![("news".into(), "a".into(), 7, 1)];
    store.record_tidings(&Tidings { repairs, statistics, ..Tidings::default() }).await.unwrap();
    assert_eq!(
        (store.tally('a').await, store.record('a').await.repair_bytes),
        ([5, 3, 1, 0, 1], 15)
    );
    assert_eq!(
        serde_json::json!(store.members("news", "", 1).await.unwrap())[0]["received_objects"],
        7
    );
    let audience = serde_json::json!(store.audience(&push.id).await.unwrap());
    assert_eq!(
        ["confirmed", "repaired", "unicast", "missing"].map(|reach| &audience[reach]),
        [2, 1, 1, 1]
    );
    assert_eq!(audience["curve"].as_array().unwrap().last().unwrap()[1], 3);
    let repaired = store.reached(&push.id, (None, Some(Reach::Repaired)), "", 9).await.unwrap();
    assert_eq!((&*repaired[0].client_id, repaired[0].repair_bytes, repaired.len()), ("b", 10, 1));

    let again = store.put('b', |new| new.resends = Some(push.id.clone())).await.unwrap();
    store.enrol_members(&again).await.unwrap();
    store.report(&again, &[("a", true)]).await;
    assert_eq!(store.tally('b').await, [1, 0, 0, 1, 0]);
}
