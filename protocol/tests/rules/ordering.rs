//! Properties of the commit rule over seeded random DAGs.

use std::collections::BTreeSet;

use hammerhead_protocol::*;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

/// Runs `check` on a random committee, its DAG, and the commits of delivery round by round.
fn for_each_seed(check: impl Fn(u64, &Committee, &[Certificate], &[Commit], &mut ChaCha8Rng)) {
    let mut commits = 0;
    for seed in 0..150 {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let stakes: Vec<u64> =
            (0..random.random_range(1..=7)).map(|_| random.random_range(1..=4)).collect();
        let committee = committee(&stakes, |parameters| {
            parameters.policy = (*Policies::default().names().choose(random).unwrap()).into();
            parameters.pipelined = random.random();
            parameters.window = random.random_range(1..=5);
            parameters.demote_percent = random.random_range(0..=100);
            parameters.gc_depth = *[2, 3, 6, 50].choose(random).unwrap();
            parameters.set_strikes(random.random_bool(0.7));
        });
        let dag = random_dag(&committee, random);
        let mut reference = Validator::new(&committee);
        commits += reference.deliver(&dag).commits.len();
        check(seed, &committee, &dag, &reference.commits, random);
    }
    assert!(commits > 1500, "the DAGs gave only {commits} commits to compare");
}

#[test]
fn any_delivery_order_gives_the_same_commits() {
    for_each_seed(|seed, committee, dag, expected, random| {
        for _ in 0..4 {
            let mut shuffled = dag.to_vec();
            shuffled.shuffle(random);
            assert_eq!(
                Validator::new(committee).deliver(&shuffled).commits,
                expected,
                "seed {seed}"
            );
        }
    });
}

#[test]
fn a_partial_view_gives_a_prefix() {
    for_each_seed(|seed, committee, dag, expected, random| {
        let seen: Vec<_> = dag.iter().filter(|_| random.random_bool(0.98)).cloned().collect();
        let mut validator = Validator::new(committee);
        assert!(expected.starts_with(&validator.deliver(&seen).commits), "seed {seed}");
    });
}

#[test]
fn a_restart_changes_nothing() {
    for_each_seed(|seed, committee, dag, expected, random| {
        let mut validator = Validator::new(committee);
        validator.deliver(&dag[..random.random_range(0..dag.len())]).restart().deliver(dag);
        assert_eq!(validator.commits, expected, "seed {seed}");
    });
}

#[test]
fn no_vertex_is_ordered_twice_and_time_never_falls() {
    for_each_seed(|seed, _, _, commits, _| {
        let mut ordered = BTreeSet::new();
        let mut vertices = commits.iter().flat_map(|commit| &commit.vertices);
        assert!(vertices.all(|vertex| ordered.insert(vertex)), "seed {seed}");
        assert!(commits.is_sorted_by_key(|commit| commit.time), "seed {seed}");
    });
}

#[test]
fn the_early_commit_never_changes_the_order() {
    for_each_seed(|seed, committee, dag, expected, _| {
        let mut validator = Validator::new(committee);
        let mut previous = set([]);
        for round in dag.chunk_by(|left, right| left.round == right.round) {
            let authors = round.iter().map(|vertex| vertex.author).collect();
            // Headers that never get certified count too. These support every possible anchor.
            for absent in (committee.stakes().everyone() - authors).iter() {
                validator.orderer.observe(&header(round[0].round.0, absent.0, previous));
            }
            round.iter().for_each(|vertex| validator.orderer.observe(vertex));
            validator.settle();
            validator.deliver(round);
            previous = authors;
        }
        assert_eq!(validator.commits, expected, "seed {seed}");
    });
}

#[test]
fn the_early_commit_needs_a_quorum_of_authors_and_pipelining() {
    for pipelined in [true, false] {
        let committee = committee(&[1; 4], |parameters| parameters.pipelined = pipelined);
        let (everyone, round) = (set(0..4), committee.parameters().step());
        let mut validator = Validator::new(&committee);
        validator.deliver(&full_dag(everyone, round));
        let mut commits_after = |author| {
            validator.orderer.observe(&header(round + 1, author, everyone));
            validator.settle();
            validator.commits.len()
        };
        assert_eq!([0, 1, 1, 2].map(&mut commits_after), [0, 0, 0, usize::from(pipelined)]);
    }
}
