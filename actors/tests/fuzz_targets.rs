//! Compiles and lints the fuzzers with the workspace, and runs each near its examples.

#[path = "../fuzz/fuzz_targets/client_batch.rs"]
mod client_batch;
#[path = "../fuzz/fuzz_targets/corpus.rs"]
mod corpus;
#[path = "../fuzz/fuzz_targets/peer_message.rs"]
mod peer_message;
#[path = "../fuzz/fuzz_targets/trace.rs"]
mod trace;

use hammerhead_actors::Bytes;

fn takes_examples_and_survives_damage(check: fn(&[u8]) -> bool, examples: Vec<Bytes>) {
    let root = tempfile::tempdir().expect("there is a temporary folder");
    corpus::seed(&root, "target", examples);
    for file in root.path().join("corpus/target").read_dir().expect("the corpus is there") {
        let example = file.and_then(|file| std::fs::read(file.path())).expect("it is readable");
        assert!(check(&example), "{example:?}");
        assert!(!check(&example[..example.len() - 1]), "{example:?}");
        for place in 0..example.len() {
            let mut damaged = example.clone();
            damaged[place] ^= 1;
            check(&damaged);
        }
    }
}

#[test]
fn peer_messages() {
    takes_examples_and_survives_damage(peer_message::check, peer_message::examples());
}

#[test]
fn client_batches() {
    takes_examples_and_survives_damage(client_batch::check, client_batch::examples());
}

#[test]
fn traces() {
    takes_examples_and_survives_damage(trace::check, trace::examples());
}
