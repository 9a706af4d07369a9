//! Subscribers find transactions by what the application tagged them with.

use futures::StreamExt;
use hammerhead_actors::protocol::{Batch, CommitIndex, Transaction};
use hammerhead_actors::{Application, Bytes, CommitInfo, Node, Tags, random_nonce};

use crate::support::{run, validators};

/// Tags a transaction with each of its words, and with their number.
struct Words;

impl Application for Words {
    fn execute(&mut self, payload: &[u8], _: &CommitInfo) -> Bytes {
        payload.split(|byte| *byte == b' ').count().to_string().into()
    }

    fn tags(&self, payload: &[u8], result: &[u8]) -> Tags {
        let words = str::from_utf8(payload).unwrap().split(' ').map(|word| ("word", word));
        [("count", str::from_utf8(result).unwrap())].into_iter().chain(words).collect()
    }
}

/// The payloads with all of `tags` in the commits from `from` to `last`, none of which may be left out.
async fn found(
    node: &Node,
    from: CommitIndex,
    last: CommitIndex,
    tags: &[(&str, &str)],
) -> Vec<Bytes> {
    let (mut commits, mut payloads) = (node.subscribe_tagged(from, tags), Vec::new());
    for index in from.through(last) {
        let commit = commits.next().await.unwrap().unwrap();
        assert_eq!(commit.commit.index, index);
        payloads.extend(commit.transactions.into_iter().map(|each| each.payload));
    }
    payloads
}

#[test]
fn a_subscriber_sees_what_has_all_its_tags_from_any_commit_on_any_node_also_after_a_restart() {
    run(async {
        let mut cluster = validators(2).application(|| Words).start().await.unwrap();
        let (node, start) = (cluster.node(0).clone(), CommitIndex(1));
        // A duplicate must not shift the tags of those after it.
        let [red, green, both] =
            ["red", "green", "red green"].map(|text| Transaction::new(random_nonce(), text));
        let batch = Batch::of(&[red.clone(), red, green, both], node.committee().parameters());
        let first = node.submit_batch(batch.unwrap()).unwrap().executed().await.unwrap()[0].commit;
        let last = node.submit("dark red").await.unwrap().commit;
        cluster.converge().await;
        cluster.restart(1).await.unwrap();

        let (red, green) = (("word", "red"), ("word", "green"));
        for node in cluster.nodes() {
            assert_eq!(found(node, start, last, &[red]).await, ["red", "red green", "dark red"]);
            assert_eq!(found(node, first + 1, last, &[red]).await, ["dark red"]);
            assert_eq!(found(node, start, last, &[red, green]).await, ["red green"]);
            assert_eq!(found(node, start, last, &[("count", "1")]).await, ["red", "green"]);
            assert_eq!(found(node, start, last, &[("count", "red")]).await, [""; 0]);
            assert_eq!(found(node, start, last, &[]).await.len(), 4);
        }
    });
}

#[test]
fn a_subscriber_is_told_when_a_transaction_had_too_many_tags() {
    run(async {
        let cluster = validators(1).application(|| Words).start().await.unwrap();
        let commit = cluster.node(0).submit(["again"; 100].join(" ")).await.unwrap().commit;
        let shown = cluster.node(0).subscribe(commit).next().await.unwrap().unwrap();
        let tags = &shown.transactions[0].tags;
        assert_eq!((tags.iter().count(), tags.is_truncated()), (Tags::MAX_COUNT, true));
        assert_eq!(tags.iter().next(), Some(("count", "100")));
    });
}
