//! Leader policies: how the commits so far choose the leaders to come.

mod carousel;
mod election;
mod hammerhead;
mod reputation;
mod shoal;
mod sticky;
mod strikes;
mod top_k;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use election::{Election, Policies};

use crate::digest::Layout;
use crate::{Commit, Committee, Parameters, Round, Stakes, Table, ValidatorId, text};

/// A policy that cannot start or resume.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(pub String);

/// A leader policy of your own.
///
/// Every validator must compute the same leaders, so a policy may use its context and the commits
/// and nothing else: no clock, no float, no hash map's order, nothing seen only locally. Its value
/// is its state, which is saved with each commit.
///
/// A schedule changes only on a commit, so a policy that named only crashed leaders would halt the
/// network. To prevent that, the base table leads from round `last + step + 6` on.
pub trait Policy: Serialize + DeserializeOwned + Send + 'static {
    /// How the committee file names the policy.
    const NAME: &'static str;

    /// The state before the first commit.
    fn new(context: &PolicyContext) -> Result<Self, PolicyError>;

    /// The leader of `round`, which is above the last anchor. The base table stands in for a
    /// validator that does not exist.
    fn leader(&self, round: Round, context: &PolicyContext) -> ValidatorId;

    /// Learns from a commit.
    fn on_commit(&mut self, _commit: &Commit, _context: &PolicyContext) {}

    /// The validators in poor standing, for operators to see and clients to avoid.
    fn demoted(&self) -> Vec<ValidatorId> {
        Vec::new()
    }

    /// Each validator's points, for operators to see.
    fn scores(&self) -> Vec<u64> {
        Vec::new()
    }
}

/// What a policy knows beside the commits.
#[derive(Debug, Clone)]
pub struct PolicyContext {
    stakes: Stakes,
    parameters: Parameters,
    base: Table,
    seed: [u8; 32],
}

impl PolicyContext {
    /// The context of `committee`'s epoch.
    pub fn new(committee: &Committee) -> Self {
        let mut layout = Layout::new("policy-seed");
        let seed = layout.fixed(&committee.chain().0).number(committee.epoch().0).hash();
        let (stakes, parameters) = (committee.stakes().clone(), committee.parameters().clone());
        Self { base: Table::base(&stakes, &seed), stakes, parameters, seed }
    }

    /// The context of a trace, which states its table and draws nothing.
    pub(crate) fn with_table(stakes: Stakes, parameters: Parameters, base: Table) -> Self {
        Self { stakes, parameters, base, seed: [0; 32] }
    }

    /// The committee's stakes.
    pub fn stakes(&self) -> &Stakes {
        &self.stakes
    }

    /// The committee's parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// Slots in proportion to stake, shuffled.
    pub fn base_table(&self) -> &Table {
        &self.base
    }

    /// The `policy_options` of the committee file, as a struct of the policy's choice.
    pub fn options<T: DeserializeOwned>(&self) -> Result<T, PolicyError> {
        serde_json::to_value(&self.parameters.policy_options)
            .and_then(serde_json::from_value)
            .map_err(|error| {
                let cause = text::with_suggestion(&error.to_string());
                PolicyError(format!("`policy_options` of `{}`: {cause}", self.parameters.policy))
            })
    }

    /// Draws a leader for `round` with odds of stake times `weight`, alike on every validator.
    /// If all weights are 0, the base table decides.
    pub fn draw(&self, round: Round, weight: impl Fn(ValidatorId) -> u32) -> ValidatorId {
        let odds =
            |validator| u128::from(self.stakes.of(validator).0) * u128::from(weight(validator));
        let total: u128 = self.stakes.everyone().iter().map(odds).sum();
        let ticket =
            Layout::new("leader").fixed(&self.seed).number(round.0).draws().below(total.max(1));
        let mut running = 0;
        let winner = self.stakes.everyone().iter().find(|validator| {
            running += odds(*validator);
            running > ticket
        });
        winner.unwrap_or_else(|| self.base.leader(round))
    }

    fn refuse_options(&self) -> Result<(), PolicyError> {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct NoOptions {}
        self.options().map(|NoOptions {}| ())
    }
}
