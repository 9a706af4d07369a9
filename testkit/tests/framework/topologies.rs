//! Stakes, chosen links and observers.

use futures::{StreamExt, future};
use hammerhead_actors::apps::Counter;
use hammerhead_actors::messages::CertificateReceived;
use hammerhead_actors::net::{Guests, NetworkKey, Route};
use hammerhead_actors::protocol::crypto::Signature;
use hammerhead_actors::protocol::{Certificate, CommitIndex, Transaction};
use hammerhead_actors::{Event, Health, NodeBuilder, Status, random_nonce};
use hammerhead_testkit::{ClusterError, Topology};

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
fn validators_behind_sentries_order_their_own_transactions_and_their_sentries() {
    run(async {
        let cluster = validators(4).topology(Topology::sentries()).observer([5]);
        let cluster = cluster.start().await.unwrap();
        for node in [0, 7, 8] {
            let outcome = cluster.node(node).submit("hello").await.unwrap();
            assert_agree(cluster.nodes(), outcome.commit).await;
        }
        let by_two = |route: &Route| matches!(route, Route::Relayed { via, .. } if via.len() == 2);
        let relayed = |status: &Status| status.routes.iter().filter(|route| by_two(route)).count();
        let status = cluster.node(0).wait_for(|status| relayed(status) == 3).await.unwrap();
        assert_eq!((status.peers, &status.routes[0]), (1, &Route::Own));
    });
}

#[test]
fn a_validator_that_follows_the_others_but_cannot_reach_them_is_not_healthy() {
    run(async {
        // With a key that is not its own, validator 0 can relay nothing.
        let wrong_key = |node: NodeBuilder| node.network_key(NetworkKey::from_seed(&[1; 32]));
        let cluster = validators(4).links([(0, 1), (0, 2), (1, 2), (0, 3)]).node(0, wrong_key);
        let cluster = cluster.start().await.unwrap();
        let status = cluster.node(3).wait_for(|status| status.commit_index.0 >= 10).await.unwrap();
        assert!(matches!(status.health, Health::NoQuorum { reachable: 2, .. }), "{status:?}");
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
        let nobody = |node: NodeBuilder| {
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
fn a_read_only_observer_follows_but_gets_nothing_ordered() {
    run(async {
        let mut readers = Guests::any(2);
        readers.read_only = true;
        let cluster = validators(1).observer([0]).observer([0]).application(Counter::default);
        let cluster = cluster.node(0, move |node| node.admit(readers.clone()));
        let cluster = cluster.node(1, |node| node.read_only()).start().await.unwrap();
        let refusal = cluster.node(1).submit("").await.unwrap_err().to_string();
        assert!(refusal.contains("read-only"), "{refusal}");

        // This one does not know that it may only read.
        cluster.node(2).enqueue(Transaction::new(random_nonce(), "")).await.unwrap();
        cluster.node(0).wait_for(|status| status.bad_messages > 0).await.unwrap();
        let outcome = cluster.node(0).submit("").await.unwrap();
        assert_eq!(outcome.result, Some("1".into()));
        assert_agree(cluster.nodes(), outcome.commit).await;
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
