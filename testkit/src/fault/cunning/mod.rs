//! Faults that send nothing but well-formed, correctly signed messages, and aim to cost the honest
//! validators time, memory or disk.

mod adopt_flood;
mod bloat;
mod carrying;
mod earshot;
mod junk;
mod late_leader;
mod replay;
mod selective;
mod slow_server;
mod stray;

use std::time::Duration;

use hammerhead_actors::NodeBuilder;
use hammerhead_protocol::{Parameters, ValidatorSet};

use super::{Fault, Kind, Switch};
use crate::scenario::MAX_TIME;

/// The most batches that one request for adoption may list.
const MAX_ADOPTIONS: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cunning {
    LateLeader { delay: Duration },
    SlowServer { batches: usize },
    Selective,
    Bloat { every: Duration },
    ReplayBatches { every: Duration },
    AdoptFlood { batches: usize },
    StrayBatches { every: Duration },
    PrivateBatches,
    CarryNothing,
}

impl Cunning {
    pub(super) const SLOW_SERVER_BATCHES: usize = 128;
    /// More than a header holds, so that a queue builds up.
    pub(super) const ADOPT_FLOOD_BATCHES: usize = 384;
    pub(super) const BLOAT_EVERY: Duration = Duration::from_secs(30);
    pub(super) const REPLAY_EVERY: Duration = Duration::from_secs(10);
    pub(super) const STRAY_EVERY: Duration = Duration::from_secs(2);

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::LateLeader { .. } => "late-leader",
            Self::SlowServer { .. } => "slow-server",
            Self::Selective => "selective",
            Self::Bloat { .. } => "bloat",
            Self::ReplayBatches { .. } => "replay-batches",
            Self::AdoptFlood { .. } => "adopt-flood",
            Self::StrayBatches { .. } => "stray-batches",
            Self::PrivateBatches => "private-batches",
            Self::CarryNothing => "carry-nothing",
        }
    }

    pub(super) fn check(self) -> Result<(), String> {
        let at_most = |batches, most| {
            if batches <= most { Ok(()) } else { Err(format!("`batches` must be at most {most}")) }
        };
        match self {
            Self::LateLeader { delay } if delay > MAX_TIME => {
                Err("`delay` must be under a year".into())
            }
            Self::SlowServer { batches } => at_most(batches, Parameters::MAX_BATCHES_PER_HEADER),
            Self::AdoptFlood { batches } => at_most(batches, MAX_ADOPTIONS),
            Self::Bloat { every }
            | Self::ReplayBatches { every }
            | Self::StrayBatches { every }
                if every.is_zero() || every > MAX_TIME =>
            {
                Err("`every` must be more than 0, and under a year".into())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn install(
        self,
        node: NodeBuilder,
        switch: &Switch,
        conspirators: ValidatorSet,
    ) -> NodeBuilder {
        match self {
            Self::LateLeader { delay } => late_leader::install(node, switch, delay),
            Self::SlowServer { batches } => {
                slow_server::install(node, switch, conspirators, batches)
            }
            Self::Selective => selective::install(node, switch, conspirators),
            Self::Bloat { every } => bloat::install(node, switch, every),
            Self::ReplayBatches { every } => replay::install(node, switch, every),
            Self::AdoptFlood { batches } => adopt_flood::install(node, switch, batches),
            Self::StrayBatches { every } => stray::install(node, switch, every),
            Self::PrivateBatches => carrying::install_private_batches(node, switch),
            Self::CarryNothing => carrying::install_carry_nothing(node, switch),
        }
    }
}

macro_rules! cunning_faults {
    ($($(#[$doc:meta])* $name:ident => $kind:expr;)*) => {$(
        $(#[$doc])*
        pub fn $name(validators: impl IntoIterator<Item = u16>) -> Self {
            Self::new(Kind::Cunning($kind), validators)
        }
    )*};
}

impl Fault {
    /// They are prompt, except that their own anchors leave `delay` late. They link to those
    /// themselves.
    pub fn late_leader(validators: impl IntoIterator<Item = u16>, delay: Duration) -> Self {
        Self::new(Kind::Cunning(Cunning::LateLeader { delay }), validators)
    }

    cunning_faults! {
        /// They name 128 tiny batches in each header, give each batch to a bare quorum, and answer
        /// fetches only just fast enough not to look dead.
        slow_server => Cunning::SlowServer { batches: Cunning::SLOW_SERVER_BATCHES };
        /// They withhold their votes, and give each of their certificates to one peer only.
        selective => Cunning::Selective;
        /// Every 30 s they fill 21 headers with empty transactions, keep the certificates to
        /// themselves, and then release them together.
        bloat => Cunning::Bloat { every: Cunning::BLOAT_EVERY };
        /// Every 10 s they try to flush the deduplication window with empty transactions, and then
        /// name others' executed batches again.
        replay_batches => Cunning::ReplayBatches { every: Cunning::REPLAY_EVERY };
        /// In each round they ask every peer to adopt 384 tiny batches, and old ones.
        adopt_flood => Cunning::AdoptFlood { batches: Cunning::ADOPT_FLOOD_BATCHES };
        /// Every 2 s they fill a header with batches, and never certify it.
        stray_batches => Cunning::StrayBatches { every: Cunning::STRAY_EVERY };
        /// In each round they give a batch to the next leader alone, for its voters to fetch.
        private_batches => Cunning::PrivateBatches;
        /// When they lead, they carry nobody else's batches.
        carry_nothing => Cunning::CarryNothing;
    }
}
