//! Pushes, their sessions and their content.

use super::*;

fn ids(records: &[PushRecord]) -> String {
    letters(records.iter().map(|record| &record.push.id))
}

#[tokio::test]
async fn only_the_first_verdict_counts_and_it_owes_one_notification() {
    let store = Rig::new().await;
    let push = store.put('a', |new| new.ticket = ticket(Protocol::Pap, "1")).await.unwrap();
    assert!(store.next_notification(&[], &[]).await.unwrap().is_none());
    assert_eq!(
        [store.note_attempt(&push.id).await.unwrap(), store.note_attempt(&push.id).await.unwrap()],
        [true, false]
    );
    store.end(&push, PushState::Timeout, Some(time(FAR))).await;
    store.end(&push, PushState::Delivered, None).await;
    assert_eq!(store.record('a').await.state, PushState::Timeout);
    assert!(store.content_path(&push.id).exists());

    assert!(store.next_notification(&[&push.id], &[]).await.unwrap().is_none());
    assert!(store.next_notification(&[], &["http://a"]).await.unwrap().is_none());
    store.note_notification(&push.id, Some(time(7))).await.unwrap();
    let (due, at) = store.next_notification(&[], &["http://b"]).await.unwrap().unwrap();
    assert_eq!((due.attempts, millis(at)), (1, 7));
    store.note_notification(&push.id, None).await.unwrap();
    assert!(store.next_notification(&[], &[]).await.unwrap().is_none());
}

#[tokio::test]
async fn a_reference_that_is_taken_fails_alone_and_leaves_no_content() {
    let store = Rig::new().await;
    let put = |letter, reference| {
        store.put(letter, move |new| new.ticket = ticket(Protocol::Pap, reference))
    };
    put('a', "1").await.unwrap();
    let (again, other) = tokio::join!(put('b', "1"), put('c', "2"));
    assert!(matches!(again, Err(StoreError::ReferenceTaken)) && other.is_ok());
    assert!(!store.content_path(&id('b')).exists());
    store.remove_push(&id('c')).await.unwrap();
    assert_eq!(ids(&store.unfinished_pushes().await.unwrap()), "a");
}

#[tokio::test]
async fn a_list_is_filtered_and_paged_from_the_newest() {
    let store = Rig::new().await;
    for letter in "abcd".chars() {
        store
            .put(letter, |new| new.push.account = (letter != 'b').then(|| "desk".into()))
            .await
            .unwrap();
    }
    store.end(&store.record('c').await.push, PushState::Cancelled, None).await;
    let (all, before) = (|| Listing { limit: 9, ..Listing::default() }, id('c'));
    for (listing, expected) in [
        (Listing { limit: 3, ..all() }, "dcb"),
        (Listing { account: Some("desk"), state: Some("pending"), ..all() }, "da"),
        (
            Listing {
                channels: Some(vec!["sports", "news"]),
                before: Some(before.as_str()),
                ..all()
            },
            "ba",
        ),
        (Listing { channels: Some(Vec::new()), ..all() }, ""),
        (Listing { account: Some("de\0sk'?"), ..all() }, ""),
    ] {
        assert_eq!(ids(&store.pushes(&listing).await.unwrap()), expected);
    }
}

#[tokio::test]
async fn a_sessions_file_withdraws_the_one_of_its_name_and_a_cancel_withdraws_all() {
    let store = Rig::new().await;
    store.save_session(&session("s", SessionState::Scheduled), Some(time(FAR))).await.unwrap();
    for (letter, name) in [('a', "x"), ('b', "X"), ('c', "x"), ('d', "y")] {
        let edit = |new: &mut NewPush| {
            (new.push.timing, new.push.name) = (Timing::Session("s".into()), name.parse().unwrap())
        };
        store.put(letter, edit).await.unwrap();
    }
    store.withdraw(&id('d')).await.unwrap();
    assert_eq!(ids(&store.session_files("s", "", 9).await.unwrap()), "bc");
    assert_eq!(
        store.session_file("s", &"x".parse().unwrap()).await.unwrap().unwrap().push.id,
        id('c')
    );
    assert_eq!(store.withdrawn_files("s").await.unwrap().len(), 2);
    assert_eq!(store.next_due_session().await.unwrap(), Some(("s".into(), time(FAR))));

    store.save_session(&session("s", SessionState::Cancelled), None).await.unwrap();
    assert!(
        store.record('b').await.withdrawn && store.live_sessions(None).await.unwrap().is_empty()
    );
    let Totals { count, size, wire_bytes } =
        store.sessions(&Listing { limit: 1, ..Listing::default() }).await.unwrap()[0].files;
    assert_eq!([count, size, wire_bytes], [2, 4, 200]);
}

#[tokio::test]
async fn content_goes_when_nothing_keeps_it_and_rows_when_nothing_needs_them() {
    let store = Rig::new().await;
    let [at_once, brief, linked, _pending] = [
        store.plain('a').await,
        store.plain('b').await,
        store.plain('c').await,
        store.plain('d').await,
    ];
    let owed = store.put('e', |new| new.ticket = ticket(Protocol::Mms, "m")).await.unwrap();
    let link = store.link(&linked.id, time(FAR)).await.unwrap();
    store.keep_for_resending(&owed.id, time(FAR)).await.unwrap();
    store.save_session(&session("s", SessionState::Ended), None).await.unwrap();
    for (push, keep) in [(&at_once, None), (&brief, Some(time(1))), (&linked, None), (&owed, None)]
    {
        store.end(push, PushState::Delivered, keep).await;
    }
    let kept = || {
        "abcde"
            .chars()
            .filter(|&letter| store.content_path(&id(letter)).exists())
            .collect::<String>()
    };
    assert_eq!(kept(), "bcde");
    store.remove_expired_content().await.unwrap();
    std::fs::write(store.content_path(&id('a')), "left by a crash").unwrap();
    store.sweep_folder().await.unwrap();
    assert_eq!(kept(), "cde");
    assert_eq!(store.linked(&link).await.unwrap().unwrap().push.id, linked.id);

    let left = async || {
        store.remove_ended(time(FAR)).await.unwrap();
        ids(&store.pushes(&Listing { limit: 9, ..Listing::default() }).await.unwrap())
    };
    assert_eq!(left().await, "edc");
    store.note_notification(&owed.id, None).await.unwrap();
    assert_eq!((left().await, kept()), ("dc".into(), "cd".into()));
    assert!(store.session("s").await.unwrap().is_none());
}

#[tokio::test]
async fn a_member_has_missed_what_it_has_not_confirmed_and_nothing_has_replaced() {
    let store = Rig::new().await;
    store.join("k", "news", FAR).await;
    for (letter, name, toi) in [('a', "x", 1), ('b', "x", 2), ('c', "y", 3), ('d', "z", 4)] {
        let push = store.put(letter, |new| new.push.name = name.parse().unwrap()).await.unwrap();
        store.broadcast_whole(&push, toi).await;
    }
    store.report(&store.record('c').await.push, &[("k", true)]).await;
    let missed = async |after| {
        letters(
            store
                .missed_objects("news", "mbms", "k", after, 9)
                .await
                .unwrap()
                .iter()
                .map(|object| &object.push),
        )
    };
    assert_eq!(
        (missed(0).await, missed(2).await, store.latest_turn("news")),
        ("bd".into(), "d".into(), 4)
    );
    store.offer_predecessors(&store.record('b').await.push).await.unwrap();
    store.recover_turns().await.unwrap();
    assert_eq!((missed(4).await, store.latest_turn("news")), ("b".into(), 5));

    assert_eq!(store.successor(&store.record('a').await.push).await.unwrap(), Some(id('b')));
    let (first, md5) = (id('a'), Some(store.record('a').await.push.md5));
    for (wanted, expected) in [
        (Wanted::Push(first.as_str()), "a"),
        (Wanted::File("http://a/x", md5), "b"),
        (Wanted::File("http://a/x", Some([0; 16])), ""),
        (Wanted::File("http://a/y", None), "c"),
        (Wanted::Instance(4), "d"),
    ] {
        assert_eq!(
            letters(
                store
                    .sent_objects("news", "mbms", wanted)
                    .await
                    .unwrap()
                    .iter()
                    .map(|object| &object.push)
            ),
            expected
        );
    }
    for (push_id, md5, expected) in
        [(Some(first.0), None, "a"), (None, md5, "ba"), (None, None, "")]
    {
        let file = crate::proto::mbms::report::FileReport {
            uri: "http://a/x".into(),
            md5,
            push_id,
            received: true,
            failed_blocks: Vec::new(),
        };
        assert_eq!(letters(&store.reported_pushes("news", &file).await.unwrap()), expected);
    }
}

#[tokio::test]
async fn what_the_database_refuses_is_told_once_and_with_no_line_of_its_source() {
    let store = Rig::new().await;
    let refusal = sql::query("DELETE FROM nowhere").execute(&store.writer).await.unwrap_err();
    let told = format!("{:#}", anyhow::Error::from(StoreError::from(refusal)));
    assert!(told.matches("nowhere").count() == 1 && !told.contains("line"), "{told}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_journal_and_other_writers_take_turns_and_a_duplicate_fails_alone() {
    let store = Rig::new().await;
    let submit = async |(letter, reference): (char, u8)| {
        let ticket = Ticket {
            protocol: Protocol::Pap,
            reference: reference.to_string(),
            address: String::new(),
            dialect: Default::default(),
            has_quality: false,
            notify: None,
        };
        let (pushed, numbers) =
            tokio::join!(store.put(letter, |new| new.ticket = Some(ticket)), store.reserve("n", 1));
        (matches!(pushed, Err(StoreError::ReferenceTaken)), pushed.is_ok(), numbers.unwrap().start)
    };
    // The last six repeat the references of the first.
    let results =
        futures_util::future::join_all(('a'..='z').zip((0..20).cycle()).map(submit)).await;
    assert_eq!(results.iter().filter(|(is_taken, ..)| *is_taken).count(), 6);
    assert_eq!(results.iter().filter(|(_, is_stored, _)| *is_stored).count(), 20);
    assert_eq!(results.iter().map(|(.., number)| number).sum::<u64>(), (0..26).sum::<u64>());
    assert_eq!(store.unfinished_pushes().await.unwrap().len(), 20);
}

#[tokio::test]
async fn a_push_from_when_the_clock_was_ahead_keeps_no_later_one() {
    let store = Rig::new().await;
    store.put('a', |new| new.push.accepted_at = time(FAR)).await.unwrap();
    store.end(&store.plain('b').await, PushState::Delivered, None).await;
    store.remove_ended(time(FAR - 1)).await.unwrap();
    assert_eq!(ids(&store.pushes(&Listing { limit: 9, ..Listing::default() }).await.unwrap()), "a");
}
