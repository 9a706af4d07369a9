//! Links so slow that one chunk of a snapshot takes seconds.

use hammerhead_actors::{Application, Bytes, CommitInfo};
use hammerhead_testkit::{Fault, Network, Scenario, Topology, secs};

use crate::lifecycle::restores;
use crate::support::*;

const STATE_BYTES: usize = 1 << 20;

/// An application whose snapshot is large, and the same from one to the next.
struct Bulky;

impl Application for Bulky {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        Bytes::new()
    }

    fn snapshot(&self) -> Option<Bytes> {
        let mut state = vec![0; STATE_BYTES];
        blake3::Hasher::new().finalize_xof().fill(&mut state);
        Some(state.into())
    }

    fn restore(&mut self, _: &[u8]) -> Result<(), String> {
        Ok(())
    }
}

#[test]
fn at_300_kilobits_a_straggler_gets_its_snapshot_and_the_rest_go_on() {
    let mut scenario = (Scenario::validators(4).network(Network::lan().bandwidth(0.3)))
        .load(2)
        .load_to([A, B, C])
        .tx_size(16)
        .duration(secs(120))
        .application(|| Bulky)
        .parameters(|parameters| (parameters.snapshot_bytes, parameters.gc_depth) = (4 << 20, 10))
        .tuning(|tuning| tuning.keep_bytes = 0)
        .fault(Fault::crash([D]).at(secs(1)).until(secs(60)));
    let (restores, executions) = (restores(&mut scenario), executions(&mut scenario));
    flawless(&scenario);
    // Three senders need ten seconds for it, if they send nothing else.
    let restored_at = restores.by(D).next().expect("the download ends").at;
    assert!(restored_at < secs(100), "{restored_at:?}");
    let applied: Vec<_> = executions.by(A).filter(|seen| seen.at > secs(60)).collect();
    let pauses = applied.iter().zip(&applied[1..]).map(|(before, after)| after.at - before.at);
    let longest = pauses.max().unwrap();
    assert!(longest < secs(4), "commits paused for {longest:?}");
}

#[test]
fn at_300_kilobits_every_shape_commits_through_a_change_of_committee() {
    for (name, count) in [("sentries", 4), ("ring", 7), ("line", 4), ("star", 4)] {
        let scenario = Scenario::validators(count).network(Network::lan().bandwidth(0.3));
        let scenario = scenario.topology(Topology::named(name).unwrap()).load(4).tx_size(16);
        let stakes = (0..count).map(|validator| 2 + u64::from(validator == A));
        let report = flawless(&scenario.change(secs(10), stakes).duration(secs(20)));
        assert!(report.latency_ms.p50 < 5000.0, "{name}: {report:?}");
    }
}
