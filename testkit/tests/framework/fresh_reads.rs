//! Fresh reads, held against an outside checker of linearizability.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::StreamExt;
use futures::future::{join, join_all};
use hammerhead_actors::apps::{Counter, KeyValue};
use hammerhead_actors::messages::{BatchSealed, Incoming};
use hammerhead_actors::protocol::{CommitIndex, Epoch, ProtocolVersion, Stake, Transaction};
use hammerhead_actors::{RequestError, random_nonce};

use crate::register::{Call, Calls, KEY};
use crate::support::{Notes, run, validators};

const FROZEN: [usize; 2] = [3, 4];

#[test]
fn fresh_reads_are_linearizable_through_a_restart_a_freeze_and_a_new_committee_and_plain_ones_not()
{
    run(async {
        let frozen = Arc::new(AtomicBool::new(false));
        let is_frozen = frozen.clone();
        let cluster = validators(4).observer([2]).application(KeyValue::default);
        let cluster = cluster.each_node(move |number, node| {
            let is_frozen = is_frozen.clone();
            node.intercept_fn(move |frame: Incoming, next| {
                if !(FROZEN.contains(&number) && is_frozen.load(Ordering::Relaxed)) {
                    next.send(frame);
                }
            })
        });
        let (mut cluster, calls) = (cluster.start().await.unwrap(), Calls::default());
        // The nodes as they are now: four validators and an observer.
        let nodes = RefCell::new(cluster.nodes().to_vec());
        let node = |number: usize| nodes.borrow()[number].clone();
        let write = async |number| {
            calls.keep_writing(async |put| node(number).execute(put.clone()).await.is_ok()).await
        };
        let read = async |number| {
            let fresh = async || node(number).query_fresh(KEY).await.map(|(value, _)| value);
            let plain = calls.keep_reading(Call::PlainRead, async || node(number).query(KEY).await);
            join(plain, calls.keep_reading(Call::FreshRead, fresh)).await
        };
        let trouble = async {
            calls.after_more(10, Call::FreshRead).await;
            cluster.restart(1).await.unwrap();
            nodes.replace(cluster.nodes().into());
            calls.after_more(20, Call::FreshRead).await;

            frozen.store(true, Ordering::Relaxed);
            calls.after_more(10, Call::Write).await;
            frozen.store(false, Ordering::Relaxed);

            let mut members = cluster.node(0).committee().members().to_vec();
            members.iter_mut().for_each(|member| member.stake = Stake(2));
            for node in &cluster.nodes()[..3] {
                node.stage(members.clone()).await.unwrap();
            }
            for node in cluster.nodes() {
                node.wait_for(|status| status.epoch == Epoch(1)).await.unwrap();
            }
            calls.after_more(20, Call::FreshRead).await;
            calls.is_over.set(true);
        };
        join(join(join_all((0..2).map(&write)), join_all((0..5).map(&read))), trouble).await;
        assert!(calls.is_linearizable(Call::FreshRead));
        assert!(!calls.is_linearizable(Call::PlainRead));
    });
}

#[test]
fn concurrent_fresh_reads_share_barriers_which_nothing_executes() {
    run(async {
        let sealed = Notes::new();
        let notes = sealed.clone();
        let cluster = validators(1).application(Counter::default).node(0, move |node| {
            let notes = notes.clone();
            node.intercept_fn(move |message: BatchSealed, next| {
                notes.push(message.batch.ids().len());
                next.send(message);
            })
        });
        let cluster = cluster.start().await.unwrap();
        let node = cluster.node(0);
        let answers = join_all((0..25).map(|_| node.query_fresh("value"))).await;
        let (value, commit) = answers[24].clone().unwrap();
        assert_eq!((value, sealed.all()), (Some("0".into()), vec![1, 1]));
        let commits = node.subscribe(CommitIndex(1)).take(commit.0 as usize);
        assert!(commits.all(async |each| each.unwrap().transactions.is_empty()).await);

        let refusal = node.execute(Transaction::read_barrier(random_nonce())).await.unwrap_err();
        assert_eq!(refusal.to_string(), "that nonce is reserved for read barriers");
    });
}

#[test]
fn under_protocol_1_a_barrier_is_a_transaction_like_any_other_and_no_read_is_fresh() {
    run(async {
        let cluster = validators(1).parameters(|all| all.protocol = ProtocolVersion::V1);
        let cluster = cluster.application(Counter::default).start().await.unwrap();
        let outcome = cluster.node(0).execute(Transaction::read_barrier(random_nonce())).await;
        assert_eq!(outcome.unwrap().result, Some("1".into()));
        assert_eq!(cluster.node(0).query_fresh("value").await, Err(RequestError::NoFreshReads));
    });
}
