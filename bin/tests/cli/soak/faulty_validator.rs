//! Three validators as processes, beside one that runs in the test with a fault, on real sockets.

use std::fs;

use hammerhead_actors::Node;
use hammerhead_actors::apps::Counter;
use hammerhead_protocol::{CommitIndex, Parameters};
use hammerhead_testkit::{Fault, millis};
use nix::sys::signal::Signal::SIGKILL;

use super::scaled;
use super::vigil::{PROTOCOLS, Vigil};
use crate::network::Network;

const HONEST: &[usize] = &[0, 1, 2];
const FAULTY: u16 = 3;
/// Less than what `bloat` names, and more than it takes to store one batch and its execution.
const KEEP_MIB: u64 = 128;

struct Siege {
    title: String,
    network: Network,
    faulty: Node,
    vigil: Vigil,
}

fn header_bytes() -> u64 {
    scaled(Parameters::default().max_header_bytes as u64).max(2 << 20)
}

fn dedup_window() -> u64 {
    scaled(Parameters::default().dedup_window as u64)
}

impl Siege {
    /// Starts a network with `flags`, of which only the honest validators have clients.
    async fn lay(name: &str, fault: Fault, protocol: u16, flags: &str) -> Self {
        let window = dedup_window();
        let flags = format!("--validators 4 --protocol {protocol} --dedup-window {window} {flags}");
        let mut network = Network::new(&flags);
        let path = network.config(0).committee;
        let mut committee = fs::read_to_string(&path).unwrap();
        let line = committee.lines().find(|line| line.starts_with("max_header_bytes")).unwrap();
        committee = committee.replace(line, &format!("max_header_bytes = {}", header_bytes()));
        fs::write(path, committee).unwrap();

        network.start(HONEST).await;
        let mut vigil = Vigil::over(HONEST);
        vigil.make_a_round(&network).await;
        let node = Node::builder(network.config(FAULTY.into())).application(Counter::default());
        let faulty = fault.install(node).unwrap().start().await.unwrap();
        Self { title: format!("{name}, protocol {protocol}"), network, faulty, vigil }
    }

    /// Keeps the vigil until the faulty validator has had so many `transactions` executed.
    async fn endure(&mut self, transactions: u64) {
        let has_executed = async |vigil: &Vigil| {
            self.network.count(0).await >= vigil.outcomes.len() as u64 + transactions
        };
        self.vigil.keep(&self.network, has_executed).await;
    }

    async fn lift(mut self) {
        self.vigil.conclude(&mut self.network, &self.title).await;
        self.faulty.shutdown().await.unwrap();
    }
}

async fn withstand(name: &str, fault: Fault, its_transactions: u64) {
    for protocol in PROTOCOLS {
        let mut siege = Siege::lay(name, fault.clone(), protocol, "").await;
        siege.endure(its_transactions).await;
        siege.lift().await;
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn bloat_takes_neither_the_memory_nor_the_history() {
    let flags = format!("--keep-bytes {} --snapshot-bytes {}", KEEP_MIB << 20, KEEP_MIB << 17);
    for protocol in PROTOCOLS {
        let mut siege = Siege::lay("bloat", Fault::bloat([FAULTY]), protocol, &flags).await;
        siege.endure(10_000).await;
        let oldest = siege.network.client(1).status().await.unwrap().oldest_index;
        let disk = siege.network.disk_mib(1);
        assert!(oldest == CommitIndex(1) || disk > KEEP_MIB / 2, "pruned at {disk} MiB");
        siege.lift().await;
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn a_slow_server_is_withstood() {
    withstand("slow-server", Fault::slow_server([FAULTY]), 1000).await;
}

#[tokio::test]
#[ignore = "soak"]
async fn a_late_leader_is_withstood() {
    withstand("late-leader", Fault::late_leader([FAULTY], millis(900)), 0).await;
}

#[tokio::test]
#[ignore = "soak"]
async fn a_flood_of_adoptions_is_withstood() {
    withstand("adopt-flood", Fault::adopt_flood([FAULTY]), 1000).await;
}

#[tokio::test]
#[ignore = "soak"]
async fn a_selective_validator_is_withstood() {
    withstand("selective", Fault::selective([FAULTY]), 0).await;
}

#[tokio::test]
#[ignore = "soak"]
async fn replayed_batches_execute_again_only_under_protocol_1() {
    for protocol in PROTOCOLS {
        let fault = Fault::replay_batches([FAULTY]);
        let mut siege = Siege::lay("replay-batches", fault, protocol, "").await;
        siege.endure(dedup_window()).await;
        let (client, mut repeated) = (siege.network.client(0), 0);
        for outcome in &siege.vigil.outcomes {
            let latest = client.lookup(outcome.id).await.unwrap();
            repeated += usize::from(latest.is_some_and(|latest| latest != outcome.commit));
        }
        siege.lift().await;
        println!("  {repeated} executed again");
        assert!(protocol == 1 || repeated == 0);
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn stray_batches_are_withstood() {
    for protocol in PROTOCOLS {
        let fault = Fault::stray_batches([FAULTY]);
        let mut siege = Siege::lay("stray-batches", fault, protocol, "").await;
        let received = "hammerhead_network_received_bytes_total";
        let have_come = async |_: &Vigil| siege.network.metric(0, received).await > header_bytes();
        siege.vigil.keep(&siege.network, have_come).await;
        siege.lift().await;
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn a_crash_in_mid_run_is_withstood() {
    for protocol in PROTOCOLS {
        let mut network = Network::started(&format!("--validators 4 --protocol {protocol}")).await;
        let mut vigil = Vigil::over(HONEST);
        vigil.make_a_round(&network).await;
        network.stop(FAULTY.into(), SIGKILL).await;
        vigil.keep(&network, async |_| true).await;
        vigil.conclude(&mut network, &format!("crash, protocol {protocol}")).await;
    }
}
