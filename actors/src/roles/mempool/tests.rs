//! The Mempool's rules, without a node.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use hammerhead_protocol::{Batch, CommitIndex, Nonce, Parameters, Round, Transaction};
use tokio::time::Instant;

use super::rhythm::Rhythm;
use super::state::{Effect, MempoolState};
use super::{Intake, Mempool, Submission};
use crate::base::budget::Budget;
use crate::base::carry_over::CarryOver;
use crate::base::halt::Halt;
use crate::base::timing::Timing;
use crate::fixtures::commits;
use crate::messages::{ClientReply, Submitted};
use crate::runtime::handles::OwnBatch;
use crate::{Outcome, RequestError, Ticket};

/// A header holds eight transactions of one byte, and a batch two.
fn limits() -> Parameters {
    let mut limits = Parameters::default();
    (limits.max_transaction_bytes, limits.max_header_bytes) = (1, 8 * 21);
    limits
}

fn batch(numbers: &[u8]) -> Batch {
    let transaction = |number: &u8| Transaction::new(Nonce([*number; 16]), vec![*number]);
    Batch::of(&Vec::from_iter(numbers.iter().map(transaction)), &limits()).unwrap()
}

fn mempool(validates: bool, pool: Option<Box<dyn Mempool>>) -> MempoolState {
    let intake = CarryOver::new(Intake::new(pool)).borrow();
    MempoolState::new(limits(), validates, (intake, Box::new(Batch::join)), Round(0))
}

fn submit(state: &mut MempoolState, number: u8) -> Ticket {
    let permit = Budget::new(1).take(1);
    let (ticket, progress) = Ticket::new(permit, Timing::default(), Halt::default());
    let reply = ClientReply::new(progress, ());
    let submitted = Submitted {
        batch: batch(&[number]),
        client: None,
        urgent: false,
        is_barrier: false,
        reply,
    };
    state.on_accepted(submitted, Instant::now());
    ticket
}

/// The payloads of each batch that has been sealed since the last look.
fn sealed(state: &mut MempoolState) -> Vec<Vec<u8>> {
    let payloads = |effect| match effect {
        Effect::Accept(batch, _) => Some(batch.payloads().flatten().copied().collect()),
        _ => None,
    };
    state.take_effects().into_iter().filter_map(payloads).collect()
}

#[test]
fn an_idle_node_seals_at_once_and_a_busy_one_when_full_or_proposing() {
    let mut state = mempool(true, None);
    submit(&mut state, 1);
    let effects = state.take_effects();
    assert!(matches!(effects[..], [Effect::Accept(..), Effect::Broadcast(_), Effect::Busy(true)]));
    (2..=4).for_each(|number| drop(submit(&mut state, number)));
    assert_eq!(sealed(&mut state), [[2, 3]]);

    state.on_payload_wanted(Round(1), Instant::now());
    let named = [&[1][..], &[2, 3], &[4]].map(|numbers| batch(numbers).reference());
    let effects = state.take_effects();
    assert!(matches!(effects.last(), Some(Effect::Payload(Round(1), all)) if *all == named));
}

#[test]
fn an_open_batch_is_sealed_when_it_is_old_or_the_network_falls_idle() {
    for falls_idle in [false, true] {
        let mut state = mempool(true, None);
        state.on_awaiting_order(true, Instant::now());
        submit(&mut state, 1);
        state.on_tick(Instant::now() - Duration::from_millis(1));
        assert!(sealed(&mut state).is_empty());
        match falls_idle {
            true => state.on_awaiting_order(false, Instant::now()),
            false => state.on_tick(Instant::now() + Duration::from_secs(1)),
        }
        assert_eq!(sealed(&mut state), [[1]]);
    }
}

#[test]
fn for_a_leader_to_carry_a_lone_transaction_is_sealed_at_once_and_the_next_ones_together() {
    let mut state = mempool(true, None);
    state.rhythm = Some(Rhythm::new(4));
    state.on_awaiting_order(true, Instant::now());
    submit(&mut state, 1);
    assert_eq!(sealed(&mut state), [[1]]);
    // As if that had been sealed just now, however slowly this test runs.
    let later = Instant::now() + Duration::from_secs(60);
    state.rhythm.as_mut().unwrap().sealed(later);
    submit(&mut state, 2);
    assert!(matches!(state.take_effects()[..], [Effect::SetSealTimer(_)]));
    state.on_seal_timer(later + Duration::from_secs(60));
    assert_eq!(sealed(&mut state), [[2]]);
}

#[test]
fn each_client_gets_its_own_outcomes_and_the_node_then_rests() {
    let (mut state, now, joined) = (mempool(true, None), Instant::now(), batch(&[1, 2]));
    state.on_awaiting_order(true, now);
    let mut tickets = [1, 2].map(|number| submit(&mut state, number));
    state.take_effects();
    state.on_commit(&commits(&[std::slice::from_ref(&joined)])[0], now);
    state.on_awaiting_order(false, now);
    let effects = state.take_effects();
    assert!(matches!(effects[..], [Effect::Ordered(_, CommitIndex(1)), Effect::Busy(false)]));

    let outcome = |id: &_| Outcome::new(*id, CommitIndex(1), None);
    let outcomes: Vec<_> = joined.ids().iter().map(outcome).collect();
    state.on_executed(joined.reference(), &outcomes);
    for (ticket, outcome) in tickets.iter_mut().zip(outcomes) {
        assert_eq!(ticket.executed().now_or_never(), Some(Ok(Arc::from([outcome]))));
    }
}

#[test]
fn an_observer_offers_its_batches_and_broadcasts_none() {
    let mut state = mempool(false, None);
    submit(&mut state, 1);
    let effects = state.take_effects();
    assert!(matches!(effects[..], [Effect::Accept(..), Effect::Offer(_), Effect::Busy(true)]));
}

#[test]
fn after_a_restart_only_what_no_header_names_is_proposed_again() {
    let own = |number, proposed_in, is_ordered| OwnBatch {
        batch: batch(&[number]).reference(),
        proposed_in,
        is_ordered,
        expiry: None,
        transactions: 1,
    };
    let own = [own(1, None, true), own(2, Some(Round(4)), false), own(3, None, false)];
    let (mut state, budget) = (mempool(true, None), Budget::new(0));
    state.resume(&own, &budget);
    state.on_payload_wanted(Round(5), Instant::now());
    let effects = state.take_effects();
    assert!(matches!(&effects[0], Effect::Payload(_, batches) if *batches == [own[2].batch]));
    assert_eq!(budget.used(), 2 * 21);
}

/// The latest goes first. It rejects 0, and holds no more than four.
#[derive(Default)]
struct Stack(Vec<Submission>);

impl Mempool for Stack {
    fn admit(&mut self, submission: Submission) {
        if submission.transactions().payloads().eq([[0]]) {
            submission.reject(0, "nothing");
        } else if self.0.len() < 4 {
            self.0.push(submission);
        }
    }

    fn select(&mut self) -> Option<Submission> {
        self.0.pop()
    }
}

#[test]
fn a_pool_of_ones_own_orders_what_the_next_header_has_no_room_for() {
    let mut state = mempool(true, Some(Box::new(Stack::default())));
    state.on_awaiting_order(true, Instant::now());
    (1..=12).for_each(|number| drop(submit(&mut state, number)));
    assert_eq!(sealed(&mut state), [[2, 1], [4, 3], [6, 5], [8, 7]]);

    let answer = |mut ticket: Ticket| ticket.stored().now_or_never().unwrap().unwrap_err();
    assert_eq!(answer(submit(&mut state, 13)), RequestError::Full);
    assert_eq!(answer(submit(&mut state, 0)).to_string(), "nothing");

    state.on_payload_wanted(Round(1), Instant::now());
    assert!(sealed(&mut state).is_empty());
    state.on_payload_wanted(Round(2), Instant::now());
    assert_eq!(sealed(&mut state), [[12, 11], [10, 9]]);
}

#[test]
fn adopted_batches_leave_a_pool_of_ones_own_its_room() {
    let mut state = mempool(true, Some(Box::new(Stack::default())));
    (10..20).for_each(|number| state.on_adopted(batch(&[number]), None, Instant::now()));
    submit(&mut state, 1);
    assert_eq!(sealed(&mut state), [[1]]);
}
