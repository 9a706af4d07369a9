//! The settings that a user has taken out of `explore`'s hands.
//!
//! A pin is a function that changes a scenario, so it can set whatever the builder can. It runs
//! after the settings are drawn and before the faults are, which must suit the pinned committee.

use std::sync::Arc;

use hammerhead_protocol::Parameters;

use crate::Scenario;

pub(crate) type Pin = Arc<dyn Fn(Scenario) -> Scenario + Send + Sync>;

impl Scenario {
    /// Has [`explore`](Self::explore) keep whatever `set` sets, in every seed and while it shrinks
    /// a failure. It draws all else as usual. A pinned committee never changes, except as `set`
    /// says. Other ways of running the scenario take no notice of this.
    ///
    /// ```
    /// use hammerhead_testkit::{Network, Scenario};
    ///
    /// let ours = Scenario::default().pin(|drawn| drawn.stakes([3, 2, 2, 2]).network(Network::aws()));
    /// assert!(ours.drawn(7).to_toml().contains("stakes = [3, 2, 2, 2]"));
    /// ```
    pub fn pin(mut self, set: impl Fn(Self) -> Self + Send + Sync + 'static) -> Self {
        self.hooks.pins.push(Arc::new(set));
        self
    }

    pub(super) fn with_pins_applied(self) -> Self {
        self.hooks.pins.clone().iter().fold(self, |scenario, pin| pin(scenario))
    }

    /// The parameters that were `drawn` to follow `before`, but for what the pins set.
    pub(super) fn pinned_parameters(&self, before: &Parameters, drawn: Parameters) -> Parameters {
        let with = |parameters| Self { parameters, ..self.clone() };
        Pinned::of(self).apply(&with(before.clone()), with(drawn)).parameters
    }

    /// Whether the pins would leave every setting as it is. Faults and changes of committee do not
    /// count: a failure is clearer without those that it does not need.
    pub(super) fn honours_pins(&self) -> bool {
        let settings = |scenario: Self| {
            Self { faults: Vec::new(), changes: Vec::new(), seed: None, ..scenario }.to_toml()
        };
        self.hooks.pins.is_empty()
            || settings(self.clone().with_pins_applied()) == settings(self.clone())
    }
}

/// What must be known about the pins before anything is drawn.
pub(super) struct Pinned {
    /// The user's scenario with its pins applied.
    pub(super) given: Scenario,
    pub(super) committee: bool,
    policy: bool,
}

impl Pinned {
    /// Finds out what the pins set, by applying them to a scenario in which it is blank.
    pub(super) fn of(base: &Scenario) -> Self {
        let mut blank = base.clone().stakes([]).load_to([]);
        blank.changes.clear();
        blank.parameters.policy.clear();
        blank.parameters.policy_options.clear();
        let set = blank.with_pins_applied();
        // All but the first refer to nodes, so they only make sense in the user's own committee.
        let committee = !set.stakes.is_empty()
            || set.topology.listed_links().is_some()
            || set.topology.listed_relays().is_some()
            || !set.is_plain_mesh() && !set.faults.is_empty()
            || !set.changes.is_empty()
            || !set.load_to.is_empty()
            || set.crashed > 0;
        let policy = !set.parameters.policy.is_empty() || !set.parameters.policy_options.is_empty();
        Self { given: base.clone().with_pins_applied(), committee, policy }
    }

    /// Overrides the settings that were `drawn` from `base`.
    pub(super) fn apply(&self, base: &Scenario, mut drawn: Scenario) -> Scenario {
        if self.policy {
            // The options that were drawn belong to the policy that was drawn.
            drawn.parameters.policy.clone_from(&base.parameters.policy);
            drawn.parameters.policy_options.clone_from(&base.parameters.policy_options);
        }
        Scenario { seed: drawn.seed, ..drawn.with_pins_applied() }
    }
}
