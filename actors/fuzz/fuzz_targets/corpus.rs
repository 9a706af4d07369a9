//! The inputs that a fuzzer starts from.

use std::fs;
use std::path::Path;

use hammerhead_actors::Bytes;

/// Adds `examples` to the corpus of `target` under `root`, where `cargo fuzz` looks for it.
pub(crate) fn seed(root: impl AsRef<Path>, target: &str, examples: Vec<Bytes>) {
    let corpus = root.as_ref().join("corpus").join(target);
    fs::create_dir_all(&corpus).expect("the corpus is writable");
    for (number, example) in examples.iter().enumerate() {
        fs::write(corpus.join(format!("example-{number}")), example)
            .expect("the corpus is writable");
    }
}
