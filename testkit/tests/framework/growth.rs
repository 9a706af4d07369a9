//! Adding nodes to a cluster that runs.

use hammerhead_actors::apps::Counter;
use hammerhead_actors::protocol::{Epoch, ValidatorId};
use hammerhead_testkit::ClusterError;

use crate::support::{assert_agree, run, validators};

#[test]
fn added_observers_catch_up_and_follow_each_other_without_a_restart() {
    run(async {
        for layout in [validators(1), validators(1).libp2p()] {
            let mut cluster = layout.application(Counter::default).start().await.unwrap();
            let founder = cluster.node(0).clone();
            founder.submit("before").await.unwrap();
            assert_eq!(cluster.add_observer([0]).await.unwrap(), 1);
            assert_eq!(cluster.add_observer([1]).await.unwrap(), 2);
            assert_eq!(cluster.node(2).submit("after").await.unwrap().result, Some("2".into()));
            founder.submit("on the same handle").await.unwrap();

            cluster.restart(1).await.unwrap();
            assert_eq!(cluster.node(2).submit("again").await.unwrap().result, Some("4".into()));
        }
    });
}

#[test]
fn added_validators_take_over_the_quorum() {
    run(async {
        for layout in [validators(2).links([(0, 1)]), validators(2).libp2p()] {
            let layout = layout.observer([0]).application(Counter::default);
            let mut cluster = layout.start().await.unwrap();
            cluster.node(0).submit("before").await.unwrap();
            assert_eq!(cluster.add_validator(1).await.unwrap(), 3);
            assert_eq!(cluster.add_validator(10).await.unwrap(), 4);
            let status = cluster.node(4).status();
            assert_eq!((status.epoch, status.validator), (Epoch(2), Some(ValidatorId(3))));

            cluster.restart(3).await.unwrap();
            let outcome = cluster.node(3).submit("after").await.unwrap();
            assert_eq!(outcome.result, Some("2".into()));
            assert_agree(cluster.nodes(), outcome.commit).await;
            cluster.converge().await;
            for node in &cluster.nodes()[..4] {
                node.shutdown().await.unwrap();
            }
            cluster.node(4).submit("with ten of thirteen").await.unwrap();
        }
    });
}

#[test]
fn a_node_that_cannot_be_added_leaves_the_cluster_as_it_was() {
    run(async {
        let mut cluster = validators(1).start().await.unwrap();
        assert!(matches!(cluster.add_observer([1]).await, Err(ClusterError::NoSuchNode(1))));
        assert!(matches!(cluster.add_validator(0).await, Err(ClusterError::Committee(_))));
        cluster.node(0).shutdown().await.unwrap();
        assert!(matches!(cluster.add_validator(1).await, Err(ClusterError::NoValidatorRuns)));
        assert_eq!(cluster.nodes().len(), 1);
    });
}
