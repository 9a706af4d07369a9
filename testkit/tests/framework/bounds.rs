//! Commits and results that are larger than a node holds at once.

use futures::StreamExt;
use hammerhead_actors::messages::Payload;
use hammerhead_actors::protocol::{Batch, BatchRef, Nonce, Transaction};
use hammerhead_actors::{Application, Bytes, CommitInfo, Node, Ticket};

use crate::support::{Notes, run, validators};

/// A payload is the size of its result, in KiB.
struct Inflates;

impl Application for Inflates {
    fn execute(&mut self, payload: &[u8], _: &CommitInfo) -> Bytes {
        vec![7; payload.iter().map(|each| usize::from(*each) << 10).sum()].into()
    }
}

fn submit(node: &Node, nonces: std::ops::Range<u128>, payload: &'static [u8]) -> Ticket {
    let transactions: Vec<_> =
        nonces.map(|nonce| Transaction::new(Nonce(nonce.to_le_bytes()), payload)).collect();
    node.submit_batch(Batch::of(&transactions, node.committee().parameters()).unwrap()).unwrap()
}

#[test]
fn a_batch_keeps_only_so_much_of_its_results_and_all_its_transactions_execute() {
    run(async {
        let cluster = validators(1).application(|| Inflates).start().await.unwrap();
        let outcomes = submit(cluster.node(0), 0..100, &[128]).executed().await.unwrap();
        let kept = outcomes.iter().take_while(|outcome| outcome.result.is_some()).count();
        assert_eq!((outcomes.len(), kept), (100, 64));

        let commit = cluster.node(0).subscribe(outcomes[0].commit).next().await.unwrap().unwrap();
        let stored = commit.transactions.iter().map(|each| (each.id, &each.result));
        assert!(stored.eq(outcomes.iter().map(|each| (each.id, &each.result))));

        // A result that was dropped is proved to be missing, not to be empty.
        for outcome in &outcomes[63..=64] {
            let receipt = cluster.node(0).wait_for_receipt(outcome.id, outcome.commit).await;
            let receipt = receipt.unwrap().unwrap();
            assert_eq!(receipt.verify(&cluster.node(0).committee()), Ok(()));
            assert_eq!(receipt.result(), outcome.result.as_ref());
        }
    });
}

#[test]
fn a_commit_of_several_pages_is_streamed_and_proved_like_any_other_also_after_a_restart() {
    const BATCHES: u128 = 6;
    const EACH: u128 = 50_000;
    run(async {
        // One header names all the batches, and each of them twice.
        let held = Notes::<BatchRef>::new();
        let cluster =
            validators(1).tuning(|tuning| tuning.pending_bytes = 64 << 20).node(0, move |node| {
                let held = held.clone();
                node.application(Inflates).intercept_fn(move |Payload(round, batches), next| {
                    let mut held = held.0.lock();
                    held.extend(batches);
                    let all =
                        if held.len() == BATCHES as usize { held.split_off(0) } else { vec![] };
                    next.send(Payload(round, all.repeat(2)));
                })
            });
        let cluster = cluster.parameters(|parameters| parameters.gc_depth = 100_000);
        let mut cluster = cluster.start().await.unwrap();
        let tickets =
            (0..BATCHES).map(|at| submit(cluster.node(0), at * EACH..(at + 1) * EACH, &[]));
        let mut outcomes = Vec::new();
        for mut ticket in tickets.collect::<Vec<_>>() {
            outcomes.extend(ticket.executed().await.unwrap().iter().cloned());
        }
        let commit = outcomes[0].commit;
        cluster.node(0).wait_for(|status| status.certified_index >= commit).await.unwrap();
        cluster.restart(0).await.unwrap();

        let node = cluster.node(0);
        let streamed = node.subscribe(commit).next().await.unwrap().unwrap().transactions;
        assert!(streamed.iter().map(|each| each.id).eq(outcomes.iter().map(|each| each.id)));
        assert_eq!(node.commits(commit, 1).await.unwrap()[0].transactions, outcomes.len());
        for outcome in [&outcomes[0], outcomes.last().unwrap()] {
            let receipt = node.receipt(outcome.id, commit).await.unwrap().unwrap();
            assert_eq!(receipt.verify(&node.committee()), Ok(()));
        }
    });
}
