//! The ledger in `examples/python`. `make test-python` installs what it needs.

use std::fs;
use std::num::NonZeroU64;
use std::process::{Child, Command};

use futures::StreamExt;
use hammerhead_protocol::CommitIndex;
use nix::sys::signal::Signal::SIGKILL;

use crate::network::{Network, PATIENCE, assert_refused, transaction};

const LEDGER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/python/ledger.py");
const PAYMENT: &str = "ann ben 1";
const PER_ROUND: u128 = 20;

/// Dropping it kills the process.
struct Ledger(Child);

impl Ledger {
    fn start(network: &Network, node: usize) -> Self {
        let address = network.config(node).abci.unwrap().address.to_string();
        let folder = network.scratch.path(format!("ledger-{node}"));
        Self(Command::new("python3").args(["-B", LEDGER, &address]).arg(folder).spawn().unwrap())
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[tokio::test]
#[ignore = "needs Python and a package"]
async fn the_ledger_survives_kills_of_node_and_application() {
    let network = Network::brisk("--validators 4 --app abci");
    let first_balances = network.scratch.path("balances.json");
    fs::write(&first_balances, r#"{"ann": 1000}"#).unwrap();
    for node in 0..4 {
        network.use_abci(node, "unix://ledger.sock", |abci| {
            abci.app_state = Some(first_balances.clone());
            abci.snapshot_interval = NonZeroU64::new(20);
        });
    }
    let mut ledgers: Vec<_> = (0..4).map(|node| Ledger::start(&network, node)).collect();
    let mut network = network.all_started().await;
    assert_eq!(network.result_of(0, 0, "ben ann 1").await["code"], 2);
    assert_refused(network.post(0, "/v1/transactions", "hello"), 422, "PAYER PAYEE AMOUNT").await;

    // Payments are under way at each kill: of the application alone, and then of all there is.
    let mut paid = 0;
    for kills_all in [false, true] {
        let numbers = paid + 1..=paid + PER_ROUND;
        for number in numbers.clone() {
            network.client(3).enqueue(&transaction(number, PAYMENT)).await.unwrap();
        }
        let victims = if kills_all { vec![0, 1, 2, 3] } else { vec![3] };
        if kills_all {
            victims.iter().for_each(|node| network.signal(*node, SIGKILL));
        }
        ledgers.truncate(victims[0]);
        for node in &victims {
            assert_eq!(network.ended(*node).await, (!kills_all).then_some(1));
            assert!(kills_all || network.log(*node).contains("the connection was lost"));
        }
        ledgers.extend(victims.iter().map(|node| Ledger::start(&network, *node)));
        network.start(&victims).await;
        for number in numbers {
            assert_eq!(network.result_of(3, number, PAYMENT).await["code"], 0);
        }
        paid += PER_ROUND;
    }

    // A ledger that has lost its files comes back from a snapshot.
    let taken = network.await_status(3, |_| true).await.commit_index + 20;
    network.await_status(3, |status| status.certified_index > taken).await;
    ledgers.pop();
    network.ended(3).await;
    fs::remove_dir_all(network.scratch.path("ledger-3")).unwrap();
    ledgers.push(Ledger::start(&network, 3));
    network.start(&[3]).await;
    network.await_log(3, "restored the ABCI application").await;

    network.obtain_receipt(3, "ann cy 60").await;
    network.verify().text();
    for node in 0..4 {
        network.await_answer(node, "ann", "900").await;
        network.await_answer(node, "ben", "40").await;
    }
    let client = network.client(3);
    let commits = client.subscribe_tagged(CommitIndex(1), &[("transfer.payee", "cy")]).await;
    let mut tagged =
        commits.unwrap().flat_map(|it| futures::stream::iter(it.unwrap().transactions));
    let first = tokio::time::timeout(PATIENCE, tagged.next()).await.unwrap().unwrap();
    assert_eq!(first.payload.0, "ann cy 60");
}
