//! The BatchStore's rules, without a node.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hammerhead_protocol::{
    Batch, CommitIndex, Header, Identity, Label, Nonce, Parameters, Round, Transaction,
};
use tokio::time::Instant;

use super::state::{BatchStoreState, Effect};
use crate::fixtures::{batch, certify, commits, committee, header, vertex};
use crate::messages::{Item, NamedBatch};

const OBSERVER: Identity = Identity([9; 32]);

/// A BatchStore, and the identity of validator 1.
fn store() -> (BatchStoreState, Identity) {
    let committee = Arc::new(committee(4));
    (
        BatchStoreState::new(committee.clone(), Round(0), Instant::now()),
        committee.members()[1].identity,
    )
}

fn naming(batches: &[&Batch]) -> Header {
    let mut fields = header(1, 1, &[]);
    fields.batches = batches.iter().map(|batch| batch.reference()).collect();
    fields.into()
}

#[test]
fn a_header_is_confirmed_only_after_all_its_batches_are_stored() {
    let ((mut state, author), now, [first, second]) = (store(), Instant::now(), [1, 2].map(batch));
    state.on_header(naming(&[&first, &second]), now);
    assert!(matches!(&state.take_effects()[..], [Effect::Want(wanted)] if wanted.items.len() == 2));
    state.on_received(author, first, now);
    let effects = state.take_effects();
    assert!(matches!(
        effects[..],
        [Effect::Store(_), Effect::Found(_), Effect::AwaitingOrder(true)]
    ));

    state.on_tick(now + Duration::from_secs(5));
    let [Effect::Want(wanted)] = &state.take_effects()[..] else { panic!("nothing is wanted") };
    assert_eq!((&wanted.items[..], wanted.first), (&[Item::Batch(second.reference())][..], author));
    state.on_received(author, second, now);
    let effects = state.take_effects();
    assert!(matches!(effects[..], [Effect::Store(_), Effect::Found(_), Effect::Held(..)]));
}

#[test]
fn under_protocol_2_a_header_with_too_many_transactions_gets_no_vote() {
    let (first, limits, now) = (committee(4), Parameters::newest(), Instant::now());
    let second = Arc::new(first.successor(first.members().to_vec(), &limits).unwrap());
    let empty = vec![Transaction::new(Nonce([0; 16]), ""); limits.max_header_transactions() / 4];
    let quarter = Batch::of(&empty, &limits).unwrap();
    for (committee, times, is_held) in
        [(Arc::new(first), 5, true), (second.clone(), 4, true), (second, 5, false)]
    {
        let author = committee.members()[1].identity;
        let mut state = BatchStoreState::new(committee, Round(0), now);
        state.on_received(author, quarter.clone(), now);
        state.on_header(naming(&vec![&quarter; times]), now);
        assert_eq!(
            state.take_effects().iter().any(|each| matches!(each, Effect::Held(..))),
            is_held
        );
    }
}

#[test]
fn an_observers_batch_is_taken_only_once_it_is_to_be_adopted() {
    let ((mut state, _), now, name) = (store(), Instant::now(), batch(1).reference());
    state.on_received(OBSERVER, batch(1), now);
    assert!(state.take_effects().is_empty());

    state.on_adoption_asked(OBSERVER, &[name], now);
    state.on_read(&[], &[name], now);
    assert!(matches!(state.take_effects()[..], [Effect::Read(_), Effect::Want(_)]));
    state.on_received(OBSERVER, batch(1), now);
    let held_by_the_mempool = state.take_effects();
    assert!(matches!(held_by_the_mempool[..], [Effect::Store(_), _, Effect::Adopted(_), _]));

    state.on_adoption_asked(OBSERVER, &[name], now);
    assert!(state.take_effects().is_empty(), "it is adopted once at a time");
    drop(held_by_the_mempool);
    state.on_adoption_asked(OBSERVER, &[name], now);
    assert!(matches!(state.take_effects()[..], [Effect::Adopted(_)]));
}

#[test]
fn a_labelled_batch_is_adopted_until_it_has_executed_and_never_as_a_validators_guest() {
    let (first, now) = (committee(4), Instant::now());
    let second =
        Arc::new(first.successor(first.members().to_vec(), &Parameters::newest()).unwrap());
    let validator = second.members()[1].identity;
    let mut state = BatchStoreState::new(second.clone(), Round(0), now);
    let sealed = |author, expiry| {
        let label = Label::new(author, CommitIndex(expiry), 0);
        Batch::labelled(&[batch(1)], label, second.chain(), |_| Some([1; 64]))
    };
    let adopts = |state: &mut BatchStoreState, asker, batch: &Batch| {
        state.on_adoption_asked(asker, &[batch.reference()], now);
        state.on_received(asker, batch.clone(), now);
        state.take_effects().iter().any(|effect| matches!(effect, Effect::Adopted(_)))
    };
    let of_an_observer = sealed(OBSERVER, 9);
    assert!(adopts(&mut state, validator, &sealed(validator, 9)));
    assert!(!adopts(&mut state, validator, &of_an_observer));
    state.on_commit(&commits(&[std::slice::from_ref(&of_an_observer)])[0]);
    assert!(adopts(&mut state, OBSERVER, &of_an_observer), "it may have been passed over");
    state.on_executed(&of_an_observer.reference());
    assert!(!adopts(&mut state, OBSERVER, &of_an_observer));
    assert!(!adopts(&mut state, OBSERVER, &sealed(OBSERVER, 1)), "it has expired");
}

#[test]
fn an_ordered_batch_is_not_adopted() {
    let (mut state, peer) = store();
    state.on_commit(&commits(&[&[batch(1)]])[0]);
    state.on_adoption_asked(peer, &[batch(1).reference()], Instant::now());
    assert!(state.take_effects().is_empty());
}

#[test]
fn a_batch_is_loaded_from_the_cache_once_and_then_from_the_store() {
    let ((mut state, _), batch) = (store(), batch(1));
    let load = || vec![NamedBatch { batch: batch.reference(), vertex: vertex(1, 1, &[]) }];
    state.on_sealed(&batch);
    state.take_effects();
    state.on_load(load());
    state.on_load(load());
    state.on_read(std::slice::from_ref(&batch), &[], Instant::now());
    let effects = state.take_effects();
    assert!(matches!(effects[..], [Effect::Loaded(_), Effect::Read(_), Effect::Loaded(_)]));
}

#[test]
fn old_batches_stay_in_use_until_pruning_has_ended() {
    let ((mut state, peer), name) = (store(), batch(1).reference());
    state.on_received(peer, batch(1), Instant::now());
    state.is_pruning = true;
    state.on_commit(commits(&[&[][..]; 300]).last().unwrap());
    assert!(state.is_in_use(&name));
    state.on_pruned();
    assert!(!state.is_in_use(&name));
    assert!(
        state
            .take_effects()
            .iter()
            .any(|effect| matches!(effect, Effect::Strays(all) if *all == [name]))
    );
}

#[test]
fn an_author_that_never_certifies_its_headers_runs_out_of_credit() {
    let ((mut state, author), now) = (store(), Instant::now());
    let payload = Bytes::from(vec![0; 1 << 20]);
    let large = |round: u8| {
        let transaction = Transaction::new(Nonce([round; 16]), payload.clone());
        Batch::of(&[transaction], &Parameters::default()).unwrap()
    };
    let offer = |state: &mut BatchStoreState, round: u8| {
        let batch = large(round);
        let mut fields = header(round.into(), 1, &[]);
        fields.batches = vec![batch.reference()];
        state.on_header(fields.clone().into(), now);
        state.on_received(author, batch, now);
        state.take_effects().iter().any(|each| matches!(each, Effect::Store(_))).then_some(fields)
    };
    let mut stored: Vec<_> = (1..=200).map_while(|round| offer(&mut state, round)).collect();
    assert_eq!(stored.len(), 63 + 63, "its budget, and four headers on credit");
    state.on_vertex(&certify(stored.pop().unwrap()));
    assert!(offer(&mut state, 201).is_some() && offer(&mut state, 202).is_none());

    let mut late = header(203, 1, &[]);
    late.batches = vec![large(203).reference()];
    state.on_vertex(&certify(late));
    assert!(offer(&mut state, 203).is_some(), "a certified batch needs no credit");
}
