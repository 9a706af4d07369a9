//! A load against a network that is already running, seen only through its HTTP API.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use hammerhead_net::api::Status;
use hammerhead_net::{ClientBuilder, ClientError, NodeClient};
use hammerhead_protocol::{Batch, CommitIndex, Committee, StateDigest, ValidatorId};
use tokio::time::{Instant, sleep, timeout};

use crate::load::{Generator, Ledger, Load, Target, Transactions, generate};
use crate::loopback::{HTTP_DRAIN_LIMIT, HTTP_LOAD_TICK, on_own_thread, random_seed};
use crate::run::AGREEMENT;
use crate::scenario::MAX_TIME;
use crate::{Interrupt, Progress, Report, RunError, Scenario, Violation};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A node that takes longer to give its status counts as down.
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
const REMEMBERED_STATES: usize = 4096;

impl Scenario {
    /// Applies only this scenario's load (rate, size, workload, warm-up and duration) to the
    /// running validators of `committee`, at their `api` URLs.
    ///
    /// Agreement is checked on the commit digests that they report at the end, and on the state
    /// digests of any two that are seen at the same commit.
    pub async fn load_remote(
        &self,
        committee: Committee,
        interrupt: Interrupt,
        progress: impl FnMut(&Progress) + Send + 'static,
    ) -> Result<Report, RunError> {
        self.load_remote_with(committee, ClientBuilder::default(), interrupt, progress).await
    }

    /// The same for guarded validators. The token of `clients` must allow reading and submitting.
    pub async fn load_remote_with(
        &self,
        committee: Committee,
        clients: ClientBuilder,
        interrupt: Interrupt,
        progress: impl FnMut(&Progress) + Send + 'static,
    ) -> Result<Report, RunError> {
        let scenario = self.clone().parameters(|own| own.clone_from(committee.parameters()));
        scenario.check()?;
        on_own_thread(|| async move {
            Remote::new(&scenario, committee, &clients)?.run(&scenario, interrupt, progress).await
        })
        .await
    }
}

struct Remote {
    committee: Committee,
    clients: BTreeMap<ValidatorId, NodeClient>,
    up: BTreeMap<ValidatorId, Status>,
    states: BTreeMap<CommitIndex, StateDigest>,
    load: Load,
    started: Instant,
    violations: Vec<Violation>,
}

impl Remote {
    fn new(
        scenario: &Scenario,
        committee: Committee,
        builder: &ClientBuilder,
    ) -> Result<Self, RunError> {
        let urls = committee.stakes().everyone().iter().zip(committee.members());
        let clients = urls.filter_map(|(id, member)| {
            Some(builder.node(member.api.as_ref()?).map(|client| (id, client)))
        });
        let clients = clients
            .collect::<Result<BTreeMap<_, _>, _>>()
            .map_err(|error| RunError::Invalid(error.to_string()))?;
        if clients.is_empty() {
            return Err(RunError::Invalid(
                "no member of the committee has an `api` URL; add one to each".into(),
            ));
        }
        let transactions = Transactions {
            seed: random_seed(),
            size: scenario.tx_size,
            workload: scenario.hooks.workload.clone(),
        };
        let load = Generator::new(transactions, ledger(scenario), committee.parameters());
        let (up, states, violations) = Default::default();
        Ok(Self { committee, clients, up, states, load, started: Instant::now(), violations })
    }

    fn violate(&mut self, invariant: &str, detail: String) {
        if self.violations.iter().all(|known| known.invariant != invariant) {
            self.violations.push(Violation {
                invariant: invariant.into(),
                detail,
                at: self.started.elapsed(),
            });
        }
    }

    /// Finds out who is up, and points the load at them.
    async fn poll(&mut self) {
        let ask = |(id, client): (&ValidatorId, &NodeClient)| {
            let (id, client) = (*id, client.clone());
            async move { (id, timeout(POLL_TIMEOUT, client.status()).await.ok().and_then(Result::ok)) }
        };
        for (id, status) in join_all(self.clients.iter().map(ask)).await {
            let Some(status) = status.filter(|status| status.chain == self.committee.chain())
            else {
                self.up.remove(&id);
                self.load.borrow_mut().set_target(id, None);
                continue;
            };
            if let Some(state) = status.state_digest
                && *self.states.entry(status.commit_index).or_insert(state) != state
            {
                self.violate(
                    AGREEMENT[2],
                    format!(
                        "validator {id} differs in its state after commit {}",
                        status.commit_index
                    ),
                );
            }
            if self.up.insert(id, status).is_none() {
                let client = self.clients[&id].clone().timeout(MAX_TIME);
                self.load.borrow_mut().set_target(id, Some(Target::Http(client)));
            }
        }
        while self.states.len() > REMEMBERED_STATES {
            self.states.pop_first();
        }
    }

    fn furthest(&self) -> Option<(&NodeClient, CommitIndex)> {
        let (id, status) = self.up.iter().max_by_key(|(_, status)| status.commit_index)?;
        Some((&self.clients[id], status.commit_index))
    }

    fn commit(&self) -> CommitIndex {
        self.furthest().map(|(_, index)| index).unwrap_or_default()
    }

    async fn run(
        mut self,
        scenario: &Scenario,
        interrupt: Interrupt,
        mut progress: impl FnMut(&Progress),
    ) -> Result<Report, RunError> {
        self.poll().await;
        if self.up.is_empty() {
            let urls: Vec<&str> = self.clients.values().map(NodeClient::url).collect();
            let cause = match join_all(self.clients.values().take(1).map(first_answer)).await.pop()
            {
                Some(Err(error)) => format!(": {error}"),
                _ => String::new(),
            };
            return Err(RunError::Failed(format!(
                "no validator of this chain answers at {}{cause}",
                urls.join(", ")
            )));
        }
        (self.started, self.load.borrow_mut().ledger) = (Instant::now(), ledger(scenario));
        let sending = tokio::task::spawn_local(generate(self.load.clone(), HTTP_LOAD_TICK));
        let mut first = self.commit();
        while !self.load.borrow().ledger.is_over(Instant::now()) {
            sleep(POLL_INTERVAL).await;
            self.poll().await;
            let (elapsed, ledger) = (self.started.elapsed(), &mut self.load.borrow_mut().ledger);
            if elapsed < scenario.warmup {
                first = self.commit();
            }
            if interrupt.has_fired() {
                ledger.end = ledger.end.min(Some(elapsed));
            }
            let (total, confirmed) = (ledger.end, ledger.confirmed_ever);
            progress(&Progress {
                elapsed,
                total,
                commit: self.commit(),
                confirmed,
                demoted: Vec::new(),
            });
        }
        let last = self.commit();
        sending.await.map_err(|error| RunError::Failed(error.to_string()))?;
        let deadline = Instant::now() + HTTP_DRAIN_LIMIT;
        while self.load.borrow().ledger.open().next().is_some() && Instant::now() < deadline {
            sleep(POLL_INTERVAL).await;
        }
        self.load.borrow_mut().ledger.close();
        let mut report = self.load.borrow().ledger.report();
        self.trace_orphans(&mut report, deadline).await;
        self.read_commits(&mut report, first, last).await;
        self.compare_digests().await;
        report.validators = self.committee.members().len();
        report.equivocations = self.up.values().map(|status| status.equivocations).sum();
        report.agreed =
            self.violations.iter().all(|each| !AGREEMENT.contains(&each.invariant.as_str()));
        Ok(Report { violations: self.violations, ..report })
    }

    /// Looks up the accepted requests that got no answer. A request executes whole or not at all.
    async fn trace_orphans(&mut self, report: &mut Report, deadline: Instant) {
        let mut orphans = self.load.borrow_mut().ledger.take_orphans();
        loop {
            self.poll().await;
            let mut unseen = Vec::new();
            for request in orphans {
                let (bytes, _) = self.load.borrow().transactions.encode(request.numbers.clone(), 0);
                let id = Batch::parse(bytes, self.committee.parameters())
                    .ok()
                    .map(|batch| batch.ids()[0]);
                match self.furthest().zip(id) {
                    Some(((client, _), id)) if matches!(client.lookup(id).await, Ok(Some(_))) => {
                        report.committed += self.load.borrow().ledger.measured(&request.numbers);
                    }
                    _ => unseen.push(request),
                }
            }
            orphans = unseen;
            orphans.retain(|request| self.up.contains_key(&request.validator));
            if orphans.is_empty() || Instant::now() >= deadline {
                break;
            }
            sleep(POLL_INTERVAL).await;
        }
        let connected = orphans.iter().filter(|request| self.up[&request.validator].healthy);
        report.lost = connected.map(|request| request.numbers.end - request.numbers.start).sum();
        if report.lost > 0 {
            let detail = format!(
                "{} accepted transactions are not within the deduplication window",
                report.lost
            );
            self.violate("accepted-executes", detail);
        }
    }

    async fn read_commits(&self, report: &mut Report, after: CommitIndex, last: CommitIndex) {
        let Some((client, _)) = self.furthest() else { return };
        report.commits = last.0.saturating_sub(after.0);
        let oldest = client.status().await.map(|status| status.oldest_index).unwrap_or_default();
        let mut next = oldest.max(after + 1);
        while next <= last
            && let Ok(page) = client.commits(next, (last.0 - next.0 + 1) as usize).await
            && !page.is_empty()
        {
            report.skipped_leaders +=
                page.iter().map(|commit| commit.skipped.len() as u64).sum::<u64>();
            next = next + page.len() as u64;
        }
        if let Ok(standings) = client.schedule().await {
            report.demoted = standings.schedule.demoted;
        }
    }

    /// A digest covers all earlier commits, so each validator's last is compared with the furthest's.
    async fn compare_digests(&mut self) {
        let Some(reference) = self.furthest().map(|(client, _)| client.clone()) else { return };
        for (id, status) in
            self.up.clone().into_iter().filter(|(_, status)| status.commit_index.0 > 0)
        {
            let index = status.commit_index;
            match reference
                .commits(index, 1)
                .await
                .map(|page| page.first().map(|commit| commit.digest))
            {
                Ok(Some(digest)) if digest == status.commit_digest => {}
                Ok(Some(_)) => {
                    self.violate(AGREEMENT[0], format!("validator {id} differs in commit {index}"))
                }
                _ => self.violate(
                    AGREEMENT[0],
                    format!("commit {index} could not be read to compare validator {id}"),
                ),
            }
        }
    }
}

async fn first_answer(client: &NodeClient) -> Result<Status, ClientError> {
    client.clone().timeout(POLL_TIMEOUT).status().await
}

fn ledger(scenario: &Scenario) -> Ledger {
    Ledger::new(scenario.rate(), Instant::now(), scenario.warmup, Some(scenario.measured()))
}
