//! The body of a bulk submission: parsed, checked by `kv`, joined with another, and read by a peer.

#![cfg_attr(not(test), no_main)]

#[cfg(not(test))]
mod corpus;
#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(
    init: corpus::seed(env!("CARGO_MANIFEST_DIR"), "client_batch", examples()),
    |input: &[u8]| {
        check(input);
    }
);

use hammerhead_actors::apps::{KeyValue, KvCommand};
use hammerhead_actors::protocol::{Batch, Nonce, Parameters, Transaction};
use hammerhead_actors::{Application, Bytes};

/// Small enough for short inputs to go past it.
const MAX_TRANSACTION_BYTES: usize = 200;

/// Whether a node that runs `kv` would accept `input`. Panics on a bug.
pub(crate) fn check(input: &[u8]) -> bool {
    let mut limits = Parameters::default();
    limits.max_transaction_bytes = MAX_TRANSACTION_BYTES;
    let Ok(batch) = Batch::parse(Bytes::copy_from_slice(input), &limits) else { return false };
    assert_eq!(batch.check(&limits), Ok(()));
    assert_eq!(batch.payloads().count(), batch.ids().len());
    let sizes = batch.payloads().map(|payload| Transaction::OVERHEAD_BYTES + payload.len());
    assert_eq!(sizes.sum::<usize>(), input.len());

    // A peer hashes the bytes anew, and must arrive at the name that the header gives.
    let joined = Batch::join(&[batch.clone(), batch.clone()]);
    let received = Batch::parse(joined.bytes().clone(), &limits);
    assert_eq!(
        received.map(|batch| batch.reference()),
        joined.check(&limits).map(|()| joined.reference())
    );
    batch.payloads().all(|payload| KeyValue::default().check(payload).is_ok())
}

pub(crate) fn examples() -> Vec<Bytes> {
    let (key, value) = (|| "key".to_owned(), || "value".to_owned());
    let mut batch = Vec::new();
    let commands = [
        KvCommand::Put { key: key(), value: value() },
        KvCommand::Cas { key: key(), expected: Some(value()), value: None },
        KvCommand::Delete { key: key() },
    ];
    let grow = |command| {
        Transaction::new(Nonce([7; 16]), command).encode_into(&mut batch);
        Bytes::from(batch.clone())
    };
    commands.map(grow).into()
}
