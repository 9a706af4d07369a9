//! The page's main table: each figure with its spread over the seeds, the best of each column, and
//! what the columns mean.

use super::{Comparison, PolicyOutcome, Reaction};
use crate::Report;

/// What each of [`Comparison::COLUMNS`] after the first means.
const MEANINGS: [&str; 7] = [
    "The mean time from when a transaction was due until its client heard that it had executed.",
    "The time within which 95% of the transactions executed.",
    "Transactions confirmed in a second. Unless the network is overloaded, this is the load.",
    "Leaders whose anchor was passed over. Each makes its round's transactions wait.",
    "The share of the leader slots that went to validators with a fault.",
    "From the start of a validator's fault until it was demoted.",
    "From the end of a demoted validator's fault until it could lead again.",
];

/// What stands in a cell that has no figure.
const SIGNS: [(&str, &str); 4] = [
    ("n/a", "The policy never demotes anybody."),
    ("not yet", "It had not happened when the fault or the run ended."),
    ("(2 of 3)", "It happened in two cases of three, and the time is the mean of those."),
    ("-", "There was nothing to measure."),
];

/// One policy's figure in one column.
struct Cell {
    text: String,
    /// Lower is better. A figure that cannot be ranked has none.
    cost: Option<f64>,
    /// The lowest and the highest figure that a seed gave.
    spread: Option<(f64, f64)>,
}

fn cells(comparison: &Comparison, outcome: &PolicyOutcome, row: [String; 8]) -> [Cell; 7] {
    let [_, mean, p95, throughput, skipped, faulty, demote, restore] = row;
    let spread = |figure: &dyn Fn(&Report) -> Option<f64>| {
        let figures = || outcome.reports.iter().filter_map(figure);
        figures().reduce(f64::min).zip(figures().reduce(f64::max))
    };
    let latency = |run: &Report| (run.committed > 0).then_some(run.latency_ms);
    let faulty_percent = |run: &Report| {
        let slots = run.history.anchors.iter().zip(&run.history.skips).enumerate();
        let faulty = slots.filter(|(who, _)| comparison.is_faulty(*who));
        let count = faulty.map(|(_, (ordered, skipped))| ordered + skipped).reduce(|a, b| a + b)?;
        Some(100.0 * count as f64 / (run.commits + run.skipped_leaders).max(1) as f64)
    };
    let reaction = |text, Reaction { cases, reacted, mean_seconds, .. }| Cell {
        text,
        cost: mean_seconds.filter(|_| reacted == cases),
        spread: None,
    };
    let cell = |text, cost, spread| Cell { text, cost, spread };
    let faulty_cost = crate::plots::mean(outcome.reports.iter().filter_map(faulty_percent));
    [
        cell(mean, outcome.mean_ms, spread(&|run| Some(latency(run)?.mean))),
        cell(p95, outcome.p95_ms, spread(&|run| Some(latency(run)?.p95))),
        cell(throughput, Some(-outcome.throughput), spread(&|run| Some(run.throughput))),
        cell(
            skipped,
            Some(outcome.skipped_leaders),
            spread(&|run| Some(run.skipped_leaders as f64)),
        ),
        cell(faulty, faulty_cost, spread(&faulty_percent)),
        reaction(demote, outcome.time_to_demote),
        reaction(restore, outcome.time_to_restore),
    ]
}

/// The text of the best figure in a column, unless they all read the same.
fn best(rows: &[[Cell; 7]], column: usize) -> Option<&str> {
    let cells = || rows.iter().map(|row| &row[column]);
    let ranked = cells().filter_map(|cell| Some((cell.cost?, cell.text.as_str())));
    let (_, text) = ranked.min_by(|one, other| one.0.total_cmp(&other.0))?;
    cells().any(|cell| cell.text != text).then_some(text)
}

/// For each policy, its name and its cells as HTML.
pub(super) fn rows(comparison: &Comparison) -> Vec<(String, String)> {
    let outcomes = comparison.policies.iter().zip(comparison.rows());
    let rows: Vec<_> = outcomes.map(|(outcome, row)| cells(comparison, outcome, row)).collect();
    let has_several_seeds = comparison.seeds.end - comparison.seeds.start > 1;
    let html = |(column, Cell { text, spread, .. }): (usize, &Cell)| {
        let class = if best(&rows, column) == Some(text) { " class=\"best\"" } else { "" };
        let spread = spread.filter(|_| has_several_seeds);
        let spread = spread.map(|(low, high)| format!("<small>{low:.0} to {high:.0}</small>"));
        format!("<td{class}>{text}{}</td>", spread.unwrap_or_default())
    };
    let named = comparison.policies.iter().map(|outcome| outcome.policy.clone()).zip(&rows);
    named.map(|(policy, row)| (policy, row.iter().enumerate().map(html).collect())).collect()
}

/// What the columns and signs mean, as HTML.
pub(super) fn key() -> String {
    let terms = Comparison::COLUMNS.into_iter().skip(1).zip(MEANINGS).chain(SIGNS);
    let entry = |(term, meaning)| format!("<dt>{term}</dt><dd>{meaning}</dd>\n");
    format!("<dl>\n{}</dl>", terms.map(entry).collect::<String>())
}

#[cfg(test)]
mod tests {
    use crate::{Scenario, secs};

    #[test]
    fn the_table_shows_spreads_the_best_and_what_does_not_apply() {
        let scenario = Scenario::validators(4).crashed(1).load(10).duration(secs(1));
        let mut comparison = scenario.compare(&["round-robin", "top-k"], 0..2).unwrap();
        for (outcome, means) in comparison.policies.iter_mut().zip([[30.0, 50.0], [10.0, 30.0]]) {
            outcome.mean_ms = Some((means[0] + means[1]) / 2.0);
            outcome.throughput = 10.0;
            for (run, mean) in outcome.reports.iter_mut().zip(means) {
                run.latency_ms.mean = mean;
            }
        }
        comparison.policies[1].time_to_demote = [None].into_iter().collect();
        let [(_, fixed), (_, adaptive)] = &super::rows(&comparison)[..] else { panic!() };
        assert!(fixed.starts_with("<td>40<small>30 to 50</small></td>"), "{fixed}");
        assert!(adaptive.starts_with("<td class=\"best\">20<small>10 to 30<"), "{adaptive}");
        assert!(fixed.contains("<td>10<small>"), "equal figures have no best: {fixed}");
        assert!(fixed.ends_with("<td>n/a</td><td>n/a</td>"), "{fixed}");
        assert!(adaptive.ends_with("<td>not yet</td><td>-</td>"), "{adaptive}");
    }
}
