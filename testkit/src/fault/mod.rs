//! Faults: what goes wrong, with whom, and when.
//!
//! No production actor knows of them. A fault is an actor on one of a node's edges, or a change to
//! its environment: its clock, its transport, or its being up at all.

mod cunning;
mod custom;
mod equivocate;
mod file;
mod flood;
mod install;
mod links;
mod rewrite;
mod shun;
mod twin;
mod valve;
mod wires;

use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::actix::{Actor, Context, Handler};
use hammerhead_actors::{Edge, NodeContext, Outlet};
use hammerhead_protocol::{CommitIndex, Round, ValidatorId, ValidatorSet};

pub(crate) use self::cunning::Cunning;
pub(crate) use self::custom::Custom;
use self::custom::Install;
pub use self::custom::{FaultActor, FaultContext};
pub(crate) use self::file::FaultEntry;
pub(crate) use self::install::{Armed, SkewedClock};
#[cfg(feature = "loopback")]
pub(crate) use self::links::Delay;
pub(crate) use self::twin::split;
pub(crate) use self::valve::Switch;
pub(crate) use self::wires::tamper;
use crate::scenario::MAX_TIME;

const DEFAULT_FLOOD_PER_SECOND: u32 = 25_000;
const MAX_FLOOD_PER_SECOND: u32 = 1_000_000;

#[derive(Clone)]
pub(crate) enum Kind {
    Crash,
    PowerLoss,
    Slow(Duration),
    Loss(f64),
    Partition,
    Cut,
    DropRelayed,
    CorruptRelayed,
    ClockSkew { millis: i64 },
    Equivocate,
    WithholdVotes,
    WithholdBatches,
    ShunLeader,
    BadSignatures,
    BadVotes,
    Flood { per_second: u32 },
    Twin { every: Option<Duration> },
    Custom(Custom),
    Cunning(Cunning),
}

/// When a fault starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trigger {
    Time(Duration),
    Round(Round),
    Commit(CommitIndex),
    Swap(u64),
    Step(u64),
}

/// Something that goes wrong with some validators. It starts with the run and lasts to its end,
/// unless told otherwise.
#[derive(Clone)]
#[must_use]
pub struct Fault {
    pub(crate) kind: Kind,
    pub(crate) validators: Vec<ValidatorId>,
    pub(crate) start: Trigger,
    pub(crate) until: Option<Duration>,
    pub(crate) lasts: Option<Duration>,
}

macro_rules! plain_faults {
    ($($(#[$doc:meta])* $name:ident => $kind:expr;)*) => {$(
        $(#[$doc])*
        pub fn $name(validators: impl IntoIterator<Item = u16>) -> Self {
            Self::new($kind, validators)
        }
    )*};
}

impl Fault {
    pub(crate) fn new(kind: Kind, validators: impl IntoIterator<Item = u16>) -> Self {
        let validators = validators.into_iter().map(ValidatorId).collect();
        Self { kind, validators, start: Trigger::Time(Duration::ZERO), until: None, lasts: None }
    }

    plain_faults! {
        /// They stop dead, and restart from their disks when the fault ends.
        crash => Kind::Crash;
        /// A crash that also loses every write that was not synced. Only simulated.
        power_loss => Kind::PowerLoss;
        /// They reach only each other.
        partition => Kind::Partition;
        /// The links among them pass nothing, so they have to reach each other through others.
        cut => Kind::Cut;
        /// They pass on nothing for others.
        drop_relayed => Kind::DropRelayed;
        /// They alter all that they pass on for others.
        corrupt_relayed => Kind::CorruptRelayed;
        /// They send different headers to different peers, and vote for anything.
        equivocate => Kind::Equivocate;
        /// They sign nobody's headers.
        withhold_votes => Kind::WithholdVotes;
        /// They give their batches to as few peers as will certify them, and answer no fetch.
        withhold_batches => Kind::WithholdBatches;
        /// They never link to a leader.
        shun_leader => Kind::ShunLeader;
        /// They send invalid votes and certificates.
        bad_signatures => Kind::BadSignatures;
        /// They give each author a sound vote, and everyone a bad one, along with votes for headers
        /// that do not exist.
        bad_votes => Kind::BadVotes;
        /// They send each peer far-future rounds, repeats, undecodable bytes and fetches, faster
        /// than it takes them.
        flood => Kind::Flood { per_second: DEFAULT_FLOOD_PER_SECOND };
        /// Each runs twice with one key, and each copy reaches half of the others.
        twin => Kind::Twin { every: None };
    }

    /// Twins whose halves are drawn anew at this interval.
    pub fn shifting_twin(validators: impl IntoIterator<Item = u16>, every: Duration) -> Self {
        Self::new(Kind::Twin { every: Some(every) }, validators)
    }

    /// They send everything `delay` late.
    pub fn slow(validators: impl IntoIterator<Item = u16>, delay: Duration) -> Self {
        Self::new(Kind::Slow(delay), validators)
    }

    /// They lose the share `rate` of their messages, in and out.
    pub fn loss(validators: impl IntoIterator<Item = u16>, rate: f64) -> Self {
        Self::new(Kind::Loss(rate), validators)
    }

    /// Their wall clocks are off by this many milliseconds.
    pub fn clock_skew(validators: impl IntoIterator<Item = u16>, millis: i64) -> Self {
        Self::new(Kind::ClockSkew { millis }, validators)
    }

    /// Your own actor on the edge that carries `M`. While the fault is off, messages go round it.
    /// The validators still count as honest, unless you call [`byzantine`](Self::byzantine).
    /// For several edges, or to know the schedule, use [`custom`](Self::custom).
    pub fn actor<M, A>(
        validators: impl IntoIterator<Item = u16>,
        make: impl Fn(Outlet<M>, &NodeContext) -> A + Send + Sync + 'static,
    ) -> Self
    where
        M: Edge,
        A: Actor<Context = Context<A>> + Handler<M>,
    {
        let make = Arc::new(make);
        let install: Install = Arc::new(move |node, switch| {
            let make = make.clone();
            switch.intercept(node, move |next, context| make(next, context))
        });
        Self::new(Kind::Custom(Custom::unnamed(install)), validators)
    }

    /// Says that your [`actor`](Self::actor) breaks the protocol, so that no invariant is expected
    /// of its validators.
    pub fn byzantine(mut self) -> Self {
        if let Kind::Custom(custom) = &mut self.kind {
            custom.byzantine = true;
        }
        self
    }

    /// Starts this long after the start of the run.
    pub fn at(self, time: Duration) -> Self {
        Self { start: Trigger::Time(time), ..self }
    }

    /// Starts when any honest validator's DAG reaches this round.
    pub fn at_round(self, round: u64) -> Self {
        Self { start: Trigger::Round(Round(round)), ..self }
    }

    /// Starts when any honest validator makes this commit.
    pub fn at_commit(self, index: u64) -> Self {
        Self { start: Trigger::Commit(CommitIndex(index)), ..self }
    }

    /// Starts at this swap of the schedule, counted from 1.
    pub fn at_swap(self, number: u64) -> Self {
        Self { start: Trigger::Swap(number), ..self }
    }

    /// For a simulated crash or power loss of one validator: strikes just before its `number`th
    /// write or send. Try every number in a range to crash it between any two of those.
    pub fn at_step(self, number: u64) -> Self {
        Self { start: Trigger::Step(number), ..self }
    }

    /// Ends this long after the start of the run.
    pub fn until(self, time: Duration) -> Self {
        Self { until: Some(time), ..self }
    }

    /// Ends this long after it starts.
    pub fn lasts(self, length: Duration) -> Self {
        Self { lasts: Some(length), ..self }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self.kind {
            Kind::Crash => "crash",
            Kind::PowerLoss => "power-loss",
            Kind::Slow(_) => "slow",
            Kind::Loss(_) => "loss",
            Kind::Partition => "partition",
            Kind::Cut => "cut",
            Kind::DropRelayed => "drop-relayed",
            Kind::CorruptRelayed => "corrupt-relayed",
            Kind::ClockSkew { .. } => "clock-skew",
            Kind::Equivocate => "equivocate",
            Kind::WithholdVotes => "withhold-votes",
            Kind::WithholdBatches => "withhold-batches",
            Kind::ShunLeader => "shun-leader",
            Kind::BadSignatures => "bad-signatures",
            Kind::BadVotes => "bad-votes",
            Kind::Flood { .. } => "flood",
            Kind::Twin { .. } => "twin",
            Kind::Custom(_) => "custom",
            Kind::Cunning(cunning) => cunning.name(),
        }
    }

    pub(crate) fn members(&self) -> ValidatorSet {
        self.validators.iter().copied().collect()
    }

    pub(crate) fn can_be_written(&self) -> bool {
        !matches!(self.kind, Kind::Custom(Custom { name: None, .. }))
    }

    pub(crate) fn stops_nodes(&self) -> bool {
        matches!(self.kind, Kind::Crash | Kind::PowerLoss)
    }

    pub(crate) fn is_byzantine(&self) -> bool {
        match self.kind {
            Kind::Custom(Custom { byzantine, .. }) => byzantine,
            Kind::Slow(_)
            | Kind::Loss(_)
            | Kind::Partition
            | Kind::Cut
            | Kind::ClockSkew { .. } => false,
            _ => !self.stops_nodes(),
        }
    }

    /// Whether the protocol promises to bear it at a bounded cost, if it stays within `f` stake.
    pub(crate) fn is_bearable(&self) -> bool {
        matches!(
            self.kind,
            Kind::Crash
                | Kind::PowerLoss
                | Kind::Equivocate
                | Kind::WithholdVotes
                | Kind::WithholdBatches
                | Kind::ShunLeader
                | Kind::BadSignatures
                | Kind::BadVotes
                | Kind::Flood { .. }
                | Kind::Twin { .. }
                | Kind::Cunning(_)
        )
    }

    /// Whether, while it is on, nothing passes over the link between two nodes.
    pub(crate) fn separates(&self, one: ValidatorId, other: ValidatorId) -> bool {
        let [one, other] = [one, other].map(|validator| self.validators.contains(&validator));
        match self.kind {
            Kind::Partition => one != other,
            Kind::Cut => one && other,
            Kind::Loss(rate) => rate >= 1.0 && (one || other),
            _ => false,
        }
    }

    pub(crate) fn check(&self, validators: usize) -> Result<(), String> {
        if let Some(stranger) = self.validators.iter().find(|each| each.index() >= validators) {
            return Err(format!(
                "there is no validator {stranger}; they are 0 to {}",
                validators - 1
            ));
        }
        let at = if let Trigger::Time(at) = self.start { at } else { Duration::ZERO };
        let mistake = match self.kind {
            _ if self.validators.is_empty() => "`validators` lists nobody",
            _ if self.until.is_some_and(|until| until <= at) => "`until` must be after `at`",
            _ if self.until.is_some() && self.lasts.is_some() => {
                "give `until` or `lasts`, not both"
            }
            _ if self.until.max(self.lasts).max(Some(at)) > Some(MAX_TIME) => {
                "times must be under a year"
            }
            _ if matches!(self.start, Trigger::Step(_))
                && !(self.stops_nodes() && self.validators.len() == 1) =>
            {
                "`at_step` is only for a crash or power loss of one validator"
            }
            Kind::Slow(delay) if delay > MAX_TIME => "`delay` must be under a year",
            Kind::Loss(rate) if !(0.0..=1.0).contains(&rate) => "`rate` must be from 0 to 1",
            Kind::Cut if self.members().len() < 2 => "a cut needs two validators or more",
            Kind::Flood { per_second } if per_second > MAX_FLOOD_PER_SECOND => {
                "`per_second` must be at most 1000000"
            }
            Kind::Twin { every: Some(every) } if every.is_zero() => "`every` must be more than 0",
            Kind::Cunning(cunning) => return cunning.check(),
            _ => return Ok(()),
        };
        Err(mistake.into())
    }
}
