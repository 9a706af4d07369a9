//! What the vectors leave out of strikes: their cap, their forgiveness, and the option itself.

use hammerhead_protocol::*;

use crate::support::*;

const LATE: ValidatorId = ValidatorId(3);

/// The commit, the number of strikes and the commits on the bench for each strike of `LATE`, which
/// nobody else links to when it leads one of the `late` rounds. Nobody can be demoted, so it keeps
/// its slots however often it is struck.
fn strikes_over(rounds: u64, late: impl Fn(u64) -> bool) -> Vec<(u64, u32, u64)> {
    let committee = committee(&[1; 4], |parameters| {
        parameters.demote_percent = 0;
        parameters.set_strikes(true);
    });
    let table = PolicyContext::new(&committee).base_table().clone();
    let (mut validator, mut strikes, mut known) = (Validator::new(&committee), Vec::new(), None);
    for round in 1..=rounds {
        let shunned = late(round - 1) && table.leader(Round(round - 1)) == LATE;
        for author in 0..4 {
            let parents = match (round, shunned && author != LATE.0) {
                (1, _) => set([]),
                (_, true) => set(0..3),
                (_, false) => set(0..4),
            };
            validator.orderer.insert(unsigned(header(round, author, parents)));
        }
        while let Some(commit) = validator.orderer.next_commit(validator.election.schedule()) {
            validator.election.on_commit(&commit);
            let benched = validator.election.schedule().benched.first().copied();
            if let Some(Benching { validator, strikes: count, round, until, .. }) = benched
                && known != benched
            {
                assert_eq!((validator, table.leader(round)), (LATE, LATE));
                strikes.push((commit.index.0, count, until.0 - commit.index.0));
            }
            known = benched;
        }
    }
    strikes
}

#[test]
fn each_strike_doubles_the_bench_until_the_sixth() {
    let strikes = strikes_over(100, |_| true);
    let benches: Vec<_> = strikes.iter().map(|(_, count, bench)| (*count, *bench)).collect();
    let expected = [(1, 8), (2, 16), (3, 32), (4, 64), (5, 128), (6, 256), (6, 256), (6, 256)];
    assert_eq!(benches[..8], expected);
}

#[test]
fn a_relapse_counts_on_unless_it_comes_64_n_commits_after_the_bench() {
    let mut outcomes = Vec::new();
    for relapse in (260..300).step_by(4) {
        let strikes = strikes_over(relapse + 20, |round| round < 9 || round >= relapse);
        let (before, after) = strikes.split_at(strikes.partition_point(|(at, ..)| *at < 100));
        let (&(at, count, bench), &(again_at, count_again, _)) =
            (before.last().unwrap(), &after[0]);
        let forgiven = again_at >= at + bench + 64 * 4;
        assert_eq!(count_again, if forgiven { 1 } else { count + 1 }, "{strikes:?}");
        outcomes.push(forgiven);
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false), "{outcomes:?}");
}

#[test]
fn only_a_new_hammerhead_network_that_says_nothing_gets_strikes() {
    assert!(!Parameters::newest().has_strikes());
    assert!(Parameters::newest().for_new_network().has_strikes());
    let changes: [fn(&mut Parameters); 2] = [
        |parameters| parameters.set_strikes(false),
        |parameters| parameters.policy = "round-robin".into(),
    ];
    for change in changes {
        let mut parameters = Parameters::newest();
        change(&mut parameters);
        assert_eq!(parameters.clone().for_new_network(), parameters);
    }
}

#[test]
fn a_new_network_under_protocol_1_has_no_option_that_the_first_release_would_refuse() {
    let (first, mut declined) = (Parameters::default(), Parameters::default());
    declined.set_strikes(false);
    assert_eq!(first.clone().for_new_network(), first);
    assert_eq!(declined.for_new_network(), first);
}

#[test]
fn strikes_change_the_chain_and_must_be_true_or_false() {
    let with = |value| {
        committee(&[1], |parameters| {
            drop(parameters.policy_options.insert("strikes".into(), value))
        })
    };
    assert_ne!(with(OptionValue::Boolean(true)).chain(), committee(&[1], |_| ()).chain());
    let context = PolicyContext::new(&with(OptionValue::Integer(1)));
    let error = Election::new(context, &Policies::default(), Position::START, None).err().unwrap();
    assert!(error.0.contains("expected a boolean"), "{error}");
}
