//! What a receipt proves of a transaction's result, and which nodes give one.

use std::sync::Arc;

use hammerhead_actors::apps::Counter;
use hammerhead_actors::protocol::{CommitIndex, Epoch, ProtocolVersion, Receipt};
use hammerhead_actors::store::MemoryStore;
use hammerhead_actors::{Application, Bytes, CommitInfo, Node, Outcome};
use parking_lot::Mutex;

use crate::support::{run, validators};

async fn receipt(node: &Node, outcome: &Outcome) -> Option<Receipt> {
    node.wait_for_receipt(outcome.id, outcome.commit).await.unwrap()
}

#[test]
fn results_are_proved_from_the_switch_to_protocol_2_on_and_earlier_receipts_stay_as_they_were() {
    run(async {
        let cluster = validators(1).protocol(ProtocolVersion::V1).application(Counter::default);
        let mut cluster = cluster.start().await.unwrap();
        let (node, genesis) = (cluster.node(0).clone(), cluster.node(0).committee());
        let early = node.submit("").await.unwrap();
        let before = receipt(&node, &early).await.unwrap();
        assert_eq!((before.verify(&genesis), before.result()), (Ok(()), None));
        let json = serde_json::to_value(&before).unwrap();
        assert_eq!((json.get("result"), &json["version"]), (None, &1.into()));

        let mut parameters = genesis.parameters().clone();
        parameters.protocol = ProtocolVersion::V2;
        node.stage_with(genesis.members().to_vec(), parameters).await.unwrap();
        node.wait_for(|status| status.epoch == Epoch(1)).await.unwrap();
        let late = node.submit("").await.unwrap();
        cluster.restart(0).await.unwrap();
        let after = receipt(cluster.node(0), &late).await.unwrap();
        assert_eq!((after.verify(&genesis), after.result()), (Ok(()), Some(&"2".into())));
        assert_eq!(receipt(cluster.node(0), &early).await, Some(before));
    });
}

#[test]
fn an_observer_gives_receipts_only_if_its_results_are_the_validators() {
    run(async {
        let cluster = validators(1).observer([0]).observer([0]).each_node(|number, node| {
            if number == 2 { node } else { node.application(Counter::default()) }
        });
        let cluster = cluster.start().await.unwrap();
        let genesis = cluster.node(0).committee();
        let outcome = cluster.node(0).submit("").await.unwrap();
        assert_eq!(receipt(cluster.node(1), &outcome).await.unwrap().verify(&genesis), Ok(()));
        assert_eq!(receipt(cluster.node(2), &outcome).await, None);

        let elsewhere = Outcome::new(outcome.id, outcome.commit - 1, None);
        assert_eq!(receipt(cluster.node(0), &elsewhere).await, None);
    });
}

/// The node's store and the last commit in the application's database.
type Disk = (MemoryStore, CommitIndex);

/// Copies the disk as a crash would leave it, right after its first transaction's commit has ended.
struct CutShort {
    disk: Disk,
    has_executed: bool,
    copy: Arc<Mutex<Option<Disk>>>,
    claims_to_rewind: bool,
}

impl Application for CutShort {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        self.has_executed = true;
        "paid".into()
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        self.disk.1 = commit.index;
        if self.has_executed {
            self.copy.lock().get_or_insert_with(|| (self.disk.0.copy(), commit.index));
        }
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(self.disk.1)
    }

    fn can_rewind(&self) -> bool {
        self.claims_to_rewind
    }
}

async fn result_proved_after_a_crash(claims_to_rewind: bool) -> Option<Bytes> {
    let copy = Arc::new(Mutex::new(None::<Disk>));
    let cluster = validators(1).node(0, move |node| {
        let disk = copy.lock().clone().unwrap_or_default();
        let copy = copy.clone();
        let node = node.store(disk.0.clone());
        node.application(CutShort { disk, has_executed: false, copy, claims_to_rewind })
    });
    let mut cluster = cluster.start().await.unwrap();
    let outcome = cluster.node(0).submit("pay").await.unwrap();
    cluster.restart(0).await.unwrap();
    let receipt = receipt(cluster.node(0), &outcome).await.unwrap();
    assert_eq!(receipt.verify(&cluster.node(0).committee()), Ok(()));
    receipt.result().cloned()
}

#[test]
fn a_crash_right_after_the_application_has_saved_a_commit_loses_none_of_its_results() {
    run(async {
        assert_eq!(result_proved_after_a_crash(false).await, Some("paid".into()));
        // The node writes nothing ahead of this one, which shows that the crash comes in time.
        assert_eq!(result_proved_after_a_crash(true).await, None);
    });
}
