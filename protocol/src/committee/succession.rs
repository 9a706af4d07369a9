//! One committee after another.
//!
//! A committee's digest, and the handover to it, mention its parameters only where they differ from
//! the first committee's. So a chain that changes nothing but its members signs, sends and stores
//! the same bytes as under the first release.

use serde::{Deserialize, Serialize};

use super::{Committee, CommitteeError, Member, ParameterList};
use crate::crypto::Scheme;
use crate::digest::Layout;
use crate::{
    AppVersion, CertifiedCheckpoint, ChainId, CommitteeDigest, Epoch, Parameters, ProofError, codec,
};

/// A handover must fit one frame.
const MAX_MEMBERS_BYTES: usize = 224 << 10;

/// The proof that one committee named the next.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Handover {
    /// The last checkpoint of the old committee.
    pub ending: CertifiedCheckpoint,
    /// The members of the new one.
    pub members: Vec<Member>,
    /// Its parameters, unless they are those of the chain's first committee.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parameters: Option<ParameterList>,
}

impl Handover {
    /// Puts one together without checking it, for a committee with the chain's first parameters.
    pub fn new(ending: CertifiedCheckpoint, members: Vec<Member>) -> Self {
        Self { ending, members, parameters: None }
    }

    /// Puts one together without checking it.
    pub fn to(next: &Committee, ending: CertifiedCheckpoint) -> Self {
        Self { ending, members: next.members.clone(), parameters: next.changed_parameters.clone() }
    }
}

impl Committee {
    /// For how many epochs a former member may still connect, to catch up and to pass on the
    /// transactions that it has accepted.
    pub const GRACE_EPOCHS: u64 = 4;

    /// The committee of `members` on this chain in `epoch`, with the same parameters. Nothing here
    /// shows that it ever took over.
    pub fn in_epoch(&self, epoch: Epoch, members: Vec<Member>) -> Result<Self, CommitteeError> {
        self.listed(epoch, members, self.changed_parameters.clone())
    }

    /// The committee that would follow this one with `members` and `parameters`, if such a change
    /// is allowed. Nothing here shows that it ever took over.
    pub fn successor(
        &self,
        members: Vec<Member>,
        parameters: &Parameters,
    ) -> Result<Self, CommitteeError> {
        let changed = *parameters != *self.first_parameters;
        let list = changed.then(|| ParameterList::of(parameters)).transpose()?;
        self.parameters.check_successor(parameters)?;
        self.listed(self.epoch + 1, members, list)
    }

    /// The committee of this chain in `epoch`, from the `members` and `parameters` that a
    /// [`Handover`] lists. Nothing here shows that it ever took over.
    pub fn listed(
        &self,
        epoch: Epoch,
        members: Vec<Member>,
        parameters: Option<ParameterList>,
    ) -> Result<Self, CommitteeError> {
        let bytes = codec::encode(&members).len();
        if bytes > MAX_MEMBERS_BYTES {
            return Err(CommitteeError::TooLong { bytes, limit: MAX_MEMBERS_BYTES });
        }
        let checked =
            Self::checked(members, self.listed_parameters(parameters.as_ref())?, Some(self))?;
        Ok(Self {
            chain: self.chain,
            epoch,
            first_parameters: self.first_parameters.clone(),
            changed_parameters: parameters,
            ..checked
        })
    }

    /// What the `parameters` of a [`Handover`] on this chain stand for.
    pub fn listed_parameters(
        &self,
        parameters: Option<&ParameterList>,
    ) -> Result<Parameters, CommitteeError> {
        parameters.map_or_else(|| Ok((*self.first_parameters).clone()), ParameterList::read)
    }

    /// Its parameters as the handover to it lists them: none if they are the first committee's.
    pub fn changed_parameters(&self) -> Option<&ParameterList> {
        self.changed_parameters.as_ref()
    }

    /// Whether a node of the first release could not follow this committee: that release knows
    /// neither later rules, nor versions of the application, nor any change of parameters.
    pub fn excludes_first_release(&self) -> bool {
        self.rules().excludes_first_release()
            || self.parameters.app_version != AppVersion::FIRST
            || self.changed_parameters.is_some()
    }

    /// Covers the chain, the epoch, the parameters and all that is said about the members.
    pub fn digest(&self) -> CommitteeDigest {
        digest(self.chain, self.epoch, &self.members, self.changed_parameters.as_ref())
    }

    /// The next committee, if `handover` proves that this one named it.
    pub fn after(&self, handover: &Handover, scheme: &dyn Scheme) -> Result<Self, ProofError> {
        let (Handover { ending, members, parameters }, epoch) = (handover, self.epoch + 1);
        ending.verify(self, scheme)?;
        if ending.checkpoint.next != Some(digest(self.chain, epoch, members, parameters.as_ref())) {
            return Err(ProofError::Members(epoch));
        }
        let next = self
            .listed(epoch, members.clone(), parameters.clone())
            .and_then(|next| self.parameters.check_successor(&next.parameters).map(|()| next));
        next.map_err(|error| match error {
            CommitteeError::Member { .. }
            | CommitteeError::Stakes(_)
            | CommitteeError::TooLong { .. } => ProofError::Members(epoch),
            // A quorum has signed these parameters, so a later build must allow them.
            unknown => ProofError::Outdated(epoch, unknown.to_string()),
        })
    }
}

impl Parameters {
    /// Checks that `next` is in range, and may follow these in a later epoch.
    ///
    /// Some may only rise. A lower size limit would strand what was accepted under the higher one,
    /// and an earlier protocol or application does not know the state that a later one has left.
    pub fn check_successor(&self, next: &Self) -> Result<(), CommitteeError> {
        next.check()?;
        let rising = |parameters: &Self| {
            [
                ("protocol", u64::from(parameters.protocol.0)),
                ("app_version", u64::from(parameters.app_version.0)),
                ("max_transaction_bytes", parameters.max_transaction_bytes as u64),
                ("max_header_bytes", parameters.max_header_bytes as u64),
            ]
        };
        let mut pairs = rising(self).into_iter().zip(rising(next));
        match pairs.find(|((_, from), (_, to))| to < from) {
            Some(((name, from), (_, to))) => Err(CommitteeError::Lowered { name, from, to }),
            None => Ok(()),
        }
    }
}

/// Nodes learn each other's addresses from a handover, so those are covered too.
pub(super) fn digest(
    chain: ChainId,
    epoch: Epoch,
    members: &[Member],
    parameters: Option<&ParameterList>,
) -> CommitteeDigest {
    let mut layout = Layout::new("members");
    layout.fixed(&chain.0).number(epoch.0).count(members.len());
    for Member { name, stake, public_key, proof_of_possession, identity, addresses, api } in members
    {
        layout.text(name).number(stake.0).fixed(&public_key.0).fixed(&proof_of_possession.0);
        layout.fixed(&identity.0).count(addresses.len()).number(api.is_some());
        addresses.iter().chain(api).fold(&mut layout, |layout, text| layout.text(text));
    }
    if let Some(parameters) = parameters {
        parameters.lay_out(layout.text("parameters"));
    }
    CommitteeDigest(layout.hash())
}
