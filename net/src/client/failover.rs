//! The client of a whole committee.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hammerhead_protocol::{Committee, Nonce, Transaction, TransactionId, ValidatorId};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::node::within;
use super::roster::Roster;
use super::{ClientBuilder, ClientError, NodeClient};
use crate::api::{Outcome, Standings};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_PATIENCE: Duration = Duration::from_secs(10);
const SCHEDULE_TIMEOUT: Duration = Duration::from_secs(2);
/// How often one request goes round all nodes.
const MAX_PASSES: u32 = 4;
/// The pause after the first pass. It doubles with each.
const FIRST_PAUSE: Duration = Duration::from_millis(150);

/// Submits to a committee, under tokio. Clones share what they know.
///
/// It prefers validators in good standing, whose vertices are ordered soonest. When one refuses or
/// is silent it turns to the next with the same nonce, so the transaction still executes once.
///
/// ```no_run
/// # async fn run() -> Result<(), hammerhead_net::ClientError> {
/// let client = hammerhead_net::Client::new(["http://10.0.0.1:8000", "http://10.0.0.2:8000"])?;
/// let outcome = client.submit("hello").await?;
/// println!("executed in commit {}", outcome.commit);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Client {
    nodes: Arc<[NodeClient]>,
    roster: Arc<Mutex<Roster>>,
    timeout: Duration,
    patience: Duration,
}

impl Client {
    /// A client of the nodes at `urls`. Among equals it prefers the earlier.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ClientError> {
        ClientBuilder::default().nodes(urls)
    }

    /// A client of the members that list an `api`. Each client has a favourite of its own, so that
    /// many spread over the committee.
    pub fn for_committee(committee: &Committee) -> Result<Self, ClientError> {
        ClientBuilder::default().committee(committee)
    }

    pub(super) fn of_members(
        builder: &ClientBuilder,
        committee: &Committee,
    ) -> Result<Self, ClientError> {
        let members = (0..).map(ValidatorId).zip(committee.members());
        let mut urls: Vec<_> =
            members.filter_map(|(id, member)| Some((Some(id), member.api.as_ref()?))).collect();
        let first = usize::from(u16::from_le_bytes(random()?)) % urls.len().max(1);
        urls.rotate_left(first);
        Self::of(builder, urls, "no member of the committee lists an `api`")
    }

    pub(super) fn of(
        builder: &ClientBuilder,
        urls: Vec<(Option<ValidatorId>, impl AsRef<str>)>,
        if_empty: &str,
    ) -> Result<Self, ClientError> {
        if urls.is_empty() {
            return Err(ClientError::Setup(if_empty.into()));
        }
        let roster = Roster::new(urls.iter().map(|(validator, _)| *validator));
        let node = |(_, url)| builder.node(url).map(|node| node.timeout(Duration::MAX));
        Ok(Self {
            nodes: urls.into_iter().map(node).collect::<Result<_, _>>()?,
            roster: Arc::new(Mutex::new(roster)),
            timeout: DEFAULT_TIMEOUT,
            patience: DEFAULT_PATIENCE,
        })
    }

    /// How long a request may take, with all its retries: 30 s by default.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How long to wait for one node before turning to the next: 10 s by default.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Submits `payload` under a random nonce, and waits until it has executed. To be able to
    /// retry after an error, choose the nonce yourself and use [`execute`](Self::execute).
    pub async fn submit(&self, payload: impl Into<Bytes>) -> Result<Outcome, ClientError> {
        self.execute(&Transaction::new(Nonce(random()?), payload)).await
    }

    /// Submits a transaction, and waits until it has executed.
    pub async fn execute(&self, transaction: &Transaction) -> Result<Outcome, ClientError> {
        within(self.timeout, self.persist(|node| node.execute(transaction))).await
    }

    /// Submits a transaction, and waits only until it is on one node's disk.
    pub async fn enqueue(&self, transaction: &Transaction) -> Result<TransactionId, ClientError> {
        within(self.timeout, self.persist(|node| node.enqueue(transaction))).await
    }

    async fn persist<'a, T, F: Future<Output = Result<T, ClientError>>>(
        &'a self,
        request: impl Fn(&'a NodeClient) -> F,
    ) -> Result<T, ClientError> {
        let patience = if self.nodes.len() > 1 { self.patience } else { self.timeout };
        let mut failure = ClientError::Full;
        for pass in 0..MAX_PASSES {
            if pass > 0 {
                tokio::time::sleep(FIRST_PAUSE * (1 << (pass - 1))).await;
            }
            let mut denials = Vec::new();
            for _ in 0..self.nodes.len() {
                let place = self.choose().await;
                match within(patience, request(&self.nodes[place])).await {
                    // `Full` promises that nothing was accepted, so it must not hide a doubt.
                    Err(ClientError::Full) => {}
                    Err(denial) if denial.is_denial() => denials.push(denial),
                    answer @ (Ok(_) | Err(ClientError::Rejected { .. })) => return answer,
                    Err(error) => failure = error,
                }
                self.roster.lock().note_failure(place, Instant::now());
            }
            // Another pass would not change that. A doubt from an earlier one must not be hidden.
            let all_deny = denials.len() == self.nodes.len() && failure == ClientError::Full;
            if let Some(denial) = denials.pop().filter(|_| all_deny) {
                return Err(denial);
            }
        }
        Err(failure)
    }

    /// The best node, by a schedule that is fresh if a node gives one.
    async fn choose(&self) -> usize {
        for _ in 0..self.nodes.len() {
            let place = self.roster.lock().best(Instant::now());
            if !self.roster.lock().is_stale(place, Instant::now()) {
                return place;
            }
            let timeout = SCHEDULE_TIMEOUT.min(self.patience);
            let answer = within(timeout, self.nodes[place].schedule()).await;
            let (mut roster, now) = (self.roster.lock(), Instant::now());
            match answer {
                Ok(Standings { validator, schedule, .. }) => {
                    roster.learn(place, validator, schedule.commit, schedule.demoted, now);
                }
                Err(_) => roster.note_failure(place, now),
            }
        }
        self.roster.lock().best(Instant::now())
    }
}

fn random<const N: usize>() -> Result<[u8; N], ClientError> {
    let mut bytes = [0; N];
    let filled = getrandom::fill(&mut bytes).map(|()| bytes);
    filled.map_err(|error| ClientError::Setup(format!("the system gives no random bytes: {error}")))
}
