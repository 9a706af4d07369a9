//! What an honest validator's client and operator must see, whatever somebody else does.

use std::time::{Duration, Instant};

use hammerhead_net::api::Outcome;
use nix::sys::signal::Signal::SIGKILL;
use tokio::time::sleep;

use super::{MAX_MEMORY_MIB, scaled_seconds};
use crate::network::{Network, PATIENCE, transaction};

pub(super) const PROTOCOLS: [u16; 2] = [1, 2];
/// A validator that keeps a client waiting for longer is not serving.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
/// These nonces are apart from those that the tests' other clients use.
const FIRST_NONCE: u128 = 1 << 127;

/// A client of each of the `honest` validators in turn.
pub(super) struct Vigil {
    honest: &'static [usize],
    pub(super) payload: Vec<u8>,
    pub(super) outcomes: Vec<Outcome>,
    waits: Vec<Duration>,
}

impl Vigil {
    pub(super) fn over(honest: &'static [usize]) -> Self {
        let payload = br#"{"op": "put", "key": "vigil", "value": ""}"#.to_vec();
        Self { honest, payload, outcomes: Vec::new(), waits: Vec::new() }
    }

    /// Has a transaction executed by each honest validator.
    pub(super) async fn make_a_round(&mut self, network: &Network) {
        for node in self.honest {
            let sent = transaction(FIRST_NONCE + self.waits.len() as u128, self.payload.clone());
            let (client, start) = (network.client(*node), Instant::now());
            self.outcomes.push(client.execute(&sent).await.unwrap());
            self.waits.push(start.elapsed());
        }
    }

    /// Makes rounds for four seconds, and then until what is feared `has_happened`.
    pub(super) async fn keep(
        &mut self,
        network: &Network,
        has_happened: impl AsyncFn(&Self) -> bool,
    ) {
        let start = Instant::now();
        loop {
            let is_last = start.elapsed() > scaled_seconds(4) && has_happened(self).await;
            assert!(is_last || start.elapsed() < PATIENCE, "the attack has not taken place");
            self.make_a_round(network).await;
            if is_last {
                return;
            }
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// Prints the figures and judges them. One validator must also get through a restart, which
    /// has it execute everything again.
    pub(super) async fn conclude(mut self, network: &mut Network, title: &str) {
        network.await_health(self.honest).await;
        let peaks = Vec::from_iter(self.honest.iter().map(|node| network.peak_memory_mib(*node)));
        let mut waits = self.waits.clone();
        waits.sort();
        let (median, longest) = (waits[waits.len() / 2], waits[waits.len() - 1]);
        println!(
            "{title}: {} transactions, {median:.0?} at the median and {longest:.0?} at most; \
             peak memory {peaks:?} MiB",
            waits.len()
        );

        network.stop(0, SIGKILL).await;
        network.start(&[0]).await;
        network.await_health(&[0]).await;
        self.make_a_round(network).await;
        let later = Vec::from_iter(self.honest.iter().map(|node| network.peak_memory_mib(*node)));
        println!("  after a restart of the first: {later:?} MiB");
        assert!(peaks.into_iter().chain(later).all(|peak| peak < MAX_MEMORY_MIB), "{title}");
        assert!(longest < LONGEST_WAIT, "{title}");
    }
}
