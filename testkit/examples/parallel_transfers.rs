//! A bank that runs transfers side by side where they touch different accounts. Two validators do
//! so and two do not, and all four stay in the same state.

use std::collections::BTreeSet;
use std::thread;

use hammerhead_actors::protocol::{Batch, Transaction};
use hammerhead_actors::{Application, Bytes, CommitInfo, Results, random_nonce};
use hammerhead_testkit::Cluster;

const THREADS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Account(u8);

/// Three bytes: who pays, who is paid, and how much.
#[derive(Clone, Copy)]
struct Transfer {
    from: Account,
    to: Account,
    amount: u64,
}

impl Transfer {
    fn parse(payload: &[u8]) -> Option<Self> {
        let &[from, to, amount] = payload else { return None };
        Some(Self { from: Account(from), to: Account(to), amount: amount.into() })
    }
}

struct Bank {
    balances: [u64; 256],
    is_parallel: bool,
}

impl Bank {
    /// The transfer, if it can be made now. In a real bank this is the costly part: it would verify
    /// a signature. It only reads, so threads can share it.
    fn approve(&self, payload: &[u8]) -> Option<Transfer> {
        Transfer::parse(payload).filter(|each| each.amount <= self.balances[each.from.0 as usize])
    }

    fn settle(&mut self, approved: Option<Transfer>) -> Bytes {
        let Some(Transfer { from, to, amount }) = approved else { return "refused".into() };
        self.balances[from.0 as usize] -= amount;
        self.balances[to.0 as usize] += amount;
        "paid".into()
    }

    fn approve_together(&self, payloads: &[&[u8]]) -> Vec<Option<Transfer>> {
        let approve = |share: &[&[u8]]| Vec::from_iter(share.iter().map(|each| self.approve(each)));
        thread::scope(|scope| {
            let shares = payloads.chunks(payloads.len().div_ceil(THREADS));
            let threads: Vec<_> = shares.map(|share| scope.spawn(move || approve(share))).collect();
            threads.into_iter().flat_map(|thread| thread.join().expect("no panic")).collect()
        })
    }
}

/// How many of the first transfers spend from no account that an earlier one of them touches.
fn independent(payloads: &[&[u8]]) -> usize {
    let mut touched = BTreeSet::new();
    let is_independent = |payload: &&&[u8]| {
        Transfer::parse(payload).is_none_or(|Transfer { from, to, .. }| {
            let is_untouched = !touched.contains(&from);
            touched.extend([from, to]);
            is_untouched
        })
    };
    payloads.iter().take_while(is_independent).count()
}

impl Application for Bank {
    fn execute(&mut self, payload: &[u8], _: &CommitInfo) -> Bytes {
        self.settle(self.approve(payload))
    }

    fn execute_slice(
        &mut self,
        mut payloads: &[&[u8]],
        commit: &CommitInfo,
        results: &mut Results,
    ) {
        if !self.is_parallel {
            return results.extend(payloads.iter().map(|payload| self.execute(payload, commit)));
        }
        while !payloads.is_empty() {
            let (wave, rest) = payloads.split_at(independent(payloads));
            results.extend(self.approve_together(wave).into_iter().map(|each| self.settle(each)));
            payloads = rest;
        }
    }

    fn query(&self, _: &str) -> Option<Bytes> {
        Some(format!("{:?}", self.balances).into())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let bank = |number| Bank { balances: [100; 256], is_parallel: number < 2 };
    let cluster =
        Cluster::validators(4).each_node(move |number, node| node.application(bank(number)));
    let cluster = cluster.start().await?;

    let random = |_| Transaction::new(random_nonce(), random_nonce().0[..3].to_vec());
    let transfers: Vec<_> = (0..1000).map(random).collect();
    let batch = Batch::of(&transfers, cluster.node(0).committee().parameters())?;
    let outcomes = cluster.node(0).submit_batch(batch)?.executed().await?;
    let paid = outcomes.iter().filter(|outcome| outcome.result == Some("paid".into())).count();

    cluster.converge().await;
    for node in cluster.nodes() {
        assert_eq!(node.query("").await?, cluster.node(3).query("").await?);
    }
    println!("{paid} of 1,000 transfers were covered, and all four banks have the same balances");
    Ok(cluster.shutdown().await?)
}
