//! The serial numbers of cell broadcasts.

use super::*;
use crate::proto::cbs::MessageId;
use crate::proto::cbs::terminal::MEMORY;

const ID: MessageId = MessageId(1);
const START: Time = Time::UNIX_EPOCH;

#[tokio::test]
async fn a_chain_of_replacements_leaves_its_code_before_it_repeats_a_serial() {
    let (store, mut last, mut taken) = (Rig::new().await, None, Vec::new());
    for _ in 0..18 {
        let push = PushId::random();
        taken.push(store.take_serial(ID, &push, last.as_ref(), START).await.unwrap().unwrap());
        assert_eq!(store.take_serial(ID, &push, None, START).await.unwrap().as_ref(), taken.last());
        last = Some(push);
    }
    assert_eq!(
        taken,
        (0..16).map(|update| (0, update)).chain([(1, 0), (1, 1)]).collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn after_a_wrap_a_serial_rests_for_a_day() {
    let store = Rig::new().await;
    // All but the last update of the codes 5 and 3, of which 5 has rested longer.
    let used = sql::query(
            "WITH RECURSIVE n (i) AS (SELECT 0 UNION SELECT i + 1 FROM n WHERE i < 16383)
             INSERT INTO cell_serial SELECT 1, i / 16, i % 16, '', CASE WHEN i % 16 = 15 THEN i WHEN i IN (94, 62) THEN -i END, 0
             FROM n WHERE i NOT IN (95, 63)",
        );
    used.execute(&store.writer).await.unwrap();
    let take = async |now| store.take_serial(ID, &PushId::random(), None, now).await.unwrap();
    assert_eq!([take(START).await, take(START).await], [Some((5, 15)), Some((3, 15))]);
    assert_eq!(take(START + MEMORY / 2).await, None);
    assert_eq!(take(START + MEMORY).await, Some((0, 0)));
}
