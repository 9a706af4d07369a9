//! Snapshots that are streamed, on real threads.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use futures::StreamExt;
use hammerhead_actors::messages::Sealed;
use hammerhead_actors::protocol::{Checkpoint, CommitIndex};
use hammerhead_actors::{Application, Bytes, CommitInfo, Event, Node, NodeError, SnapshotStream};
use parking_lot::Mutex;

use crate::support::{Notes, run, validators};

/// Each of its snapshots waits for its one piece, and is empty once no more can come.
struct Gated(Arc<Mutex<Receiver<Result<Bytes, NodeError>>>>);

impl Application for Gated {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        Bytes::new()
    }

    fn snapshot_stream(&self) -> Option<SnapshotStream> {
        let gate = self.0.clone();
        let piece = std::iter::from_fn(move || gate.lock().recv().ok()).take(1);
        Some(SnapshotStream::of_view(piece).with_size(1 << 30))
    }
}

/// The next certified checkpoint that `is_wanted`.
async fn certified(node: &Node, is_wanted: impl Fn(&Checkpoint) -> bool) -> Checkpoint {
    let mut events = node.events();
    loop {
        if let Event::Checkpointed(checkpoint) = events.next().await.unwrap()
            && is_wanted(&checkpoint)
        {
            return checkpoint;
        }
    }
}

#[test]
fn checkpoints_wait_in_order_for_a_snapshot_even_across_its_failure_and_a_restart() {
    run(async {
        let ((gate, pieces), sealed) = (channel(), Notes::new());
        let (pieces, notes) = (Arc::new(Mutex::new(pieces)), sealed.clone());
        let cluster = validators(1).parameters(|all| all.snapshot_bytes = 1).node(0, move |node| {
            let notes = notes.clone();
            node.application(Gated(pieces.clone())).intercept_fn(move |message: Sealed, next| {
                notes.push((message.0.commit, message.0.snapshot.is_some()));
                next.send(message);
            })
        });
        let mut cluster = cluster.start().await.unwrap();
        let first = cluster.node(0).submit("beside the snapshot").await.unwrap().commit;
        // By the commits' time, a checkpoint has fallen due after this.
        tokio::time::sleep(Duration::from_millis(1100)).await;
        cluster.node(0).submit("still beside it").await.unwrap();
        assert_eq!(sealed.all(), []);

        let failure = NodeError::System("the database is gone".into());
        gate.send(Err(failure.clone())).unwrap();
        assert_eq!(cluster.node(0).stopped().await, Err(failure));
        cluster.restart(0).await.unwrap();
        let covering = certified(cluster.node(0), |each| each.commit >= first.max(CommitIndex(2)));
        futures::join!(covering, async move { drop(gate) });
        let sealed = sealed.all();
        assert!(sealed[0] == (CommitIndex(1), true) && sealed.is_sorted(), "{sealed:?}");
    });
}

/// Both signatures are needed for a quorum, so a certified snapshot is one that both have made.
#[cfg(feature = "loopback")]
#[test]
fn under_protocol_1_the_durable_kv_signs_what_the_one_in_memory_does() {
    use hammerhead_actors::apps::{DurableKeyValue, KeyValue, KvCommand};
    use hammerhead_actors::protocol::ProtocolVersion;

    run(async {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_owned();
        // The state soon outgrows `snapshot_bytes`, and its size then decides where snapshots fall.
        let cluster = validators(2)
            .parameters(|all| (all.protocol, all.snapshot_bytes) = (ProtocolVersion::V1, 1 << 18))
            .node(0, |node| node.application(KeyValue::default()))
            .node(1, move |node| {
                let path = path.clone();
                node.open_application(|| DurableKeyValue::open(path))
            });
        let mut cluster = cluster.start().await.unwrap();
        for key in 0..4 {
            let put = KvCommand::Put { key: (key % 3).to_string(), value: "x".repeat(100_000) };
            let commit = cluster.node(1).submit(put).await.unwrap().commit;
            cluster.restart(1).await.unwrap();
            certified(cluster.node(0), |each| each.commit > commit && each.snapshot.is_some())
                .await;
        }
        cluster.shutdown().await.unwrap();
    });
}
