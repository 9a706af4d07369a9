//! How soon a policy answers a fault, and its end.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use crate::fault::Trigger;
use crate::plots::mean;
use crate::{Fault, History, Scenario};

/// How long a policy took, over all faulty validators and seeds. Faults that start at a round, a
/// commit, a swap or a step have no time known in advance, and are left out.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Reaction {
    /// How often it had cause to react.
    pub cases: usize,
    /// How often it did, while the cause lasted.
    pub reacted: usize,
    /// The mean over those.
    pub mean_seconds: Option<f64>,
    /// False under a policy that demotes nobody, however long it runs.
    pub applies: bool,
}

/// The built-in policies that hold no validator in poor standing.
const POLICIES_WITHOUT_DEMOTION: [&str; 3] = ["round-robin", "carousel", "static"];

impl Reaction {
    /// Marks it as not applying, if `policy` never demotes.
    pub(super) fn under(self, policy: &str) -> Self {
        Self { applies: self.reacted > 0 || !POLICIES_WITHOUT_DEMOTION.contains(&policy), ..self }
    }
}

impl FromIterator<Option<Duration>> for Reaction {
    fn from_iter<I: IntoIterator<Item = Option<Duration>>>(cases: I) -> Self {
        let cases: Vec<_> = cases.into_iter().collect();
        let seconds = || cases.iter().flatten().map(Duration::as_secs_f64);
        let mean_seconds = mean(seconds()).map(super::rounded);
        Self { cases: cases.len(), reacted: seconds().count(), mean_seconds, applies: true }
    }
}

impl fmt::Display for Reaction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cases, reacted, mean_seconds, applies } = self;
        match mean_seconds {
            None if !applies => out.write_str("n/a"),
            None if *cases == 0 => out.write_str("-"),
            None => out.write_str("not yet"),
            Some(seconds) if reacted == cases => write!(out, "{seconds:.1} s"),
            Some(seconds) => write!(out, "{seconds:.1} s ({reacted} of {cases})"),
        }
    }
}

/// When a fault is on, if it starts by the clock.
pub(super) fn span(fault: &Fault) -> Option<Range<Duration>> {
    let Trigger::Time(start) = fault.start else { return None };
    Some(start..fault.until.or(fault.lasts.map(|lasts| start + lasts)).unwrap_or(Duration::MAX))
}

/// One validator's time under one fault.
pub(super) struct Spell {
    who: usize,
    faulty: Range<Duration>,
    run_ends: Duration,
}

impl Spell {
    pub(super) fn all_of(scenario: &Scenario) -> Vec<Self> {
        let (count, run_ends) = (scenario.stakes.len(), scenario.warmup + scenario.measured());
        let mut spells: Vec<Self> = (count - scenario.crashed..count)
            .map(|who| Self { who, faulty: Duration::ZERO..Duration::MAX, run_ends })
            .collect();
        for fault in &scenario.faults {
            let Some(faulty) = span(fault).filter(|span| span.start < run_ends) else { continue };
            let spell = |who| Self { who, faulty: faulty.clone(), run_ends };
            let validators =
                fault.validators.iter().filter(|node| node.index() < scenario.seats().len());
            spells.extend(validators.map(|validator| spell(validator.index())));
        }
        spells
    }

    /// Zero if it was demoted before the fault began.
    pub(super) fn demoted_after(&self, history: &History) -> Option<Duration> {
        let Range { start, end } = self.faulty;
        let demoted = demotions(history, self.who).into_iter().find(|span| span.end > start)?;
        (demoted.start < end.min(self.run_ends)).then(|| demoted.start.saturating_sub(start))
    }

    /// The outer `None` means that there was nothing to restore.
    pub(super) fn restored_after(&self, history: &History) -> Option<Option<Duration>> {
        let healed = Some(self.faulty.end).filter(|healed| *healed < self.run_ends)?;
        let demoted =
            demotions(history, self.who).into_iter().find(|span| span.contains(&healed))?;
        Some((demoted.end <= self.run_ends).then(|| demoted.end - healed))
    }
}

/// The unbroken spans of time for which a validator was demoted.
fn demotions(history: &History, who: usize) -> Vec<Range<Duration>> {
    let (mut spans, mut since) = (Vec::new(), None);
    for change in &history.standings {
        if change.demoted.iter().any(|validator| validator.index() == who) {
            since.get_or_insert(change.at);
        } else {
            spans.extend(since.take().map(|since| since..change.at));
        }
    }
    spans.extend(since.map(|since| since..Duration::MAX));
    spans
}

pub(super) fn demoted_share(history: &History, who: usize, measured: &Range<Duration>) -> f64 {
    let overlap = |span: Range<Duration>| {
        span.end.min(measured.end).saturating_sub(span.start.max(measured.start))
    };
    let demoted: Duration = demotions(history, who).into_iter().map(overlap).sum();
    demoted.div_duration_f64(measured.end - measured.start)
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{CommitIndex, ValidatorId};

    use super::*;
    use crate::{StandingChange, secs};

    #[test]
    fn reactions_are_timed_from_the_ends_of_the_fault() {
        let change = |(at, demoted): (u64, &[u16])| StandingChange {
            at: secs(at),
            commit: CommitIndex(at),
            demoted: demoted.iter().copied().map(ValidatorId).collect(),
        };
        let changes: [(u64, &[u16]); 5] =
            [(2, &[0]), (4, &[1]), (13, &[0, 1]), (19, &[0, 1]), (25, &[1, 2])];
        let history = History { standings: changes.map(change).into(), ..History::default() };
        let fault = Fault::crash([0, 1, 2]).at(secs(10)).lasts(secs(10));
        let spells = Spell::all_of(&Scenario::validators(10).duration(secs(30)).fault(fault));

        let demoted: Vec<_> = spells.iter().map(|spell| spell.demoted_after(&history)).collect();
        assert_eq!(demoted, [Some(secs(3)), Some(secs(0)), None]);
        assert_eq!(Reaction::from_iter(demoted).to_string(), "1.5 s (2 of 3)");
        let restored: Vec<_> = spells.iter().map(|spell| spell.restored_after(&history)).collect();
        assert_eq!(restored, [Some(Some(secs(5))), Some(None), None]);
        assert_eq!(demoted_share(&history, 0, &(secs(3)..secs(29))), 0.5);
    }
}
