//! A frame from a peer: the decoder, and the checks that come before any pairing.

#![cfg_attr(not(test), no_main)]

#[cfg(not(test))]
mod corpus;
#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(
    init: corpus::seed(env!("CARGO_MANIFEST_DIR"), "peer_message", examples()),
    |input: &[u8]| {
        check(input);
    }
);

use std::sync::LazyLock;

use hammerhead_actors::Bytes;
use hammerhead_actors::config::Keys;
use hammerhead_actors::messages::{HistoryMessage, Item, PeerMessage, Recollection, Standing};
use hammerhead_actors::protocol::crypto::Signature;
use hammerhead_actors::protocol::{
    BatchDigest, BatchRef, Certificate, ChunkDigest, CommitIndex, Committee, Header, HeaderFields,
    Parameters, Round, Stake, Timestamp, ValidatorId, VertexId, Vote,
};

static COMMITTEE: LazyLock<Committee> = LazyLock::new(|| {
    let members = (0..4).map(|id| Keys::from_seed(&[id; 32]).member(id.to_string(), Stake(1)));
    Committee::new(members.collect(), Parameters::default()).expect("the keys differ")
});

/// Whether `input` is a well-formed message. Panics on a bug.
pub(crate) fn check(input: &[u8]) -> bool {
    let epoch = COMMITTEE.epoch();
    let Ok(message) = PeerMessage::decode(&Bytes::copy_from_slice(input), epoch) else {
        return false;
    };
    // Certificates are passed on, so what one node takes the next must read the same.
    assert_eq!(PeerMessage::decode(&message.encode(epoch), epoch).ok().as_ref(), Some(&message));
    let sound = |certificate: &Certificate| {
        certificate.check(&COMMITTEE).inspect(|()| assert_safe(certificate.header())).is_ok()
    };
    match &message {
        PeerMessage::Header(header, _) => {
            header.check(&COMMITTEE).inspect(|()| assert_safe(header)).is_ok()
        }
        PeerMessage::Certificates(all) => all.iter().all(sound),
        PeerMessage::Recollection(told) => told.certificates.iter().all(sound),
        _ => true,
    }
}

/// What the actors assume of a header that has passed its check.
fn assert_safe(header: &Header) {
    assert!(COMMITTEE.member(header.author).is_some());
    for link in header.links() {
        assert!(COMMITTEE.member(link.author).is_some());
        assert!((Round(1)..header.round).contains(&link.round));
    }
}

pub(crate) fn examples() -> Vec<Bytes> {
    let (vertex, everyone) =
        (VertexId::new(Round(9), ValidatorId(1)), COMMITTEE.stakes().everyone());
    let (batch, signature) =
        (BatchRef { digest: BatchDigest([1; 32]), bytes: 99 }, Signature([2; 48]));
    let mut fields = HeaderFields::new(COMMITTEE.epoch(), vertex);
    (fields.parents, fields.batches) = (everyone, vec![batch]);
    fields.weak_links = vec![VertexId::new(Round(5), ValidatorId(3))];
    let header = Header::from(fields);
    let vote = Vote { vertex, digest: header.digest(), signature };
    let certificates = vec![Certificate::new(header.clone(), everyone, signature)];
    let items = vec![Item::Vertex(vertex), Item::Batch(batch)];
    let messages = [
        PeerMessage::Header(header, signature),
        PeerMessage::Vote(vote),
        PeerMessage::Votes([vote; 2].into()),
        PeerMessage::Certificates(certificates.clone()),
        PeerMessage::Fetch(items.clone()),
        PeerMessage::FetchRounds(Round(1), Round(9)),
        PeerMessage::NotHeld(items),
        PeerMessage::Adopt(vec![batch]),
        PeerMessage::Standing(Standing::default()),
        PeerMessage::Recall(Timestamp(5)),
        PeerMessage::Recollection({
            let mut told = Recollection::empty(Timestamp(5));
            (told.votes, told.certificates) = (vec![vote], certificates);
            told
        }),
        PeerMessage::Batch("bytes".into()),
        HistoryMessage::AskCertified(vec![CommitIndex(7)]).into(),
        HistoryMessage::Inquire(COMMITTEE.epoch()).into(),
        HistoryMessage::Chunk(ChunkDigest([1; 32]), Some("bytes".into())).into(),
    ];
    messages.iter().map(|message| message.encode(COMMITTEE.epoch())).collect()
}
