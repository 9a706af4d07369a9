//! What one message can cost its receiver is bounded, however often it comes.

use std::sync::Arc;

use hammerhead_actors::messages::{BatchReceived, Item, Outgoing, PeerMessage, Propose};
use hammerhead_actors::net::{Lane, Link};
use hammerhead_actors::protocol::{
    Batch, BatchRef, Nonce, Parameters, ProtocolVersion, Timestamp, Transaction, ValidatorId, codec,
};
use hammerhead_actors::{Bytes, Event, NodeContext};
use hammerhead_testkit::{Fault, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::support::*;

fn short() -> Scenario {
    light().load_to([A]).duration(secs(1))
}

/// `D` does `act` just before its headers of these `rounds`.
fn in_rounds(
    rounds: &'static [u64],
    act: impl Fn(&NodeContext) + Clone + Send + Sync + 'static,
) -> Fault {
    let fault = rule([D], move |propose: Propose, next, node| {
        if rounds.contains(&propose.0.round.0) {
            act(node);
        }
        next.send(propose);
    });
    fault.byzantine()
}

fn send_to_a(frame: &Bytes, copies: usize, node: &NodeContext) {
    let identity = node.committee().members()[usize::from(A)].identity;
    (0..copies).for_each(|_| node.transport().send(identity, Lane::Bulk, frame.clone()));
}

#[test]
fn a_batch_that_is_asked_for_with_a_wrong_size_counts_as_what_had_to_be_read() {
    let liar = rule([D], |received: BatchReceived, next, node| {
        let item = Item::Batch(BatchRef { bytes: 1, ..received.batch.reference() });
        node.send(to(A, PeerMessage::Fetch(vec![item; 512]), node));
        next.send(received);
    });
    let mut scenario = short().load(3).tx_size(1 << 19).fault(liar.byzantine());
    let lookups = Tape::of(&mut scenario, |outgoing: Outgoing| match outgoing.message {
        PeerMessage::NotHeld(items) => Some(items.len()),
        _ => None,
    });
    flawless(&scenario);
    assert_eq!(lookups.by(A).map(|seen| seen.what).max(), Some(8));
}

#[test]
fn a_flood_of_recalls_gets_few_answers() {
    let mut scenario = short().fault(in_rounds(&[5], |node| {
        send_to_a(&PeerMessage::Recall(Timestamp(7)).encode(node.committee().epoch()), 500, node);
    }));
    let answers = Tape::of(&mut scenario, |outgoing: Outgoing| match outgoing.message {
        PeerMessage::Recollection(told) => (told.started == Timestamp(7)).then_some(()),
        _ => None,
    });
    flawless(&scenario);
    assert!((15..=21).contains(&answers.by(A).count()), "{}", answers.by(A).count());
}

#[test]
fn batches_that_are_dear_to_hash_wait_for_their_senders_rate() {
    const EACH: usize = 50_000;
    let empty = |number| Transaction::new(Nonce((number as u128).to_le_bytes()), "");
    let crowded = Batch::of(&Vec::from_iter((0..EACH).map(empty)), &Parameters::default()).unwrap();
    let flood = in_rounds(&[2, 4], move |node| {
        let frame = PeerMessage::Batch(crowded.bytes().clone()).encode(node.committee().epoch());
        send_to_a(&frame, 30, node);
    });
    let mut scenario = short().protocol(ProtocolVersion::V1).fault(flood);
    let hashed = Tape::of(&mut scenario, |received: BatchReceived| {
        (received.batch.ids().len() == EACH).then_some(())
    });
    flawless(&scenario);
    // Two million transactions pass at once, and the third million takes half a second.
    let times = Vec::from_iter(hashed.by(A).map(|seen| seen.at));
    assert_eq!(times.len(), 60);
    assert!(times[59] - times[0] > millis(450), "{times:?}");
}

#[test]
fn long_junk_is_not_quoted_in_full_and_its_sender_soon_goes_unheard() {
    let junk = codec::encode(&"\u{1}".repeat(200_000));
    let mut scenario = short().fault(in_rounds(&[5], move |node| send_to_a(&junk, 50, node)));
    let causes = Tape::of(&mut scenario, |event| match event {
        Event::BadMessage(_, cause) => Some(cause.len()),
        _ => None,
    });
    flawless(&scenario);
    let lengths = Vec::from_iter(causes.by(A).map(|seen| seen.what));
    assert!((5..=6).contains(&lengths.len()) && lengths[0] <= 1000, "{lengths:?}");
}

/// Counts the lines that say `connected` at the level `info`.
struct Connections(Arc<Mutex<usize>>);

impl slog::Drain for Connections {
    type Ok = ();
    type Err = slog::Never;

    fn log(&self, record: &slog::Record, _: &slog::OwnedKVList) -> Result<(), slog::Never> {
        let counts = record.level() == slog::Level::Info && record.msg().to_string() == "connected";
        *self.0.lock() += usize::from(counts);
        Ok(())
    }
}

#[test]
fn a_peer_that_keeps_reconnecting_does_not_flood_the_log() {
    let lines = Arc::new(Mutex::new(0));
    let counted = lines.clone();
    let scenario = short().each_node(move |validator, node| {
        let drain = slog::Fuse(std::sync::Mutex::new(Connections(counted.clone())));
        let logger = slog::Logger::root(drain, slog::o!());
        if validator == ValidatorId(D) { node.logger(logger) } else { node }
    });
    flawless(&scenario.fault(in_rounds(&[5], |node| {
        let peer = node.committee().members()[usize::from(A)].identity;
        (0..100).for_each(|_| node.emit(Event::Link(peer, Link::Up)));
    })));
    assert!((4..=9).contains(&*lines.lock()), "{lines:?}");
}
