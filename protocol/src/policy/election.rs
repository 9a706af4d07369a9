//! Runs the policy that the committee names.

use std::sync::Arc;

use bytes::Bytes;

use super::carousel::Carousel;
use super::hammerhead::HammerHead;
use super::shoal::Shoal;
use super::sticky::Sticky;
use super::strikes::Strikes;
use super::top_k::TopK;
use super::{Policy, PolicyContext, PolicyError};
use crate::codec::{self, DecodeError};
use crate::{Commit, Committee, Position, Round, Schedule, Swap, text};

/// Rounds from the first candidate to where the base table takes over from a [`Policy`].
const FALLBACK_ROUNDS: u64 = 6;

/// A policy with full control of the schedule, which only those proved live may have.
pub(super) trait Rule: Send {
    fn on_commit(&mut self, commit: &Commit, context: &PolicyContext) -> Option<Swap>;

    /// Changes a schedule that holds the base table into this rule's.
    fn shape(&self, schedule: &mut Schedule, context: &PolicyContext);

    fn save(&self) -> Bytes;

    fn restore(&mut self, saved: &[u8]) -> Result<(), DecodeError>;
}

/// The base table, always: Bullshark.
struct RoundRobin;

impl Rule for RoundRobin {
    fn on_commit(&mut self, _: &Commit, _: &PolicyContext) -> Option<Swap> {
        None
    }

    fn shape(&self, _: &mut Schedule, _: &PolicyContext) {}

    fn save(&self) -> Bytes {
        Bytes::new()
    }

    fn restore(&mut self, _: &[u8]) -> Result<(), DecodeError> {
        Ok(())
    }
}

/// Lets a [`Policy`] name the next few leaders, and leaves the rest to the base table.
struct WithFallback<P>(P);

impl<P: Policy> Rule for WithFallback<P> {
    fn on_commit(&mut self, commit: &Commit, context: &PolicyContext) -> Option<Swap> {
        self.0.on_commit(commit, context);
        None
    }

    fn shape(&self, schedule: &mut Schedule, context: &PolicyContext) {
        let leader = |round: Round| match self.0.leader(round, context) {
            leader if context.stakes.everyone().contains(leader) => leader,
            _ => context.base.leader(round),
        };
        let fallback = schedule.last + context.parameters.step() + FALLBACK_ROUNDS;
        schedule.upcoming = (schedule.last + 1).through(fallback - 1).map(leader).collect();
        schedule.scores = self.0.scores();
        schedule.demoted = self.0.demoted();
    }

    fn save(&self) -> Bytes {
        codec::encode(&self.0)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), DecodeError> {
        codec::decode(saved).map(|policy| self.0 = policy)
    }
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct HammerHeadOptions {
    #[serde(default)]
    strikes: bool,
}

type StartRule = fn(&PolicyContext) -> Result<Box<dyn Rule>, PolicyError>;

/// The policies that a node can run. The default holds the built-in ones.
#[derive(Debug, Clone)]
pub struct Policies(Vec<(&'static str, StartRule)>);

impl Default for Policies {
    fn default() -> Self {
        let round_robin: StartRule = |context| {
            context.refuse_options()?;
            Ok(Box::new(RoundRobin))
        };
        let hammerhead: StartRule = |context| {
            let HammerHeadOptions { strikes } = context.options()?;
            Ok(if strikes {
                Box::new(Strikes::new(context))
            } else {
                Box::new(HammerHead::new(context))
            })
        };
        Self(vec![("round-robin", round_robin), ("hammerhead", hammerhead)])
            .with::<Shoal>()
            .with::<Carousel>()
            .with::<Sticky>()
            .with::<TopK>()
    }
}

impl Policies {
    /// Adds `P`, in place of any policy of the same name.
    pub fn with<P: Policy>(mut self) -> Self {
        self.0.retain(|(name, _)| *name != P::NAME);
        self.0.push((P::NAME, |context| Ok(Box::new(WithFallback(P::new(context)?)))));
        self
    }

    /// The policies' names.
    pub fn names(&self) -> Vec<&'static str> {
        self.0.iter().map(|(name, _)| *name).collect()
    }

    /// Checks that there is a policy called `name`.
    pub fn check(&self, name: &str) -> Result<(), PolicyError> {
        self.find(name).map(drop)
    }

    /// Checks that the policy of `committee` accepts its options. A policy that is not among these
    /// passes: only a build that has it can tell.
    pub fn check_options(&self, committee: &Committee) -> Result<(), PolicyError> {
        let Ok(start) = self.find(&committee.parameters().policy) else { return Ok(()) };
        start(&PolicyContext::new(committee)).map(drop)
    }

    fn find(&self, name: &str) -> Result<StartRule, PolicyError> {
        let found = self.0.iter().find(|(known, _)| *known == name);
        found
            .map(|(_, start)| *start)
            .ok_or_else(|| PolicyError(text::unknown_name("policy", name, &self.names())))
    }
}

/// A policy at work: it takes each commit in turn and gives the schedule that follows.
pub struct Election {
    context: PolicyContext,
    rule: Box<dyn Rule>,
    schedule: Arc<Schedule>,
}

impl Election {
    /// Starts the policy that the context's parameters name, at `position`, from `saved` state if
    /// it has seen a commit before.
    pub fn new(
        context: PolicyContext,
        policies: &Policies,
        position: Position,
        saved: Option<&[u8]>,
    ) -> Result<Self, PolicyError> {
        let mut rule = policies.find(&context.parameters.policy)?(&context)?;
        if let Some(saved) = saved {
            rule.restore(saved).map_err(|error| {
                PolicyError(format!("the saved state of `{}`: {error}", context.parameters.policy))
            })?;
        }
        let schedule = schedule_at(position, &*rule, &context);
        Ok(Self { context, rule, schedule })
    }

    /// The schedule that follows from the commits so far.
    pub fn schedule(&self) -> &Arc<Schedule> {
        &self.schedule
    }

    /// Takes the next commit. Under `hammerhead`, returns the swap that it brings, if any.
    pub fn on_commit(&mut self, commit: &Commit) -> Option<Swap> {
        let swap = self.rule.on_commit(commit, &self.context);
        self.schedule = schedule_at(commit.position(), &*self.rule, &self.context);
        swap
    }

    /// The policy's state, to store with the last commit.
    pub fn save(&self) -> Bytes {
        self.rule.save()
    }
}

fn schedule_at(position: Position, rule: &dyn Rule, context: &PolicyContext) -> Arc<Schedule> {
    let mut schedule = Schedule {
        commit: position.index,
        last: position.last,
        upcoming: Vec::new(),
        table: context.base.clone(),
        scores: Vec::new(),
        demoted: Vec::new(),
        swap: None,
        benched: Vec::new(),
    };
    rule.shape(&mut schedule, context);
    Arc::new(schedule)
}
