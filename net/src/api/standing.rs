//! Where a node and its committee stand.

use hammerhead_protocol::{
    AppVersion, ChainId, CommitDigest, CommitIndex, CommitteeDigest, Epoch, Identity,
    ParameterList, Position, ProtocolVersion, Round, Schedule, StateDigest, ValidatorId, VertexId,
};
use serde::{Deserialize, Serialize};

use super::{PeerVersions, Review};
use crate::Route;

/// How many of the next leaders are named.
const NEXT_LEADERS: u64 = 16;

/// A node at a glance.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its place in the committee. An observer has none.
    pub validator: Option<ValidatorId>,
    /// The network that it belongs to.
    pub chain: ChainId,
    /// The current committee's term.
    pub epoch: Epoch,
    /// The size of the committee.
    pub validators: usize,
    /// The highest round in its DAG.
    pub round: Round,
    /// The last commit that it has ordered.
    pub ordered_index: CommitIndex,
    /// The last commit that it has applied.
    pub commit_index: CommitIndex,
    /// That commit's digest.
    pub commit_digest: CommitDigest,
    /// The application's digest after that commit, if it gives one.
    pub state_digest: Option<StateDigest>,
    /// The oldest commit that it keeps.
    pub oldest_index: CommitIndex,
    /// The commit of the newest checkpoint that it has seen certified, since it started.
    pub certified_index: CommitIndex,
    /// The next committee, if it endorses one.
    pub staged: Option<CommitteeDigest>,
    /// How many nodes it is connected to.
    pub peers: usize,
    /// The peers that it should be connected to and is not.
    #[serde(default)]
    pub absent: Vec<AbsentPeer>,
    /// How it reaches each validator, by number.
    #[serde(default)]
    pub routes: Vec<Route>,
    /// What other libp2p software calls it.
    #[serde(default)]
    pub peer_id: Option<String>,
    /// How often it has seen two headers for one round and author, since it started.
    pub equivocations: u64,
    /// How many messages it has dropped as bad, since it started.
    pub bad_messages: u64,
    /// Whether it is level with its peers, and a transaction that is sent to it will execute.
    pub healthy: bool,
    /// The same in words, with the most likely reason if it is not so.
    pub health: String,
    /// The protocol of the current epoch.
    #[serde(default)]
    pub protocol: ProtocolVersion,
    /// The version of the application's logic in the current epoch.
    #[serde(default)]
    pub app_version: AppVersion,
    /// All parameters of the current epoch. A node of the first release does not tell them.
    #[serde(default)]
    pub parameters: Option<ParameterList>,
    /// What each connected peer speaks.
    #[serde(default)]
    pub peer_versions: Vec<PeerVersions>,
}

impl Status {
    /// A node of `chain` that has done nothing yet.
    pub fn new(chain: ChainId) -> Self {
        Self {
            validator: None,
            chain,
            epoch: Epoch(0),
            validators: 0,
            round: Round(0),
            ordered_index: Position::START.index,
            commit_index: Position::START.index,
            commit_digest: Position::START.digest,
            state_digest: None,
            oldest_index: CommitIndex(1),
            certified_index: CommitIndex(0),
            staged: None,
            peers: 0,
            absent: Vec::new(),
            routes: Vec::new(),
            peer_id: None,
            equivocations: 0,
            bad_messages: 0,
            healthy: false,
            health: String::new(),
            protocol: ProtocolVersion::V1,
            app_version: AppVersion::FIRST,
            parameters: None,
            peer_versions: Vec::new(),
        }
    }
}

/// A peer that a node should be connected to, and is not.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AbsentPeer {
    /// Who it is.
    pub identity: Identity,
    /// Its place in the committee, if it has one.
    pub validator: Option<ValidatorId>,
    /// Why it is not connected, as far as the node can tell.
    pub cause: String,
}

impl AbsentPeer {
    /// `identity` is down because of `cause`.
    pub fn new(identity: Identity, validator: Option<ValidatorId>, cause: String) -> Self {
        Self { identity, validator, cause }
    }
}

/// What a validator endorses after a staging order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Staged {
    /// The epoch that it is in.
    pub epoch: Epoch,
    /// The next committee. There is none if the order listed the current one.
    pub next: Option<CommitteeDigest>,
    /// The answer to an order that asked only for a review, and so left `next` as it was.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub review: Option<Review>,
}

impl Staged {
    /// `next` is endorsed in `epoch`.
    pub fn new(epoch: Epoch, next: Option<CommitteeDigest>) -> Self {
        Self { epoch, next, review: None }
    }
}

/// A leader schedule, explained.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standings {
    /// The node that answered. An observer has no place in the committee.
    pub validator: Option<ValidatorId>,
    /// The name of the leader policy.
    pub policy: String,
    /// The table, the scores, and who is demoted or benched.
    #[serde(flatten)]
    pub schedule: Schedule,
    /// Why each one is demoted.
    pub demotions: Vec<Demotion>,
    /// The next rounds with their leaders, unless a commit changes the schedule first.
    pub next_leaders: Vec<VertexId>,
}

/// A validator in poor standing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Demotion {
    /// Who it is.
    pub validator: ValidatorId,
    /// Why, for people to read.
    pub reason: String,
}

impl Standings {
    /// Explains the `schedule` that `policy` gave. Anchors are `step` rounds apart.
    pub fn new(
        validator: Option<ValidatorId>,
        policy: &str,
        step: u64,
        schedule: Schedule,
    ) -> Self {
        let demotion =
            |&validator| Demotion { validator, reason: reason(validator, policy, &schedule) };
        let rounds = (1..=NEXT_LEADERS).map(|ahead| schedule.last + ahead * step);
        Self {
            validator,
            policy: policy.to_owned(),
            demotions: schedule.demoted.iter().map(demotion).collect(),
            next_leaders: rounds.map(|round| schedule.anchor(round)).collect(),
            schedule,
        }
    }
}

fn reason(validator: ValidatorId, policy: &str, schedule: &Schedule) -> String {
    if let Some(benching) = schedule.benched.iter().find(|each| each.validator == validator) {
        return benching.to_string();
    }
    if schedule.swap.iter().flat_map(|swap| &swap.benched).flatten().any(|id| *id == validator) {
        return "its time on the bench is over, and it may lead again once this window ends".into();
    }
    let scores = schedule.swap.as_ref().map(|swap| &swap.scores[..]).unwrap_or_default();
    match (scores.get(validator.index()), scores.iter().max()) {
        (Some(score), Some(best)) if score < best => {
            format!("it scored {score} in the last window, and the best scored {best}")
        }
        (Some(score), _) => {
            format!("it scored {score} in the last window, as did the best, and lost the tie")
        }
        _ => format!("the policy `{policy}` passes it over as a leader"),
    }
}
