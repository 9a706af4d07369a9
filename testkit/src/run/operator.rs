//! Carries out a scenario's changes of committee, as each node's operator would.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::Node;
use hammerhead_protocol::{Committee, CommitteeDigest, Epoch, ValidatorId, ValidatorSet};
use tokio::task::JoinHandle;

use super::RunError;
use crate::Scenario;

struct Term {
    at: Duration,
    committee: Arc<Committee>,
    digest: CommitteeDigest,
}

pub(super) struct Operator {
    terms: Vec<Term>,
    /// The last epoch whose time has come.
    pub(super) due: Epoch,
    /// The orders under way, by validator and copy.
    orders: BTreeMap<(ValidatorId, usize), JoinHandle<()>>,
}

impl Operator {
    pub(super) fn new(scenario: &Scenario, roster: &Committee) -> Result<Self, RunError> {
        let committees = scenario.committees(roster).map_err(RunError::Invalid)?;
        let times =
            std::iter::once(Duration::ZERO).chain(scenario.changes.iter().map(|change| change.at));
        let term = |(at, committee): (_, Committee)| Term {
            at,
            digest: committee.digest(),
            committee: Arc::new(committee),
        };
        Ok(Self {
            terms: times.zip(committees).map(term).collect(),
            due: Epoch(0),
            orders: BTreeMap::new(),
        })
    }

    fn term(&self, epoch: Epoch) -> Option<&Term> {
        self.terms.get(epoch.0 as usize)
    }

    /// The committee of `epoch`. Past the scenario's own, an application has named them.
    pub(super) fn committee(&self, epoch: Epoch) -> &Arc<Committee> {
        &self.term(epoch).unwrap_or(&self.terms[self.terms.len() - 1]).committee
    }

    /// How many nodes have been called for so far.
    pub(super) fn seats_due(&self) -> usize {
        Epoch(0)
            .through(self.due)
            .map(|epoch| self.committee(epoch).members().len())
            .max()
            .unwrap_or(0)
    }

    /// The former members that the last committee that is due no longer admits.
    pub(super) fn shut_out(&self) -> ValidatorSet {
        let recent = (self.due - Committee::GRACE_EPOCHS).through(self.due);
        let admitted = recent.map(|epoch| self.committee(epoch).members().len()).max().unwrap_or(0);
        (admitted..self.seats_due()).map(|seat| ValidatorId(seat as u16)).collect()
    }

    pub(super) fn advance(&mut self, elapsed: Duration) {
        while self.term(self.due + 1).is_some_and(|next| next.at <= elapsed) {
            self.due = self.due + 1;
        }
    }

    /// Stages the next committee that is due on each node that does not endorse it yet.
    pub(super) fn stage(&mut self, nodes: &BTreeMap<ValidatorId, Vec<Node>>) {
        if self.due == Epoch(0) {
            return;
        }
        self.orders.retain(|_, order| !order.is_finished());
        for (validator, copies) in nodes {
            for (copy, node) in copies.iter().enumerate() {
                let status = node.status();
                if let Some(next) = self.term(status.epoch + 1).filter(|_| status.epoch < self.due)
                    && status.staged != Some(next.digest)
                    && !self.orders.contains_key(&(*validator, copy))
                {
                    let (node, members) = (node.clone(), next.committee.members().to_vec());
                    let parameters = next.committee.parameters().clone();
                    // An order that fails, as in a crash, is given again.
                    let order = async move { drop(node.stage_with(members, parameters).await) };
                    self.orders.insert((*validator, copy), tokio::task::spawn_local(order));
                }
            }
        }
    }
}
