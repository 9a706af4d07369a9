//! The DAG of a finished run, for the viewer.

use hammerhead_actors::viewer::{DagView, Standing};
use hammerhead_actors::{CommitRecord, Node, RequestError};
use hammerhead_protocol::{CommitIndex, Epoch, ReplayedCommit, Round};

use crate::{Report, StandingChange};

/// The page shows the last epoch, and of a longer one the start.
const MAX_VERTICES: usize = 500_000;

pub(super) async fn view(
    node: &Node,
    report: &Report,
) -> Result<DagView, Box<dyn std::error::Error>> {
    let (top, committee) = (node.status().round, node.committee());
    let mut trace = node.dag(Round(1), top).await?;
    let mut last = Round(node.max_dag_rounds());
    while last < top && trace.vertices.len() < MAX_VERTICES {
        trace.vertices.extend(node.dag(last + 1, top).await?.vertices);
        last = last + node.max_dag_rounds();
    }
    // A vertex can be ordered up to `gc_depth` rounds after its own.
    let commits = commits_until(node, last + committee.parameters().gc_depth).await?;
    let first = commits.first().map_or(CommitIndex(u64::MAX), |commit| commit.index);
    // Under `hammerhead` the commits themselves hold the swaps. Changes from before the first
    // commit in view may be another committee's.
    let is_needed = |change: &&StandingChange| {
        committee.parameters().policy != "hammerhead" && change.commit >= first
    };
    let standing =
        |change: &StandingChange| Standing::new(change.commit, change.demoted.clone(), Vec::new());
    let title =
        format!("{} validators under {}", committee.members().len(), committee.parameters().policy);
    let note = note(report, committee.epoch(), &commits, last < top);
    let view = DagView::builder(&trace, &commits).title(title).note(note);
    Ok(view.standings(report.history.standings.iter().filter(is_needed).map(standing)).build()?)
}

/// The commits of the current epoch that `node` keeps, at least up to `round`.
async fn commits_until(node: &Node, round: Round) -> Result<Vec<ReplayedCommit>, RequestError> {
    let (mut commits, mut next) = (Vec::<ReplayedCommit>::new(), node.status().oldest_index);
    let epoch = node.committee().epoch();
    while commits.last().is_none_or(|commit| commit.anchor.round < round) {
        let page = match node.commits(next, usize::MAX).await {
            // The node is still running, and its pruning can overtake this.
            Err(RequestError::Pruned(pruned)) => {
                (commits, next) = (Vec::new(), pruned.oldest);
                continue;
            }
            page => page?,
        };
        let Some(newest) = page.last() else { break };
        next = newest.commit.index + 1;
        let current = page.into_iter().filter(|record| record.commit.epoch == epoch);
        commits.extend(
            current.map(|CommitRecord { commit, swap, .. }| ReplayedCommit::new(commit, swap)),
        );
    }
    Ok(commits)
}

/// Says which part of the run is drawn, and so why the page's totals are not the report's.
fn note(report: &Report, epoch: Epoch, commits: &[ReplayedCommit], is_cut: bool) -> String {
    let shown = match commits.first().map(|commit| commit.index) {
        None => "No commit of the last epoch is kept.".to_owned(),
        Some(CommitIndex(1)) => "The page starts with the run's first commit.".to_owned(),
        Some(first) if epoch == Epoch(0) => {
            format!("The page starts at commit {first}: earlier ones have been pruned.")
        }
        Some(first) => format!(
            "The page shows only the last epoch, number {epoch}, as far as it is kept: from \
             commit {first} on."
        ),
    };
    let end = if is_cut { " Later rounds are left out, to keep it small." } else { "" };
    format!(
        "{shown}{end} The report's totals ({} commits, {} skipped) are for the measured duration, \
         without warm-up and drain.",
        report.commits, report.skipped_leaders
    )
}
