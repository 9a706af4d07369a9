//! A trace file, as `replay --html` takes it: read, ordered and laid out.

#![cfg_attr(not(test), no_main)]

#[cfg(not(test))]
mod corpus;
#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(
    init: corpus::seed(env!("CARGO_MANIFEST_DIR"), "trace", examples()),
    |input: &[u8]| {
        check(input);
    }
);

use hammerhead_actors::Bytes;
use hammerhead_actors::protocol::{Trace, text};
use hammerhead_actors::viewer::DagView;

/// Whether `input` is a trace. Panics on a bug.
pub(crate) fn check(input: &[u8]) -> bool {
    let Ok(mut trace) = text::from_json::<Trace>(input) else { return false };
    let Ok(replay) = trace.replay() else { return false };
    let drawn = DagView::builder(&trace, &replay.commits).build().is_ok();
    trace.vertices.reverse();
    let backwards = trace.replay().map(|replay| replay.commits);
    assert_eq!(backwards, Ok(replay.commits), "the order depends on how the vertices arrive");
    drawn
}

pub(crate) fn examples() -> Vec<Bytes> {
    let traces = [
        include_str!("../../../protocol/tests/vectors/one-validator.json"),
        include_str!("../../../protocol/tests/vectors/anchor-in-hand.json"),
        include_str!("../../../protocol/tests/vectors/dominant-stake.json"),
        include_str!("../../../protocol/tests/vectors/link-below-the-floor.json"),
        include_str!("../../../protocol/tests/vectors/pipelined.json"),
    ];
    traces.map(|trace| trace.replace([' ', '\n'], "").into()).into()
}
