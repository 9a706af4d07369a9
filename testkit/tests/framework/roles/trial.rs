//! One node's whole life, which every replaced or wrapped role must get through.

use std::time::Duration;

use futures::StreamExt;
use hammerhead_actors::apps::Counter;
use hammerhead_actors::protocol::{CommitIndex, Committee, Epoch, Stake};
use hammerhead_actors::{Node, NodeBuilder, Outcome, RequestError};
use hammerhead_testkit::Cluster;

use crate::support::{run, validators};

const KEEP_BYTES: usize = 1 << 20;

/// Runs four validators, of which `customize` changes the first.
pub(super) fn trial(customize: impl Fn(NodeBuilder) -> NodeBuilder + Send + Sync + 'static) {
    run(async {
        let cluster = validators(4)
            .parameters(|parameters| parameters.snapshot_bytes = 1 << 20)
            .tuning(|tuning| tuning.keep_bytes = KEEP_BYTES as u64)
            .application(Counter::default)
            .node(0, customize);
        let cluster = cluster.start().await.unwrap();
        let mut life =
            Life { genesis: Committee::clone(&cluster.node(0).committee()), cluster, count: 0 };
        life.serves(Epoch(0)).await;
        life.completes_a_quorum().await;
        life.restarts_and_catches_up().await;
        life.prunes().await;
        life.skips_to_a_snapshot().await;
        life.enters_an_epoch().await;
        life.serves(Epoch(1)).await;
        life.cluster.shutdown().await.unwrap();
    });
}

struct Life {
    cluster: Cluster,
    genesis: Committee,
    /// How many transactions have executed, which is also the last one's result.
    count: u64,
}

impl Life {
    fn node(&self) -> &Node {
        self.cluster.node(0)
    }

    async fn submit(&mut self, to: usize, payload: Vec<u8>) -> Outcome {
        let outcome = self.cluster.node(to).submit(payload).await.unwrap();
        self.count += 1;
        assert_eq!(outcome.result, Some(self.count.to_string().into()));
        outcome
    }

    async fn serves(&mut self, epoch: Epoch) {
        let Outcome { id, commit, result, .. } = self.submit(0, b"hello".into()).await;
        let streamed = self.node().subscribe(commit).next().await.unwrap().unwrap();
        let [only] = &streamed.transactions[..] else { panic!("{streamed:?}") };
        assert_eq!((only.id, &only.payload[..], &only.result), (id, &b"hello"[..], &result));

        self.node().wait_for(|status| status.certified_index >= commit).await.unwrap();
        // A later checkpoint can be certified before the one that covers the commit.
        let receipt = loop {
            match self.node().receipt(id, commit).await.unwrap() {
                Some(receipt) => break receipt,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        };
        assert_eq!(receipt.verify(&self.genesis), Ok(()));
        assert_eq!(receipt.certified.checkpoint.epoch, epoch);
    }

    /// With another validator down, nothing commits without this one's headers and votes.
    async fn completes_a_quorum(&mut self) {
        self.cluster.node(3).shutdown().await.unwrap();
        self.submit(1, b"needs three".into()).await;
        self.cluster.restart(3).await.unwrap();
        self.submit(3, b"back".into()).await;
    }

    async fn restarts_and_catches_up(&mut self) {
        self.node().shutdown().await.unwrap();
        let missed = self.submit(1, b"missed".into()).await;
        self.cluster.restart(0).await.unwrap();
        let streamed = self.node().subscribe(missed.commit).next().await.unwrap().unwrap();
        assert_eq!(streamed.transactions[0].id, missed.id);
        self.submit(0, b"again".into()).await;
    }

    /// Submits more than the nodes keep, and waits until `nodes` have pruned the first of it.
    async fn overflow(&mut self, nodes: &[usize]) -> Outcome {
        let first = self.submit(nodes[0], Vec::new()).await;
        let later = first.commit + 20;
        self.cluster.node(nodes[0]).wait_for(|status| status.commit_index > later).await.unwrap();
        self.submit(nodes[0], vec![0; KEEP_BYTES]).await;
        for node in nodes.iter().map(|node| self.cluster.node(*node)) {
            node.wait_for(|status| status.oldest_index > first.commit).await.unwrap();
        }
        first
    }

    async fn prunes(&mut self) {
        let gone = self.overflow(&[0]).await;
        let receipt = self.node().receipt(gone.id, gone.commit).await;
        assert!(matches!(receipt, Err(RequestError::Pruned(_))), "{receipt:?}");
        assert!(self.node().subscribe(CommitIndex(1)).next().await.unwrap().is_err());
    }

    async fn skips_to_a_snapshot(&mut self) {
        self.node().shutdown().await.unwrap();
        let gone = self.overflow(&[1, 2, 3]).await;
        self.cluster.restart(0).await.unwrap();
        self.node().wait_for(|status| status.oldest_index > gone.commit).await.unwrap();
        self.submit(0, b"skipped".into()).await;
    }

    /// Only three validators endorse the next committee, so this one's endorsement counts.
    async fn enters_an_epoch(&mut self) {
        let mut members = self.genesis.members().to_vec();
        members.iter_mut().for_each(|member| member.stake = Stake(2));
        for node in &self.cluster.nodes()[..3] {
            node.stage(members.clone()).await.unwrap();
        }
        self.node().wait_for(|status| status.epoch == Epoch(1)).await.unwrap();
    }
}
