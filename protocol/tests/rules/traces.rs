//! Replaying recorded DAGs.

use std::fs;
use std::path::Path;

use hammerhead_protocol::{Trace, text};
use serde_json::{Value, json};

#[test]
fn every_vector_gives_its_commits_forwards_and_backwards() {
    let mut checked = 0;
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/vectors")).unwrap()
    {
        let path = entry.unwrap().path();
        let Some(name) = path.to_str().unwrap().strip_suffix(".commits.json") else { continue };
        let expected: Value = text::from_json(&fs::read(&path).unwrap()).unwrap();
        let mut trace: Trace = text::from_json(&fs::read(format!("{name}.json")).unwrap()).unwrap();
        for _ in 0..2 {
            assert_eq!(json!(trace.replay().unwrap().commits), expected, "{name}");
            trace.vertices.reverse();
        }
        checked += 1;
    }
    assert_eq!(checked, 34);
}

fn trace(change: impl FnOnce(&mut Value)) -> Result<Trace, String> {
    let mut trace = json!({
        "config": {"stakes": [1, 1], "table": [0, 1], "policy": "hammerhead", "pipelined": true,
                   "window": 10, "demote_percent": 33, "gc_depth": 50},
        "vertices": [{"round": 1, "author": 0}, {"round": 1, "author": 1},
                     {"round": 2, "author": 0, "parents": [0, 1]}],
    });
    change(&mut trace);
    text::from_json(trace.to_string().as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn a_bad_trace_names_its_fault() {
    for (pointer, value, cause) in [
        ("/config/stakes", json!([1, 0]), "validator 1 has a stake of 0"),
        ("/config/table", json!([]), "at least one slot"),
        ("/config/table", json!([2]), "names validator 2"),
        ("/config/policy", json!("hamerhead"), "did you mean `hammerhead`?"),
        ("/config/window", json!(0), "`window` is 0"),
        ("/config/gc_depth", json!(1), "`gc_depth` is 1"),
        ("/vertices/0/round", json!(0), "rounds start at 1"),
        ("/vertices/0/author", json!(9), "validator 9 is not in the committee"),
        ("/vertices/2/parents", json!([0]), "round 2, author 0: its parents must hold a quorum"),
        ("/vertices/1", json!({"round": 1, "author": 0, "time": 5}), "two different vertices"),
        ("/vertices/1", json!({"round": 1, "author": 1, "weak": [[3, 0]]}), "its weak link"),
    ] {
        let error = trace(|trace| *trace.pointer_mut(pointer).unwrap() = value)
            .and_then(|trace| trace.replay().map_err(|error| error.to_string()))
            .unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_vertex_without_its_links_is_reported_as_stranded() {
    let trace = trace(|trace| trace["vertices"][2]["round"] = json!(u64::MAX)).unwrap();
    let replay = trace.replay().unwrap();
    assert_eq!(json!(replay.stranded), json!([[[u64::MAX, 0], [u64::MAX - 1, 0]]]));
}
