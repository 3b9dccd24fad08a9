use jiff::Timestamp;
use tempfile::TempDir;

use super::*;
use crate::model::event::Event;
use crate::model::message::Message;
use crate::model::routing::Route;
use crate::model::selection::Selection;
use crate::model::trace::Context;
use crate::store::{Admission, Audience, Location, Outcome, Replay};

async fn queue(folder: &TempDir) -> (Store, DeliveryQueue) {
    let store = Store::open(&Location::File(folder.path().join("store")), 0).await.unwrap();
    let route = |name: &str| {
        let selection = Selection { events: vec![name.parse().unwrap()], ..Selection::default() };
        Route { destination: name.into(), selection, is_ordered: false }
    };
    store.set_routes(vec![route("ours"), route("theirs")]);
    let buffers = Arc::<LiveBuffers>::default();
    store.watch(buffers.clone());
    (store.clone(), DeliveryQueue::new("ours", Partition::WHOLE, store, buffers, MAX_EVENTS, false))
}

fn oldest(count: usize, except: &[i64]) -> DueQuery<'_> {
    DueQuery {
        destination: "ours",
        partition: Partition::WHOLE,
        order: Order::OldestFirst,
        count,
        except,
    }
}

async fn add(store: &Store, kind: &str, count: usize, size: u64) -> i64 {
    let event = |_| Event::own(kind, "it", &vec![("padding", "x".repeat(size as usize).into())]);
    store.admit(Admission::own((0..count).map(event).collect())).await.unwrap();
    count as i64
}

/// The next batch, and whether it came from memory. There is no poll here, which would hide
/// the buffer's bugs.
async fn next(queue: &mut DeliveryQueue, sent: &[i64]) -> (Vec<Delivery>, bool) {
    let must_read = queue.refill();
    if must_read {
        queue.read(Order::OldestFirst, sent, 0).await.unwrap();
    }
    (std::iter::from_fn(|| queue.pop()).collect(), !must_read)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_batch_is_what_the_store_would_give() {
    let (folder, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let (store, mut queue) = queue(&folder).await;
    let (mut sent, mut stored, mut from_memory) = (Vec::new(), 0, 0);
    for step in 0..500 {
        let lately = (stored - random.i64(0..4)).max(1);
        match random.u8(..50) {
            0 => stored += add(&store, "ours", MAX_EVENTS + 1, 0).await,
            1 => stored += add(&store, "ours", 3, MAX_BYTES / 4).await,
            2..5 => store.erase(lately, "hookward", "").await.unwrap(),
            5..8 => {
                let replay = [Replay { seq: lately, due_at: AT_ONCE }];
                store.replay(&replay, &Audience::Interested, Timestamp::now()).await.unwrap();
            }
            8 => _ = store.discard_delivery(lately, "ours").await.unwrap(),
            9..12 => stored += add(&store, "theirs", 1, 0).await,
            12..18 => {
                let delivered = |due: Due| due.settled(Outcome::Delivered, None);
                store
                    .record("ours", &Vec::from_iter(sent.drain(..).map(delivered)), None, false)
                    .await
                    .unwrap();
            }
            18..34 => stored += add(&store, "ours", random.usize(1..4), 0).await,
            _ => {
                let numbers = Vec::from_iter(sent.iter().map(|it: &Due| it.seq));
                let due = queue.choose(store.due(&oldest(MAX_EVENTS, &numbers)).await.unwrap().1);
                let mut expected =
                    store.messages(&Vec::from_iter(due.iter().map(|it| it.seq))).await.unwrap();
                expected.sort_by_key(|(seq, _)| *seq);
                let (batch, is_from_memory) = next(&mut queue, &numbers).await;
                let expected = expected.iter().map(|(seq, it)| (*seq, it.as_ref().unwrap()));
                let expected = expected.map(|(seq, it)| (seq, it.trace, it.cloudevent()));
                let got = batch.iter().map(|it| {
                    (it.due.seq, it.loaded.message.trace, it.loaded.message.cloudevent())
                });
                assert!(got.eq(expected), "step {step}");
                from_memory += usize::from(is_from_memory && !batch.is_empty());
                sent.extend(batch.iter().map(|it| it.due.clone()));
            }
        }
    }
    assert!(from_memory > 20, "{from_memory}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_that_was_read_before_it_reached_the_buffer_comes_once() {
    let folder = TempDir::new().unwrap();
    let (store, mut queue) = queue(&folder).await;
    add(&store, "ours", 1, 0).await;
    let (read, _) = next(&mut queue, &[]).await;
    assert_eq!(read.len(), 1);
    *queue.buffer.state() = State::Open { events: read, bytes: 0 };
    assert!(next(&mut queue, &[1]).await.0.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn two_queues_share_one_copy_of_a_live_event() {
    let folder = TempDir::new().unwrap();
    let (store, mut one) = queue(&folder).await;
    let (shared, buffers) = (store.clone(), Arc::clone(&one.buffers));
    let mut other =
        DeliveryQueue::new("ours", Partition::WHOLE, shared, buffers, MAX_EVENTS, false);
    // A queue's buffer opens once it has read all that the store has.
    add(&store, "ours", 1, 0).await;
    tokio::join!(next(&mut one, &[]), next(&mut other, &[]));
    add(&store, "ours", 1, 0).await;
    let (one, other) = tokio::join!(next(&mut one, &[1]), next(&mut other, &[1]));
    assert!(one.1 && other.1, "the event came from the store");
    assert!(Arc::ptr_eq(&one.0[0].loaded, &other.0[0].loaded));
}

#[tokio::test(flavor = "multi_thread")]
async fn destinations_share_a_large_event_and_the_budget_but_none_is_starved() {
    let folder = TempDir::new().unwrap();
    let (store, queue) = queue(&folder).await;
    add(&store, "ours", 40, 1 << 20).await;
    let (pool, (_, due)) = (&queue.buffers.pool, store.due(&oldest(40, &[])).await.unwrap());
    let ((one, _), (other, _)) =
        tokio::try_join!(pool.load(&store, &due, 0), pool.load(&store, &due, 0)).unwrap();
    // Each event takes just over 2 MiB, since its padding is both a fact and in the payload.
    assert_eq!((one.len(), other.len()), (31, 31));
    assert!(one.iter().zip(&other).all(|(a, b)| Arc::ptr_eq(&a.loaded, &b.loaded)));
    assert_eq!(pool.load(&store, &due[31..], UNBUDGETED_BYTES).await.unwrap().0.len(), 1);
    drop((one, other));
    assert_eq!(pool.load(&store, &due[31..], 0).await.unwrap().0.len(), 9);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_of_any_size_is_not_mistaken_for_one_that_had_its_number_before_a_fail_over() {
    for size in [0, 1 << 20] {
        let folder = TempDir::new().unwrap();
        let (store, queue) = queue(&folder).await;
        add(&store, "ours", 1, size).await;
        let (pool, (_, due)) = (&queue.buffers.pool, store.due(&oldest(1, &[])).await.unwrap());
        let earlier = Due { queued_at: Timestamp::UNIX_EPOCH, ..due[0].clone() };
        let lost = || Message::of(&Event::own("lost", "it", &Vec::new()), Context::new(false));
        pool.recent.lock().add(&earlier, lost());
        let _still_in_use = pool.add(&earlier, lost().into());
        let (loaded, _) = pool.load(&store, &due, 0).await.unwrap();
        assert_eq!(loaded[0].loaded.message.kind, "ours");
    }
}
