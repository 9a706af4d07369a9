//! The committee: who validates, with what stake, under which parameters.

mod file;
mod order;
mod parameter_list;
mod succession;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::order::{OrderPurpose, StagingOrder};
pub use self::parameter_list::ParameterList;
pub use self::succession::Handover;
use crate::crypto::{KeyPoint, PublicKey, SecretKey, Signature, Signer, check_possession};
use crate::digest::Layout;
use crate::{
    ChainId, Epoch, Identity, ParameterError, Parameters, Rules, Stake, StakeError, Stakes,
    UnknownProtocol, ValidatorId,
};

/// What a validator makes public about itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Member {
    /// A name for people to read.
    #[serde(default)]
    pub name: String,
    /// Its voting power.
    pub stake: Stake,
    /// The key that it votes with.
    pub public_key: PublicKey,
    /// Shows that it holds the secret of `public_key`.
    pub proof_of_possession: Signature,
    /// The key that it proves itself with on a connection.
    pub identity: Identity,
    /// Where peers reach it, such as `/dns/a.example.org/tcp/7000`.
    #[serde(default)]
    pub addresses: Vec<String>,
    /// Where clients reach its HTTP API, if it offers one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub api: Option<String>,
}

impl Member {
    /// A member with no addresses yet.
    pub fn new(name: impl Into<String>, stake: Stake, key: &SecretKey, identity: Identity) -> Self {
        Self::from_public_key(name, stake, key.public_key(), key.proof_of_possession(), identity)
    }

    /// The same for a key that is held elsewhere. The proof is checked when a [`Committee`] is
    /// formed.
    pub fn from_public_key(
        name: impl Into<String>,
        stake: Stake,
        public_key: PublicKey,
        proof_of_possession: Signature,
        identity: Identity,
    ) -> Self {
        Self {
            name: name.into(),
            stake,
            public_key,
            proof_of_possession,
            identity,
            addresses: Vec::new(),
            api: None,
        }
    }
}

/// Members and parameters that cannot form a committee.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CommitteeError {
    /// One member is at fault.
    #[error("member {validator} ({name:?}): {cause}")]
    Member {
        /// Its place in the list.
        validator: ValidatorId,
        /// Its name.
        name: String,
        /// What is wrong with it.
        cause: String,
    },
    /// There are too few or too many members.
    #[error(transparent)]
    Stakes(StakeError),
    /// A parameter is out of range.
    #[error(transparent)]
    Parameter(#[from] ParameterError),
    /// The names and addresses are too long to be handed over.
    #[error("the members take {bytes} bytes, above the limit of {limit}; shorten their text")]
    TooLong {
        /// The size of the list.
        bytes: usize,
        /// The largest allowed.
        limit: usize,
    },
    /// The parameters name a protocol that this build lacks.
    #[error(transparent)]
    Protocol(#[from] UnknownProtocol),
    /// A parameter has a name or a type that this build does not know.
    #[error("this build cannot read the parameters: {0}")]
    UnknownParameter(String),
    /// The policy's options are too long, or too deeply nested, to be handed over.
    #[error("the policy's name and options are too large to be handed over")]
    OptionsTooLarge,
    /// A parameter that may only rise would fall.
    #[error("`{name}` cannot fall from {from} to {to}")]
    #[non_exhaustive]
    Lowered {
        /// Its key.
        name: &'static str,
        /// Its value now.
        from: u64,
        /// The value that was asked for.
        to: u64,
    },
}

/// The validators of one epoch. Having one means that every key and parameter has been checked.
#[derive(Debug, Clone)]
pub struct Committee {
    chain: ChainId,
    epoch: Epoch,
    parameters: Parameters,
    /// Those of the chain's first committee.
    first_parameters: Arc<Parameters>,
    /// `parameters` as they were signed, if they differ from the first.
    changed_parameters: Option<ParameterList>,
    members: Vec<Member>,
    stakes: Stakes,
    keys: Vec<KeyPoint>,
    by_identity: BTreeMap<Identity, ValidatorId>,
}

impl Committee {
    /// The first committee of a new chain.
    pub fn new(members: Vec<Member>, parameters: Parameters) -> Result<Self, CommitteeError> {
        Self::checked(members, parameters, None)
    }

    /// Proofs of possession that the `earlier` committee lists are not checked again.
    fn checked(
        members: Vec<Member>,
        parameters: Parameters,
        earlier: Option<&Self>,
    ) -> Result<Self, CommitteeError> {
        parameters.check()?;
        let blame = |validator: ValidatorId, cause: String| CommitteeError::Member {
            validator,
            name: members[validator.index()].name.clone(),
            cause,
        };
        let stakes =
            Stakes::new(members.iter().map(|member| member.stake)).map_err(
                |error| match error {
                    StakeError::Zero(id) | StakeError::Overflow(id) => blame(id, error.to_string()),
                    StakeError::Count(_) => CommitteeError::Stakes(error),
                },
            )?;

        let mut keys = Vec::with_capacity(members.len());
        let (mut by_key, mut by_identity) = (BTreeMap::new(), BTreeMap::new());
        for (id, member) in stakes.everyone().iter().zip(&members) {
            let known = earlier.and_then(|earlier| earlier.proved_key(member));
            let key = known.map_or_else(
                || check_possession(&member.public_key, &member.proof_of_possession),
                Ok,
            );
            keys.push(key.map_err(|cause| blame(id, cause.into()))?);
            if let Some(other) = by_key.insert(member.public_key, id) {
                return Err(blame(id, format!("its `public_key` is also member {other}'s")));
            }
            if let Some(other) = by_identity.insert(member.identity, id) {
                return Err(blame(id, format!("its `identity` is also member {other}'s")));
            }
        }
        let chain = ChainId(fingerprint(&members, &parameters));
        Ok(Self {
            chain,
            epoch: Epoch(0),
            first_parameters: Arc::new(parameters.clone()),
            changed_parameters: None,
            parameters,
            members,
            stakes,
            keys,
            by_identity,
        })
    }

    /// The chain that this committee runs.
    pub fn chain(&self) -> ChainId {
        self.chain
    }

    /// The epoch that this committee runs.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The parameters that all members share.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The rules that hold in this committee's epoch.
    pub fn rules(&self) -> Rules {
        self.parameters.rules()
    }

    /// The members' stakes and the thresholds that follow from them.
    pub fn stakes(&self) -> &Stakes {
        &self.stakes
    }

    /// The members, in the order that numbers them.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The member numbered `validator`.
    pub fn member(&self, validator: ValidatorId) -> Option<&Member> {
        self.members.get(validator.index())
    }

    /// The member that connects as `identity`.
    pub fn validator(&self, identity: &Identity) -> Option<ValidatorId> {
        self.by_identity.get(identity).copied()
    }

    fn proved_key(&self, member: &Member) -> Option<KeyPoint> {
        let known = self.validator(&member.identity)?.index();
        let proof = |member: &Member| (member.public_key, member.proof_of_possession);
        (proof(&self.members[known]) == proof(member)).then(|| self.keys[known].clone())
    }

    pub(crate) fn key_point(&self, validator: ValidatorId) -> Option<&KeyPoint> {
        self.keys.get(validator.index())
    }
}

/// Covers all that changes the order. Names and addresses may change freely.
fn fingerprint(members: &[Member], parameters: &Parameters) -> [u8; 32] {
    let mut layout = Layout::new("committee");
    layout.count(members.len());
    for member in members {
        layout.fixed(&member.public_key.0).fixed(&member.identity.0).number(member.stake.0);
    }
    parameters.lay_out(&mut layout);
    layout.hash()
}
