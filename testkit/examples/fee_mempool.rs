//! A mempool that seals the highest fee first, and lets no client have more than its quota under way.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use hammerhead_actors::apps::Counter;
use hammerhead_actors::protocol::{Batch, Transaction};
use hammerhead_actors::{ClientId, Mempool, Node, RequestError, Submission, Ticket, random_nonce};
use hammerhead_testkit::Cluster;

/// How many transactions a client may have between admission and execution.
const QUOTA: usize = 40;
const PAYLOAD_BYTES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fee(u32);

impl Fee {
    /// Here a payload is nothing but its fee.
    fn of(payload: &[u8]) -> Option<Self> {
        payload.try_into().ok().map(u32::from_be_bytes).map(Self)
    }
}

#[derive(Default)]
struct ByFee {
    /// The highest fee first, and among equal ones the earliest.
    waiting: BTreeMap<(Reverse<Fee>, u64), Submission>,
    arrivals: u64,
    under_way: BTreeMap<Option<ClientId>, usize>,
}

impl Mempool for ByFee {
    fn admit(&mut self, submission: Submission) {
        let fees: Vec<_> = submission.transactions().payloads().map(Fee::of).collect();
        if let Some(position) = fees.iter().position(Option::is_none) {
            return submission.reject(position, "it names no fee");
        }
        let client = submission.client().cloned();
        let under_way = self.under_way.get(&client).unwrap_or(&0) + fees.len();
        // Over its quota, the submission is dropped, which tells the client to try again soon.
        if under_way <= QUOTA
            && let Some(lowest) = fees.into_iter().flatten().min()
        {
            self.under_way.insert(client, under_way);
            self.arrivals += 1;
            self.waiting.insert((Reverse(lowest), self.arrivals), submission);
        }
    }

    fn select(&mut self) -> Option<Submission> {
        self.waiting.pop_first().map(|(_, submission)| submission)
    }

    fn finished(&mut self, client: Option<&ClientId>, transactions: &Batch) {
        let client = client.cloned();
        let left = self.under_way.remove(&client).unwrap_or(0) - transactions.ids().len();
        self.under_way.extend((left > 0).then_some((client, left)));
    }
}

fn offer(node: &Node, Fee(fee): Fee) -> Result<Ticket, RequestError> {
    let transaction = Transaction::new(random_nonce(), fee.to_be_bytes().to_vec());
    node.submit_batch(Batch::of(&[transaction], node.committee().parameters())?)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut cluster = Cluster::validators(4)
        .application(Counter::default)
        .each_node(|_, node| node.mempool(ByFee::default()))
        // Headers of four transactions make a queue out of a few dozen.
        .parameters(|parameters| {
            parameters.max_transaction_bytes = PAYLOAD_BYTES;
            parameters.max_header_bytes = 4 * (PAYLOAD_BYTES + Transaction::OVERHEAD_BYTES);
        })
        .start()
        .await?;
    let [thrifty, hurried] =
        ["thrifty", "hurried"].map(|name| cluster.node(0).for_client(ClientId::new(name)));

    // Without a quorum nothing executes, so all of these are under way at once.
    for down in [2, 3] {
        cluster.node(down).shutdown().await?;
    }
    let mut cheap: Vec<_> =
        (0..QUOTA).map(|_| offer(&thrifty, Fee(1))).collect::<Result<_, _>>()?;
    let mut dear = offer(&hurried, Fee(100))?;
    assert_eq!(offer(&thrifty, Fee(1))?.executed().await, Err(RequestError::Full));
    for down in [2, 3] {
        cluster.restart(down).await?;
    }

    let (dear, mut overtaken) = (dear.executed().await?[0].commit, 0);
    for ticket in &mut cheap {
        overtaken += usize::from(ticket.executed().await?[0].commit > dear);
    }
    assert!(overtaken > 0);
    println!("the last transaction paid most, and overtook {overtaken} of the {QUOTA} before it");

    // The quota is free again.
    offer(&thrifty, Fee(1))?.executed().await?;
    Ok(cluster.shutdown().await?)
}
