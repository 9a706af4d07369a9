//! Putting a scenario's faults on one node, through its builder.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hammerhead_actors::environment::Clock;
use hammerhead_actors::messages::Outgoing;
use hammerhead_actors::{Component, NodeBuilder};
use hammerhead_protocol::{Timestamp, ValidatorId};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::Instant;

use super::flood::Flooder;
use super::links::{Delay, filter};
use super::{Fault, Kind, Switch, Trigger, equivocate, rewrite, shun, twin};
use crate::RunError;

/// A fault within one run.
#[derive(Clone)]
pub(crate) struct Armed {
    pub(crate) fault: Fault,
    pub(crate) switch: Switch,
    pub(super) seed: u64,
}

impl Armed {
    pub(crate) fn new(fault: Fault, seed: u64) -> Self {
        Self { fault, switch: Switch::default(), seed }
    }

    pub(crate) fn install(&self, node: NodeBuilder, me: ValidatorId) -> NodeBuilder {
        let (switch, fault) = (self.switch.clone(), self.fault.clone());
        match self.fault.kind {
            Kind::Crash | Kind::PowerLoss | Kind::ClockSkew { .. } => node,
            Kind::Slow(delay) => {
                switch.intercept(node, move |next, _| Delay::<Outgoing>::new(next, move |_| delay))
            }
            Kind::Loss(rate) => {
                let next_seed = Arc::new(AtomicU64::new(self.seed ^ u64::from(me.0) << 32));
                filter(node, &switch, move || {
                    let mut random =
                        ChaCha8Rng::seed_from_u64(next_seed.fetch_add(1, Ordering::Relaxed));
                    move |_| !random.random_bool(rate)
                })
            }
            // These strike beneath the router, in `wires`.
            Kind::Partition | Kind::Cut | Kind::DropRelayed | Kind::CorruptRelayed => node,
            Kind::Equivocate => equivocate::install(node, &switch, fault.members()),
            Kind::WithholdVotes => switch.intercept(node, rewrite::withhold_votes),
            Kind::WithholdBatches => switch.intercept(node, rewrite::withhold_batches),
            Kind::BadSignatures => switch.intercept(node, rewrite::bad_signatures),
            Kind::BadVotes => switch.intercept(node, rewrite::bad_votes),
            Kind::ShunLeader => shun::install(node, &switch),
            Kind::Flood { per_second } => {
                let flooder =
                    Component::new(move |node| Flooder::new(node, switch.clone(), per_second));
                node.attach(flooder.handles::<Outgoing>())
            }
            Kind::Twin { .. } => twin::forget_recall(node),
            Kind::Custom(ref custom) => custom.install(node, switch),
            Kind::Cunning(cunning) => cunning.install(node, &switch, fault.members()),
        }
    }
}

impl Fault {
    /// Puts this fault on a node that you start yourself, as the first validator that it lists. It
    /// is on for as long as the node runs, so this tries a network of other processes against it.
    ///
    /// It fails for a fault that is timed, or that needs a scenario's hold on the network, the
    /// clock or the node's life.
    pub fn install(self, node: NodeBuilder) -> Result<NodeBuilder, RunError> {
        let refuse = |cause| Err(RunError::Invalid(format!("`{}` {cause}", self.name())));
        let is_timed =
            self.start != Trigger::Time(Duration::ZERO) || self.until.or(self.lasts).is_some();
        match self.kind {
            Kind::Crash
            | Kind::PowerLoss
            | Kind::ClockSkew { .. }
            | Kind::Partition
            | Kind::Cut
            | Kind::DropRelayed
            | Kind::CorruptRelayed
            | Kind::Twin { .. } => return refuse("works only in a scenario"),
            _ if is_timed => return refuse("can be timed only in a scenario"),
            _ => self.check(usize::MAX).map_err(RunError::Invalid)?,
        }
        let (me, armed) = (self.validators[0], Armed::new(self, 0));
        armed.switch.set(true);
        Ok(armed.install(node, me))
    }
}

/// One node's time of day: the run's, plus the offset of each of its clock faults that is on.
pub(crate) struct SkewedClock {
    pub(crate) origin: (Timestamp, Instant),
    pub(crate) faults: Vec<Armed>,
}

impl Clock for SkewedClock {
    fn now(&self) -> Timestamp {
        let true_time = self.origin.0.0 + self.origin.1.elapsed().as_millis() as u64;
        Timestamp(self.faults.iter().fold(true_time, |time, armed| match armed.fault.kind {
            Kind::ClockSkew { millis } if armed.switch.is_on() => {
                time.saturating_add_signed(millis)
            }
            _ => time,
        }))
    }
}
