//! The status page, and the two routes that only it uses.

use std::sync::LazyLock;

use actix_web::HttpResponse;
use actix_web::http::header::{self, ContentType};
use hammerhead_net::api::{Standings, Status};
use hammerhead_protocol::Identity;
use hammerhead_protocol::{CommitIndex, ReplayedCommit, Round};
use serde::Serialize;

use super::answers::long_query;
use super::error::{Answer, ApiError};
use super::{Called, Shared, standing};
use crate::api::viewer::{DagView, Standing, page};
use crate::{CommitRecord, Health, Node};

/// The page's own modules, each after those that it imports.
const MODULES: [&str; 6] = [
    include_str!("../../../assets/status/token.js"),
    include_str!("../../../assets/status/committee.js"),
    include_str!("../../../assets/status/figures.js"),
    include_str!("../../../assets/status/selection.js"),
    include_str!("../../../assets/status/submit.js"),
    include_str!("../../../assets/status/page.js"),
];

/// The page talks only to its node, and no other page may frame its button.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; \
    style-src 'unsafe-inline'; img-src data:; connect-src 'self'; frame-ancestors 'none'";

/// The live DAG has as many rounds as hold this many vertices, within the bounds below.
const LIVE_VERTICES: u64 = 2000;
const MIN_LIVE_ROUNDS: u64 = 8;
const MAX_LIVE_ROUNDS: u64 = 48;
/// An application that keeps up is at most this many commits behind the order.
const USUAL_UNAPPLIED_COMMITS: u64 = 4;

static HTML: LazyLock<String> = LazyLock::new(|| {
    format!(
        include_str!("../../../assets/status/page.html"),
        style = [page::STYLE, include_str!("../../../assets/status/status.css")].concat(),
        script = page::script(MODULES),
    )
});

pub(super) async fn html() -> HttpResponse {
    HttpResponse::Ok()
        .content_type(ContentType::html())
        .insert_header((header::CONTENT_SECURITY_POLICY, CONTENT_POLICY))
        .body(HTML.as_str())
}

/// `assets/status/state.js` describes the same.
#[derive(Serialize)]
struct State {
    status: Status,
    no_quorum: bool,
    schedule: Standings,
    members: Vec<Member>,
    totals: Totals,
}

#[derive(Serialize)]
struct Member {
    name: String,
    identity: Identity,
    /// As text, because JavaScript rounds numbers above 2^53.
    stake: String,
    connected: bool,
}

#[derive(Serialize)]
struct Totals {
    transactions: u64,
    submissions: u64,
    submission_seconds: f64,
}

pub(super) async fn state(api: Shared) -> HttpResponse {
    let (node, metrics) = (&api.node, api.node.counts());
    let (committee, seen) = (node.committee(), metrics.members.lock().clone());
    let members = committee.members().iter().enumerate().map(|(number, member)| Member {
        name: name(number, &member.name),
        identity: member.identity,
        stake: member.stake.to_string(),
        connected: seen.get(number).is_some_and(|seen| seen.connected),
    });
    let (submissions, waited) = metrics.submission_latency.total();
    HttpResponse::Ok().json(State {
        status: standing::status_of(node),
        no_quorum: matches!(node.status().health, Health::NoQuorum { .. }),
        schedule: standing::standings_of(node),
        members: members.collect(),
        totals: Totals {
            transactions: metrics.transactions.get(),
            submissions,
            submission_seconds: waited.as_secs_f64(),
        },
    })
}

pub(super) async fn dag(api: Shared, caller: Called) -> Answer {
    long_query(&api, &caller, newest_rounds(&api.node_for(&caller))).await
}

async fn newest_rounds(node: &Node) -> Answer<DagView> {
    let (status, committee, schedule) = (node.status(), node.committee(), node.schedule());
    let count = committee.members().len() as u64;
    let rounds = (LIVE_VERTICES / count).clamp(MIN_LIVE_ROUNDS, MAX_LIVE_ROUNDS);
    let first = (status.round - (rounds - 1)).max(Round(1));
    // A round has one commit at most. Those before the first round tell who was demoted in it.
    let wanted = rounds + rounds / 2;
    let mut records = node
        .commits((status.commit_index - (wanted - 1)).max(status.oldest_index), wanted as usize)
        .await?;
    records.retain(|record| record.commit.epoch == committee.epoch());
    let trace = node.dag(first, status.round).await?;

    let swaps_in_view = records.iter().any(|record| record.swap.is_some());
    let replayed = |CommitRecord { commit, swap, .. }| ReplayedCommit::new(commit, swap);
    let (earlier, commits): (Vec<_>, Vec<_>) =
        records.into_iter().map(replayed).partition(|commit| commit.anchor.round < first);
    let names = committee.members().iter().enumerate().map(|(at, member)| name(at, &member.name));
    let view = DagView::builder(&trace, &commits).title("The newest rounds").names(names);
    let view = match &schedule.swap {
        _ if swaps_in_view => view.standings(earlier.iter().rev().find_map(Standing::of_commit)),
        Some(swap) => view.standings([Standing::of_swap(CommitIndex(0), swap.clone())]),
        // Other policies' past is not stored, so only the present is shown.
        None => {
            let newest = commits.last().map_or(CommitIndex(0), |commit| commit.index);
            view.only_standing(Standing::new(newest, schedule.demoted.clone(), Vec::new()))
        }
    };
    // This fails if the committee changed between the reads.
    view.note(unapplied_note(&status)).build().map_err(ApiError::unavailable)
}

/// Only applied commits are drawn, so behind a slow application ordered vertices look unordered.
fn unapplied_note(status: &crate::Status) -> String {
    match (status.ordered_index - status.commit_index.0).0 {
        ..=USUAL_UNAPPLIED_COMMITS => String::new(),
        count => format!("{count} more commits are ordered, and are drawn once they are applied."),
    }
}

fn name(number: usize, listed: &str) -> String {
    if listed.is_empty() { format!("validator {number}") } else { listed.to_owned() }
}
