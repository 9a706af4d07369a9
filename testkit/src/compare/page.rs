//! A comparison as a web page.

use super::reaction::span;
use super::{Comparison, PolicyOutcome, summary};
use crate::plots::{Figure, PlotError, Series};

const STYLE: &str = include_str!("page.css");

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub(super) fn render(comparison: &Comparison) -> Result<String, PlotError> {
    let seeds = match (comparison.seeds.start, comparison.seeds.end - 1) {
        (only, last) if only == last => {
            format!("from seed {only} alone: run more seeds to see how far chance moves it")
        }
        (first, last) => format!(
            "a mean over seeds {first} to {last}, above the lowest and highest that a seed gave. Where two such ranges overlap, the difference may be chance"
        ),
    };
    let failure = |cause: &String| format!("<p class=\"failure\">Failed: {}</p>\n", escape(cause));
    Ok(format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Leader policies compared</title>
<style>{STYLE}</style>
<h1>Leader policies compared</h1>
<p>Simulated. Every figure is {seeds}. The best of each column is <span class="best">marked</span>.</p>
{failures}{summary}
{key}
<div class="scroll">{figure}</div>
<h2>Share of the leader slots</h2>
<p>Percent, by validator. A star marks those that the scenario gives a fault.</p>
{slots}
<h2>Time spent demoted</h2>
<p>Percent of the measured duration, by validator.</p>
{demoted}
<h2>The scenario</h2>
<pre>{scenario}</pre>
</html>
"#,
        failures = comparison.failures().iter().map(failure).collect::<String>(),
        summary = summary(comparison),
        key = summary::key(),
        figure = figure(comparison).to_svg()?,
        slots = heat_map(comparison, |outcome| &outcome.slot_shares),
        demoted = heat_map(comparison, |outcome| &outcome.demoted_shares),
        scenario = escape(&comparison.scenario.to_toml()),
    ))
}

fn table(class: &str, head: String, rows: impl Iterator<Item = (String, String)>) -> String {
    let row = |(name, cells): (String, _)| format!("<tr><th>{}</th>{cells}</tr>\n", escape(&name));
    let rows: String = rows.map(row).collect();
    format!(
        "<div class=\"scroll\"><table class=\"{class}\">\n<tr>{head}</tr>\n{rows}</table></div>"
    )
}

fn summary(comparison: &Comparison) -> String {
    let head = Comparison::COLUMNS.map(|name| format!("<th>{name}</th>")).concat();
    table("summary", head, summary::rows(comparison).into_iter())
}

fn heat_map(comparison: &Comparison, shares: fn(&PolicyOutcome) -> &Vec<f64>) -> String {
    let heading = |who| match comparison.is_faulty(who) {
        true => format!("<th class=\"faulty\">{who}*</th>"),
        false => format!("<th>{who}</th>"),
    };
    let head: String = (0..comparison.scenario.stakes.len()).map(heading).collect();
    let most = comparison.policies.iter().flat_map(shares).copied().fold(f64::EPSILON, f64::max);
    // The root keeps small shares apart when one leader has nearly all.
    let cell = |share: &f64| {
        format!("<td style=\"--share:{:.2}\">{:.0}</td>", (share / most).sqrt(), share * 100.0)
    };
    let row = |outcome: &PolicyOutcome| {
        (outcome.policy.clone(), shares(outcome).iter().map(cell).collect())
    };
    table("heat", format!("<th>policy</th>{head}"), comparison.policies.iter().map(row))
}

fn figure(Comparison { policies, scenario, .. }: &Comparison) -> Figure {
    let series = policies.iter().map(|each| Series::over_time(&each.policy, &each.reports));
    let figure = Figure::latency_over_time("Latency over time")
        .note("The mean for the transactions sent in each second, the warm-up included")
        .panel("", series);
    let spans = scenario.faults.iter().filter_map(|fault| Some((fault.name(), span(fault)?)));
    spans.fold(figure, |figure, (name, span)| figure.shade(name, span))
}

#[cfg(test)]
mod tests {
    use crate::{Scenario, millis};

    #[test]
    fn a_policy_s_name_stays_text() {
        let scenario = Scenario::validators(1).load(10).duration(millis(500));
        let mut comparison = scenario.compare(&["static"], 0..1).unwrap();
        comparison.policies[0].policy = "<script>".into();
        let report = &mut comparison.policies[0].reports[0];
        (report.commits, report.committed) = (0, 0);
        let page = comparison.to_html().unwrap();
        assert!(!page.contains("<script"), "{page}");
        assert_eq!(page.matches("&lt;script&gt;").count(), 5, "{page}");
    }
}
