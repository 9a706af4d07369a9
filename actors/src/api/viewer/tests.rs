use hammerhead_protocol::{CommitIndex, Round, Stake, Trace, ValidatorId};
use serde_json::{Value, json};

use super::{DagView, Standing, ViewError};

/// Four validators, unpipelined. Only one vertex links to the anchor of round 2, none to that of
/// round 6, and the leader of round 8 has no vertex.
fn trace() -> Trace {
    let places = (1..=11).flat_map(|round| (0..4).map(move |author| (round, author)));
    let vertex = |(round, author)| {
        let parents: &[u16] = match (round, author) {
            (3, 1..) => &[1, 2, 3],
            (7, _) => &[0, 1, 3],
            (9, _) => &[0, 1, 2],
            _ => &[0, 1, 2, 3],
        };
        json!({"round": round, "author": author, "parents": parents})
    };
    let vertices: Vec<Value> = places.filter(|place| *place != (8, 3)).map(vertex).collect();
    let config = json!({"stakes": [1, 1, 1, 1], "table": [0, 1, 2, 3], "policy": "round-robin",
        "pipelined": false, "window": 10, "demote_percent": 33, "gc_depth": 50});
    serde_json::from_value(json!({"config": config, "vertices": vertices})).unwrap()
}

fn view(rounds: std::ops::RangeInclusive<u64>, standings: Vec<Standing>) -> Value {
    let mut trace = trace();
    let commits = trace.replay().unwrap().commits;
    trace.vertices.retain(|vertex| rounds.contains(&vertex.round.0));
    json!(DagView::builder(&trace, &commits).standings(standings).build().unwrap())
}

fn columns(list: &Value, names: &[&str]) -> Value {
    let row = |item: &Value| names.iter().map(|name| item[name].clone()).collect::<Value>();
    list.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn each_anchor_has_its_outcome_and_support() {
    assert_eq!(
        columns(&view(1..=11, vec![])["anchors"], &["round", "outcome", "support"]),
        json!([
            [2, "indirect", "1"],
            [4, "direct", "4"],
            [6, "skipped", "0"],
            [8, "missing", "0"],
            [10, "direct", "4"]
        ])
    );
}

#[test]
fn a_window_claims_nothing_about_rounds_outside_it() {
    let anchors = |rounds| columns(&view(rounds, vec![])["anchors"], &["round", "outcome"]);
    assert_eq!(anchors(7..=10), json!([[8, "missing"], [10, "ordered"]]));
    assert_eq!(anchors(2..=3), json!([[2, "ordered"]]));
    assert_eq!(anchors(20..=30), json!([]));
}

#[test]
fn rounds_that_missing_commits_may_have_ordered_are_told_apart() {
    let trace = trace();
    let commits = trace.replay().unwrap().commits;
    let known_from = |pruned: usize| {
        json!(DagView::builder(&trace, &commits[pruned..]).build().unwrap())["orderKnownFrom"]
            .take()
    };
    assert_eq!([0, 1, 2].map(known_from), [1, 3, 5]);
}

#[test]
fn a_round_is_packed_as_bitmaps() {
    // 0b0111 for the authors, and 0b1111 for the parents of each.
    assert_eq!(
        view(8..=8, vec![])["rounds"],
        json!([{"round": 8, "authors": "Bw==", "parents": "Dw8P", "ordered": [[3, "Bw=="]]}])
    );
}

#[test]
fn standings_are_placed_at_the_rounds_of_their_commits() {
    let standing = |commit| Standing::new(CommitIndex(commit), vec![ValidatorId(3)], vec![]);
    let view = view(1..=11, [9, 2, 0].map(standing).into());
    assert_eq!(columns(&view["standings"], &["commit", "round"]), json!([[0, 0], [2, 4]]));
}

#[test]
fn text_cannot_leave_the_data() {
    let page = |text| {
        DagView::builder(&trace(), &[]).title(text).names([text; 4]).build().unwrap().to_html()
    };
    let hostile = page("</script><!--<img onerror=alert(1)>{script}");
    assert_eq!(hostile.matches('<').count(), page("plain").matches('<').count());
}

#[test]
fn parts_that_do_not_fit_are_refused() {
    let refusal = |change: fn(&mut Trace)| {
        let mut trace = trace();
        change(&mut trace);
        DagView::builder(&trace, &[]).build().unwrap_err()
    };
    let stranger = ViewError::Stranger(ValidatorId(9));
    assert_eq!(refusal(|trace| trace.vertices[5].author = ValidatorId(9)), stranger);
    assert_eq!(refusal(|trace| _ = trace.vertices[5].parents.insert(ValidatorId(9))), stranger);
    let round = refusal(|trace| trace.vertices[5].round = Round(u64::MAX));
    assert_eq!(round, ViewError::Round(Round(u64::MAX)));
    let repeated = refusal(|trace| trace.vertices[9].author = ValidatorId(0));
    assert!(matches!(repeated, ViewError::Repeated(id) if id.round == Round(3)));
    assert!(matches!(refusal(|trace| trace.config.stakes[0] = Stake(0)), ViewError::Stakes(_)));

    let trace = trace();
    let builder = DagView::builder(&trace, &[]);
    assert_eq!(builder.clone().names(["a"]).build().unwrap_err(), ViewError::Names(1, 4));
    let scores = builder.standings([Standing::new(CommitIndex(1), vec![], vec![7])]).build();
    assert_eq!(scores.unwrap_err(), ViewError::Scores(CommitIndex(1), 1, 4));
}
