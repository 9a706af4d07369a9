//! Traces: a DAG as JSON, without signatures or payloads, and the order that it gives.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::crypto::Signature;
use crate::{
    Certificate, CommitIndex, CommitSummary, Committee, Election, Epoch, HeaderError, HeaderFields,
    Orderer, ParameterError, Parameters, Policies, PolicyContext, PolicyError, Position, Round,
    Stake, StakeError, Stakes, Swap, Table, Timestamp, ValidatorId, ValidatorSet, VertexId, text,
};

/// The other policies draw on the chain id or on options, which a trace does not hold.
const REPLAYABLE: [&str; 2] = ["round-robin", "hammerhead"];

/// A trace that describes no possible DAG.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// The stakes cannot form a committee.
    #[error("`stakes`: {0}")]
    Stakes(#[from] StakeError),
    /// A parameter is out of range.
    #[error(transparent)]
    Parameter(#[from] ParameterError),
    /// The policy is not one that a trace can use.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// The table names somebody without a stake.
    #[error("`table` names validator {0}, which has no entry in `stakes`")]
    Table(ValidatorId),
    /// A vertex is malformed.
    #[error("the vertex of {0}: {1}")]
    Vertex(VertexId, HeaderError),
    /// Two vertices claim one place.
    #[error("there are two different vertices of {0}; a DAG has at most one")]
    Repeated(VertexId),
}

/// All that the order of a trace depends on beside its vertices.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TraceConfig {
    /// Each validator's stake.
    pub stakes: Vec<Stake>,
    /// The base table.
    pub table: Table,
    /// See [`Parameters::policy`].
    pub policy: String,
    /// See [`Parameters::pipelined`].
    pub pipelined: bool,
    /// See [`Parameters::window`].
    pub window: u64,
    /// See [`Parameters::demote_percent`].
    pub demote_percent: u64,
    /// See [`Parameters::gc_depth`].
    pub gc_depth: u64,
    /// See [`Parameters::has_strikes`]. Like `window`, it means nothing under `round-robin`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub strikes: bool,
}

impl TraceConfig {
    fn context(&self) -> Result<PolicyContext, TraceError> {
        let stakes = Stakes::new(self.stakes.iter().copied())?;
        if let Some(stranger) = self.table.slots().iter().find(|id| id.index() >= stakes.count()) {
            return Err(TraceError::Table(*stranger));
        }
        if !REPLAYABLE.contains(&self.policy.as_str()) {
            let cause = text::unknown_name("policy for a trace", &self.policy, &REPLAYABLE);
            return Err(PolicyError(cause).into());
        }
        let Self { pipelined, window, demote_percent, gc_depth, .. } = *self;
        let policy = self.policy.clone();
        let mut parameters = Parameters {
            policy,
            pipelined,
            window,
            demote_percent,
            gc_depth,
            ..Default::default()
        };
        parameters.set_strikes(self.strikes);
        parameters.check_ordering()?;
        Ok(PolicyContext::with_table(stakes, parameters, self.table.clone()))
    }
}

impl From<&Committee> for TraceConfig {
    fn from(committee: &Committee) -> Self {
        let Parameters { ref policy, pipelined, window, demote_percent, gc_depth, .. } =
            *committee.parameters();
        let stakes = committee.stakes().as_slice().to_vec();
        let table = PolicyContext::new(committee).base_table().clone();
        let (policy, strikes) = (policy.clone(), committee.parameters().has_strikes());
        Self { stakes, table, policy, pipelined, window, demote_percent, gc_depth, strikes }
    }
}

/// A vertex of a trace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TraceVertex {
    /// Its round.
    pub round: Round,
    /// Its author.
    pub author: ValidatorId,
    /// Its author's clock.
    #[serde(default)]
    pub time: Timestamp,
    /// The authors of its parents. Ignored in round 1.
    #[serde(default)]
    pub parents: ValidatorSet,
    /// Its weak links.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub weak: Vec<VertexId>,
}

impl TraceVertex {
    /// Its place in the DAG.
    pub fn id(&self) -> VertexId {
        VertexId::new(self.round, self.author)
    }

    fn unsigned(&self, stakes: &Stakes) -> Result<Certificate, TraceError> {
        let mut fields = HeaderFields::new(Epoch(0), self.id());
        fields.time = self.time;
        fields.weak_links.clone_from(&self.weak);
        if self.round > Round(1) {
            fields.parents = self.parents;
        }
        // Voters bound how far back a weak link reaches. The commit rule does not depend on it.
        fields
            .check_links(stakes, u64::MAX)
            .map_err(|cause| TraceError::Vertex(self.id(), cause))?;
        Ok(Certificate::new(fields.into(), ValidatorSet::default(), Signature([0; 48])))
    }
}

impl From<&HeaderFields> for TraceVertex {
    fn from(header: &HeaderFields) -> Self {
        let HeaderFields { round, author, time, parents, .. } = *header;
        Self { round, author, time, parents, weak: header.weak_links.clone() }
    }
}

/// A commit as a trace's replay prints it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplayedCommit {
    /// See [`CommitSummary::index`].
    pub index: CommitIndex,
    /// See [`CommitSummary::anchor`].
    pub anchor: VertexId,
    /// See [`CommitSummary::skipped`].
    pub skipped: Vec<VertexId>,
    /// See [`CommitSummary::time`].
    pub time: Timestamp,
    /// See [`CommitSummary::vertices`].
    pub vertices: Vec<VertexId>,
    /// The swap, if the commit ends a `hammerhead` window or brings a strike.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Swap>,
}

impl ReplayedCommit {
    /// The printed form of `commit` and the swap that it brought.
    pub fn new(commit: CommitSummary, schedule: Option<Swap>) -> Self {
        let CommitSummary { index, anchor, skipped, time, vertices, .. } = commit;
        Self { index, anchor, skipped, time, vertices, schedule }
    }
}

/// What a trace gives.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Replay {
    /// The order.
    pub commits: Vec<ReplayedCommit>,
    /// Vertices that never joined the DAG, each with a link that it lacks.
    pub stranded: Vec<(VertexId, VertexId)>,
}

/// A recorded DAG.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Trace {
    /// The committee's stakes and parameters.
    pub config: TraceConfig,
    /// The vertices, in any order.
    pub vertices: Vec<TraceVertex>,
}

impl Trace {
    /// A trace of these vertices.
    pub fn new(config: TraceConfig, vertices: Vec<TraceVertex>) -> Self {
        Self { config, vertices }
    }

    /// Orders the DAG from round 1, taking the vertices in the order given.
    pub fn replay(&self) -> Result<Replay, TraceError> {
        let context = self.config.context()?;
        let vertices = self.checked_vertices(context.stakes())?;
        let mut orderer = Orderer::new(context.stakes().clone(), context.parameters().clone());
        let mut election = Election::new(context, &Policies::default(), Position::START, None)?;
        let mut commits = Vec::new();
        for vertex in vertices {
            orderer.insert(vertex);
            while let Some(commit) = orderer.next_commit(election.schedule()) {
                let swap = election.on_commit(&commit);
                commits.push(ReplayedCommit::new(commit.summary, swap));
            }
        }
        let dag = orderer.dag();
        let lack = |vertex: &Certificate| Some((vertex.id(), dag.missing_links(vertex).next()?));
        Ok(Replay { commits, stranded: dag.waiting().filter_map(lack).collect() })
    }

    fn checked_vertices(&self, stakes: &Stakes) -> Result<Vec<Certificate>, TraceError> {
        let (mut places, mut digests) = (BTreeSet::new(), BTreeSet::new());
        let check = |vertex: &TraceVertex| {
            let vertex = vertex.unsigned(stakes)?;
            let (new_place, new_content) =
                (places.insert(vertex.id()), digests.insert(vertex.digest()));
            if new_content && !new_place {
                Err(TraceError::Repeated(vertex.id()))
            } else {
                Ok(vertex)
            }
        };
        self.vertices.iter().map(check).collect()
    }
}
