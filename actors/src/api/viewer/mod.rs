//! A page that draws a DAG and explains its order.
//!
//! ```
//! use hammerhead_actors::viewer::DagView;
//! use hammerhead_protocol::Trace;
//!
//! fn page(trace: &Trace) -> Result<String, Box<dyn std::error::Error>> {
//!     let commits = trace.replay()?.commits;
//!     Ok(DagView::builder(trace, &commits).title("Last night's run").build()?.to_html())
//! }
//! ```

mod anchors;
pub(crate) mod page;
mod rounds;
mod standings;

use hammerhead_protocol::{
    CommitIndex, ReplayedCommit, Round, Stake, StakeError, Stakes, Trace, ValidatorId, VertexId,
};
use serde::{Serialize, Serializer};

use anchors::{AnchorView, CommitView};
use rounds::{RoundView, Window};
pub use standings::Standing;
use standings::StandingView;

/// The layout of a serialised [`DagView`], which `assets/viewer/format.js` describes.
const FORMAT_VERSION: u32 = 1;

/// The page scrolls by fractions of a round, which a JavaScript number cannot hold much further.
const MAX_ROUND: Round = Round(1 << 40);

/// Input that cannot be drawn.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ViewError {
    /// The stakes cannot form a committee.
    #[error("`stakes`: {0}")]
    Stakes(#[from] StakeError),
    /// The names do not match the committee.
    #[error("there are {0} names for {1} validators")]
    Names(usize, usize),
    /// The scores of a change in standing do not match the committee.
    #[error("commit {0} has {1} scores for {2} validators")]
    Scores(CommitIndex, usize, usize),
    /// A vertex, commit or standing names somebody outside the committee.
    #[error("validator {0} is named but has no entry in `stakes`")]
    Stranger(ValidatorId),
    /// Two vertices claim one place.
    #[error("there are two different vertices of {0}; a DAG has at most one")]
    Repeated(VertexId),
    /// A round is too high.
    #[error("the viewer draws rounds up to {MAX_ROUND}, not round {0}")]
    Round(Round),
}

/// Some rounds of a DAG with their anchors, commits and demotions, ready to draw.
///
/// It serialises to the JSON that the page's script takes.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DagView {
    version: u32,
    title: String,
    note: String,
    policy: String,
    pipelined: bool,
    names: Vec<String>,
    stakes: Vec<ExactStake>,
    total_stake: ExactStake,
    /// The least stake that commits an anchor directly.
    direct_stake: ExactStake,
    /// The most stake that a swap demotes, under `hammerhead`.
    demote_limit: Option<ExactStake>,
    rounds: Vec<RoundView>,
    anchors: Vec<AnchorView>,
    commits: Vec<CommitView>,
    standings: Vec<StandingView>,
    /// Commits that are not in view may have ordered vertices of lower rounds.
    order_known_from: Round,
    /// If not, `standings` holds only the present one.
    past_standings_known: bool,
}

impl DagView {
    /// Starts a view of `trace`, which may hold any span of rounds under any policy.
    ///
    /// `commits` are those that order or skip its vertices. Whatever they name outside the span is
    /// left out.
    pub fn builder<'a>(trace: &'a Trace, commits: &'a [ReplayedCommit]) -> DagViewBuilder<'a> {
        DagViewBuilder {
            trace,
            commits,
            title: "DAG".into(),
            note: String::new(),
            names: None,
            standings: Vec::new(),
            past_standings_known: true,
        }
    }

    /// One page that holds its script, style and data, and loads nothing.
    pub fn to_html(&self) -> String {
        page::render(self)
    }
}

/// The optional parts of a [`DagView`].
#[derive(Debug, Clone)]
#[must_use]
pub struct DagViewBuilder<'a> {
    trace: &'a Trace,
    commits: &'a [ReplayedCommit],
    title: String,
    note: String,
    names: Option<Vec<String>>,
    standings: Vec<Standing>,
    past_standings_known: bool,
}

impl DagViewBuilder<'_> {
    /// The page's heading.
    pub fn title(self, title: impl Into<String>) -> Self {
        Self { title: title.into(), ..self }
    }

    /// A line under the heading, such as what the view leaves out.
    pub fn note(self, note: impl Into<String>) -> Self {
        Self { note: note.into(), ..self }
    }

    /// A name for each validator, in the committee's order. Without them, validators are numbered.
    pub fn names(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { names: Some(names.into_iter().map(Into::into).collect()), ..self }
    }

    /// Changes in standing beside the swaps that the commits hold: those of a policy other than
    /// `hammerhead`, or the one in force before the first commit.
    pub fn standings(self, standings: impl IntoIterator<Item = Standing>) -> Self {
        Self { standings: standings.into_iter().collect(), ..self }
    }

    /// The present standing, for a policy whose earlier ones are not on record.
    #[cfg(feature = "http")]
    pub(crate) fn only_standing(self, present: Standing) -> Self {
        Self { standings: vec![present], past_standings_known: false, ..self }
    }

    /// Checks the parts against each other, and works out what the page shows.
    pub fn build(self) -> Result<DagView, ViewError> {
        let config = &self.trace.config;
        let stakes = Stakes::new(config.stakes.iter().copied())?;
        let numbered = || stakes.everyone().iter().map(|id| format!("validator {id}")).collect();
        let names: Vec<String> = self.names.unwrap_or_else(numbered);
        if names.len() != stakes.count() {
            return Err(ViewError::Names(names.len(), stakes.count()));
        }
        let mut commits: Vec<&ReplayedCommit> = self.commits.iter().collect();
        commits.sort_by_key(|commit| commit.index);
        for commit in &commits {
            let named = commit.vertices.iter().chain(&commit.skipped).chain([&commit.anchor]);
            check_members(&stakes, named.map(|id| id.author))?;
        }
        let window = Window::new(&self.trace.vertices, &stakes)?;
        Ok(DagView {
            version: FORMAT_VERSION,
            title: self.title,
            note: self.note,
            policy: config.policy.clone(),
            pipelined: config.pipelined,
            names,
            stakes: config.stakes.iter().copied().map(ExactStake).collect(),
            total_stake: ExactStake(stakes.total()),
            direct_stake: ExactStake(stakes.faulty() + Stake(1)),
            demote_limit: standings::demote_limit(config, &stakes).map(ExactStake),
            rounds: window.pack(&commits),
            anchors: commits.iter().flat_map(|commit| anchors::of(commit, &window)).collect(),
            commits: commits.iter().copied().map(CommitView::from).collect(),
            standings: standings::merge(self.standings, &commits, &stakes)?,
            order_known_from: anchors::order_known_from(commits.first().copied(), config.pipelined),
            past_standings_known: self.past_standings_known,
        })
    }
}

/// A stake as decimal text, because JavaScript rounds numbers above 2^53.
#[derive(Debug, Clone, Copy)]
struct ExactStake(Stake);

impl Serialize for ExactStake {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

fn check_members(
    stakes: &Stakes,
    named: impl IntoIterator<Item = ValidatorId>,
) -> Result<(), ViewError> {
    let stranger = named.into_iter().find(|id| id.index() >= stakes.count());
    stranger.map_or(Ok(()), |id| Err(ViewError::Stranger(id)))
}

#[cfg(test)]
mod tests;
