//! What an operator signs to have a validator endorse the next committee.

use serde::{Deserialize, Serialize};

use super::succession::digest;
use super::{Committee, Member, ParameterList};
use crate::crypto::{Claim, Scheme, SignError, SignRequest, Signature, Signer, Statement};
use crate::digest::Layout;
use crate::{ChainId, Epoch, Timestamp, ValidatorId};

/// What a [`StagingOrder`] asks of its validator.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum OrderPurpose {
    /// To endorse the committee.
    #[default]
    Endorse,
    /// Only to let its members connect, and to say whether it could take over.
    Review,
}

impl OrderPurpose {
    fn is_endorse(&self) -> bool {
        *self == Self::Endorse
    }
}

/// An operator's order to a validator to endorse a committee, signed with that validator's key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StagingOrder {
    /// The members to endorse.
    pub members: Vec<Member>,
    /// When it was given, so that it cannot be replayed.
    pub time: Timestamp,
    /// Covers the chain and all the other fields.
    pub signature: Signature,
    /// The parameters to endorse. Without any, those in force stay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parameters: Option<ParameterList>,
    /// Whether to endorse them, or only to review them.
    #[serde(default, skip_serializing_if = "OrderPurpose::is_endorse")]
    pub purpose: OrderPurpose,
}

impl StagingOrder {
    /// The order to endorse `members` on `chain`, under the parameters in force.
    pub fn sign(
        chain: ChainId,
        members: Vec<Member>,
        time: Timestamp,
        signer: &dyn Signer,
    ) -> Result<Self, SignError> {
        Self::sign_for(OrderPurpose::Endorse, chain, members, None, time, signer)
    }

    /// An order about the committee of `members` and `parameters` on `chain`.
    pub fn sign_for(
        purpose: OrderPurpose,
        chain: ChainId,
        members: Vec<Member>,
        parameters: Option<ParameterList>,
        time: Timestamp,
        signer: &dyn Signer,
    ) -> Result<Self, SignError> {
        let signature = signer.sign_request(&SignRequest::StagingOrder {
            chain,
            purpose,
            members: members.clone(),
            parameters: parameters.clone(),
            time,
        })?;
        Ok(Self { members, time, signature, parameters, purpose })
    }

    /// Whether `validator` of `committee` signed it.
    pub fn is_by(
        &self,
        validator: ValidatorId,
        committee: &Committee,
        scheme: &dyn Scheme,
    ) -> bool {
        let Self { members, time, parameters, purpose, .. } = self;
        let statement =
            Self::statement(*purpose, committee.chain, members, parameters.as_ref(), *time);
        let claim = Claim { statement, signers: validator.into(), signature: self.signature };
        scheme.verify(committee, &[claim])
    }

    pub(crate) fn statement(
        purpose: OrderPurpose,
        chain: ChainId,
        members: &[Member],
        parameters: Option<&ParameterList>,
        time: Timestamp,
    ) -> Statement {
        let mut layout = Layout::new(match purpose {
            OrderPurpose::Endorse => "staging",
            OrderPurpose::Review => "review",
        });
        let committee = digest(chain, Epoch(0), members, parameters);
        Statement(layout.fixed(&committee.0).number(time.0).hash())
    }
}
