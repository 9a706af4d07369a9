//! A node's state at a glance, and why it is stuck if it is.

use std::fmt;
use std::sync::Arc;

use hammerhead_net::Route;
use hammerhead_protocol::{
    CommitDigest, CommitIndex, CommitteeDigest, Epoch, Identity, Round, Stake, StateDigest,
    ValidatorId,
};

/// Whether a node is fit to serve clients, and if not, the most likely reason.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// It is level with its peers, and a transaction that is sent to it will execute.
    Healthy,
    /// It has not yet applied a commit that shows it to be level.
    Starting,
    /// Too few validators are connected, counting this one.
    #[non_exhaustive]
    NoQuorum {
        /// How many are.
        reachable: usize,
        /// How many there are.
        validators: usize,
        /// The stake of those that are.
        stake: Stake,
        /// The stake of a quorum.
        needed: Stake,
        /// The reason for the last connection that was turned away, if one was.
        refusal: Option<String>,
    },
    /// An observer is connected to none of the nodes that it follows.
    #[non_exhaustive]
    NoUpstream {
        /// The reason for the last connection that was turned away, if one was.
        refusal: Option<String>,
    },
    /// Its DAG is at the first round, and its peers' at the second.
    CatchingUp(Round, Round),
    /// It has applied the first commit, and ordered the second.
    Executing(CommitIndex, CommitIndex),
    /// It has ordered the first commit, and the application's own database holds the second.
    ApplicationAhead(CommitIndex, CommitIndex),
    /// Its store lost something that it signed, so it is silent until the DAG passes this round.
    Fenced(Round),
    /// It is downloading the snapshot taken after this commit.
    FetchingSnapshot(CommitIndex),
    /// Its peers have pruned the commits after this one, and it cannot use a snapshot.
    Stranded(CommitIndex),
    /// It is connected, yet stuck in this round.
    Stalled(Round),
    /// After a restart it has applied the first commit again, and had reached the second before.
    Replaying(CommitIndex, CommitIndex),
    /// Commits advance, but none has lately held a vertex of this validator.
    Unheard,
    /// It is [fenced](Self::Fenced) up to this round, and the others do not get there without it.
    Deadlocked(Round),
    /// It is level, but left the committee so long ago that it takes no more transactions.
    Retired,
}

impl fmt::Display for Health {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let refused = |refusal: &Option<String>| {
            refusal.as_ref().map(|reason| format!("; last refusal: {reason}")).unwrap_or_default()
        };
        match self {
            Self::Healthy => write!(out, "commits advance"),
            Self::Starting => write!(out, "starting: no new commit yet"),
            Self::NoQuorum { reachable, validators, stake, needed, refusal } => write!(
                out,
                "{reachable} of {validators} validators reachable, stake {stake} of the {needed} needed{}",
                refused(refusal)
            ),
            Self::NoUpstream { refusal } => {
                write!(out, "none of the nodes that it follows is reachable{}", refused(refusal))
            }
            Self::CatchingUp(round, network) => {
                write!(out, "catching up: round {round} of {network}")
            }
            Self::Executing(applied, ordered) => write!(
                out,
                "commit {applied} of {ordered} applied: the application is behind, or batches are being fetched"
            ),
            Self::ApplicationAhead(ordered, application) => write!(
                out,
                "the application is at commit {application}, but the store only at {ordered}; waiting for peers to supply the rest"
            ),
            Self::Fenced(round) => write!(
                out,
                "the data folder lacks something that this validator signed, so it signs nothing until the others pass round {round}, which takes a quorum without it"
            ),
            Self::Deadlocked(round) => write!(
                out,
                "the data folder lacks something that this validator signed, and the others cannot pass round {round} without it; start any that are down, or else see the `resume` command"
            ),
            Self::Retired => write!(out, "{}", crate::RequestError::Retired),
            Self::Replaying(applied, before) => {
                write!(out, "replaying its history: commit {applied} of {before}")
            }
            Self::Unheard => write!(
                out,
                "the others go on without this validator: its headers are not being ordered, so its clients would wait"
            ),
            Self::FetchingSnapshot(commit) => {
                write!(out, "downloading the snapshot at commit {commit}")
            }
            Self::Stranded(commit) => write!(
                out,
                "peers have pruned the commits after {commit}, and this node is an archive or has no snapshot that it can use; let it `follow` an archive"
            ),
            Self::Stalled(round) => write!(
                out,
                "no commit in round {round} although peers are connected: too many are behind, slow or silent"
            ),
        }
    }
}

/// A peer that a node should be connected to, and is not.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AbsentPeer {
    /// Who it is.
    pub identity: Identity,
    /// Its place in the committee, if it has one.
    pub validator: Option<ValidatorId>,
    /// Why it is not connected, as far as this node can tell.
    pub cause: String,
}

impl fmt::Display for AbsentPeer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.validator {
            Some(validator) => write!(out, "validator {validator}: {}", self.cause),
            None => write!(out, "node {}: {}", self.identity, self.cause),
        }
    }
}

/// Where a node stands.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Its place in the committee. An observer has none.
    pub validator: Option<ValidatorId>,
    /// The current committee's term.
    pub epoch: Epoch,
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
    /// The peers that it should be connected to and is not, each with the cause.
    pub absent: Arc<[AbsentPeer]>,
    /// How it reaches each validator, by number. This is renewed a few times a second.
    pub routes: Arc<[Route]>,
    /// How often it has seen two headers for one round and author, since it started.
    pub equivocations: u64,
    /// How many messages it has dropped as bad, since it started.
    pub bad_messages: u64,
    /// Whether it is fit to serve clients.
    pub health: Health,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_a_row_for_each_diagnosis_and_quotes_nothing_else() {
        let (round, early, late) = (Round(50), CommitIndex(7), CommitIndex(900));
        let (stake, needed) = (Stake(2), Stake(3));
        let said = [
            Health::Healthy,
            Health::Starting,
            Health::NoQuorum { reachable: 2, validators: 4, stake, needed, refusal: None },
            Health::NoUpstream { refusal: None },
            Health::CatchingUp(round, round),
            Health::Executing(early, late),
            Health::ApplicationAhead(early, late),
            Health::Fenced(round),
            Health::FetchingSnapshot(late),
            Health::Stranded(early),
            Health::Stalled(round),
            Health::Replaying(early, late),
            Health::Unheard,
            Health::Deadlocked(round),
            Health::Retired,
        ]
        .map(|health| health.to_string());
        let manual = include_str!("../../../docs/operating.md").lines();
        let table = manual.skip_while(|line| !line.starts_with("| it says |"));
        let cells = table.map_while(|row| row.split('|').nth(1));
        let quoted = Vec::from_iter(cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)));
        for words in &quoted {
            assert!(said.iter().any(|each| each.contains(words)), "no node says {words:?}");
        }
        for each in &said {
            assert!(quoted.iter().any(|words| each.contains(words)), "no row for {each:?}");
        }
    }
}
