//! Random bit flips in stopped nodes' folders.

use std::time::UNIX_EPOCH;

use super::{scaled, setting};
use crate::damage::survive_flips;

const FLIPS: u64 = 50;

fn seed() -> u64 {
    let seed = setting("SOAK_SEED").unwrap_or_else(|| UNIX_EPOCH.elapsed().unwrap().as_secs());
    println!("SOAK_SEED={seed}");
    seed
}

#[tokio::test]
#[ignore = "soak"]
async fn each_flipped_bit_is_mended_or_has_a_remedy_that_works() {
    survive_flips("counter", scaled(FLIPS), seed()).await;
}

#[tokio::test]
#[ignore = "soak"]
async fn so_is_each_beside_an_application_with_a_database() {
    survive_flips("kv", scaled(FLIPS), seed()).await;
}
