//! Stakes, chosen links and observers.

use futures::{StreamExt, future};
use hammerhead_actors::apps::Counter;
use hammerhead_actors::messages::CertificateReceived;
use hammerhead_actors::net::Guests;
use hammerhead_actors::protocol::crypto::Signature;
use hammerhead_actors::protocol::{Certificate, CommitIndex, Transaction};
use hammerhead_actors::{Event, random_nonce};
use hammerhead_testkit::ClusterError;

use crate::support::{assert_agree, run, validators};

#[test]
fn a_quorum_is_counted_in_stake() {
    run(async {
        let cluster = validators(4).stakes([70, 10, 10, 10]).start().await.unwrap();
        for node in &cluster.nodes()[1..] {
            node.shutdown().await.unwrap();
        }
        cluster.node(0).submit("alone").await.unwrap();
    });
}

#[test]
fn two_validators_without_a_link_both_get_their_transactions_ordered() {
    run(async {
        let cluster = validators(4).links([(0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]);
        let cluster = cluster.start().await.unwrap();
        for node in &cluster.nodes()[..2] {
            let outcome = node.submit("hello").await.unwrap();
            assert_agree(cluster.nodes(), outcome.commit).await;
            assert_eq!(node.status().peers, 2);
        }
    });
}

#[test]
fn a_layout_that_names_a_stranger_is_refused() {
    run(async {
        for layout in [validators(2).links([(0, 2)]), validators(2).observer([2])] {
            assert!(matches!(layout.start().await, Err(ClusterError::NoSuchNode(2))));
        }
    });
}

#[test]
fn a_chain_of_observers_follows_forwards_and_restarts() {
    run(async {
        let cluster = validators(4).observer([0]).observer([4]).application(Counter::default);
        let mut cluster = cluster.start().await.unwrap();
        for (node, count) in [(4, "1"), (5, "2"), (1, "3")] {
            assert_eq!(cluster.node(node).submit("").await.unwrap().result, Some(count.into()));
        }
        cluster.restart(4).await.unwrap();
        let outcome = cluster.node(5).submit("").await.unwrap();
        assert_eq!(outcome.result, Some("4".into()));
        assert_agree(cluster.nodes(), outcome.commit).await;
    });
}

#[test]
fn an_observer_answers_a_retry_without_a_validator() {
    run(async {
        let cluster = validators(1).observer([0]).application(Counter::default).libp2p();
        let cluster = cluster.start().await.unwrap();
        let transaction = Transaction::new(random_nonce(), "");
        let first = cluster.node(1).execute(transaction.clone()).await.unwrap();
        cluster.node(0).shutdown().await.unwrap();
        assert_eq!(cluster.node(1).execute(transaction).await, Ok(first));
    });
}

#[test]
fn a_validator_admits_only_as_many_observers_as_it_says() {
    run(async {
        let cluster = validators(1).observer([0]).observer([0]);
        let cluster = cluster.node(0, |node| node.admit(Guests::any(1)));
        let cluster = cluster.start().await.unwrap();
        assert_agree(&cluster.nodes()[..2], CommitIndex(10)).await;
        assert_eq!(cluster.node(0).status().peers, 1);
        assert_eq!(cluster.node(2).status().commit_index, CommitIndex(0));
    });
}

#[test]
fn a_validator_admits_only_the_observers_that_it_lists() {
    run(async {
        let nobody = |node: hammerhead_actors::NodeBuilder| {
            let mut nobody = Guests::only([]);
            nobody.limit = 8;
            node.admit(nobody)
        };
        let cluster = validators(1).observer([0]).node(0, nobody).start().await.unwrap();
        let status = cluster.node(0).wait_for(|status| status.commit_index.0 >= 10).await.unwrap();
        assert_eq!((status.peers, cluster.node(1).status().commit_index), (0, CommitIndex(0)));
    });
}

#[test]
fn an_observer_verifies_what_its_upstream_sends() {
    run(async {
        let cluster = validators(1).observer([0]).node(1, |node| {
            node.intercept_fn(|mut received: CertificateReceived, next| {
                let (header, signers) =
                    (received.certificate.header(), received.certificate.signers());
                received.certificate =
                    Certificate::new(header.clone(), signers, Signature([1; 48]));
                next.send(received);
            })
        });
        let cluster = cluster.start().await.unwrap();
        let events = cluster.node(1).events();
        let mut complaints =
            events.filter(|event| future::ready(matches!(event, Event::BadMessage(..))));
        complaints.next().await.unwrap();
        assert_eq!(cluster.node(1).status().round.0, 0);
    });
}
