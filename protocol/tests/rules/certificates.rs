//! Headers, votes and certificates under real BLS.

use hammerhead_protocol::crypto::{Bls, OwnSignatures, Scheme, Signature, Signer};
use hammerhead_protocol::*;

use crate::support::*;

fn certify(committee: &Committee, header: Header, signers: ValidatorSet) -> Certificate {
    let statement = Vote::statement(committee, header.id(), header.digest());
    let votes: Vec<_> =
        signers.iter().map(|id| key(id.0 as u8).sign(&statement).unwrap()).collect();
    Certificate::new(header, signers, Bls.aggregate(&votes).unwrap())
}

fn verdicts(committee: &Committee, certificates: &[Certificate]) -> Vec<Option<CertificateError>> {
    let outcomes = Certificate::verify_all(certificates.to_vec(), committee, &Bls);
    outcomes.into_iter().map(Result::err).collect()
}

#[test]
fn a_batch_singles_out_each_bad_certificate() {
    let committee = committee(&[1; 4], |_| ());
    let good = certify(&committee, header(1, 0, set([])), set(0..3));
    let relabel = |signers, signature| Certificate::new(good.header().clone(), signers, signature);
    let mut infinity = Signature([0; 48]);
    infinity.0[0] = 0xC0;
    for (bad, cause) in [
        (relabel(set(1..4), good.signature()), CertificateError::Signature),
        (relabel(set(0..3), infinity), CertificateError::Signature),
        (relabel(set(0..3), Signature([0xFF; 48])), CertificateError::Signature),
        (relabel(set(0..5), good.signature()), CertificateError::Signers),
        (certify(&committee, good.header().clone(), set(0..2)), CertificateError::Signers),
    ] {
        assert_eq!(verdicts(&committee, std::slice::from_ref(&bad)), [Some(cause.clone())]);
        assert_eq!(
            verdicts(&committee, &[good.clone(), bad, good.clone()]),
            [None, Some(cause), None]
        );
    }
}

#[test]
fn swapped_signatures_do_not_cancel_out_in_a_batch() {
    let committee = committee(&[1; 4], |_| ());
    let [a, b] = [0, 1].map(|author| certify(&committee, header(1, author, set([])), set(0..3)));
    let swapped = [(&a, &b), (&b, &a)]
        .map(|(own, other)| Certificate::new(own.header().clone(), set(0..3), other.signature()));
    assert_eq!(verdicts(&committee, &swapped), vec![Some(CertificateError::Signature); 2]);
}

#[test]
fn a_batch_holds_exactly_if_each_claim_does_whatever_its_signers_and_the_verifiers_own_votes() {
    let committee = committee(&[1; 4], |_| ());
    let claim = |(author, signers): (u16, ValidatorSet)| {
        let certificate = certify(&committee, header(1, author, set([])), signers);
        let statement = Vote::statement(&committee, certificate.id(), certificate.digest());
        crypto::Claim { statement, signers, signature: certificate.signature() }
    };
    let good = [(0, set(0..3)), (1, set(0..3)), (2, set(1..4)), (3, set(0..4))].map(claim);
    for voted in [0..0, 0..1, 1..3, 0..4] {
        let vote =
            |claim: &crypto::Claim| (claim.statement, key(0).sign(&claim.statement).unwrap());
        let own = OwnSignatures::new(ValidatorId(0), good[voted].iter().map(vote));
        let hold = |claims: &[crypto::Claim]| Bls.verify_knowing(&committee, claims, &own);
        assert!(hold(&good));
        for one in 0..4 {
            let (mut swapped, mut relabelled, other) = (good, good, (one + 1) % 4);
            (swapped[one].signature, swapped[other].signature) =
                (good[other].signature, good[one].signature);
            relabelled[one].signers = set([0, 1, 3]);
            assert!(hold(&good[one..=one]));
            for bad in [swapped, relabelled] {
                assert!(!hold(&bad) && !hold(&bad[one..=one]));
            }
        }
    }
}

#[test]
fn a_verifiers_broken_signer_condemns_no_peer_and_does_not_vouch_for_itself() {
    let committee = committee(&[9, 1], |_| ());
    let good = certify(&committee, header(1, 0, set([])), set(0..2));
    let statement = Vote::statement(&committee, good.id(), good.digest());
    let wrong = key(7).sign(&statement).unwrap();
    let own = OwnSignatures::new(ValidatorId(0), [(statement, wrong)]);
    let alone = Certificate::new(good.header().clone(), set([0]), wrong);
    let holds = |each| Certificate::verify_knowing(vec![each], &committee, &Bls, &own)[0].is_ok();
    assert_eq!([good, alone].map(holds), [true, false]);
}

#[test]
fn a_certificate_is_void_on_another_chain() {
    let ours = committee(&[1; 4], |_| ());
    let theirs = committee(&[1; 4], |parameters| parameters.window += 1);
    let certificate = certify(&theirs, header(1, 0, set([])), set(0..4));
    assert_eq!(verdicts(&ours, &[certificate]), [Some(CertificateError::Signature)]);
}

#[test]
fn malformed_headers_say_why() {
    let committee = committee(&[1; 4], |parameters| parameters.gc_depth = 5);
    let good = header(10, 0, set(0..3));
    let link = |round| VertexId::new(Round(round), ValidatorId(3));
    let batch = |bytes| BatchRef { digest: BatchDigest([0; 32]), bytes };
    let error = |change: &dyn Fn(&mut HeaderFields)| good.edited(change).check(&committee).err();
    assert_eq!(error(&|h| h.weak_links = vec![link(5), link(8)]), None);
    assert_eq!(error(&|h| h.epoch = Epoch(1)), Some(HeaderError::Epoch(Epoch(1))));
    assert_eq!(error(&|h| h.parents = set(0..2)), Some(HeaderError::Parents));
    assert_eq!(error(&|h| h.parents = set(0..5)), Some(HeaderError::Stranger(ValidatorId(4))));
    assert_eq!(error(&|h| h.weak_links = vec![link(4)]), Some(HeaderError::WeakLink(link(4))));
    assert_eq!(error(&|h| h.weak_links = vec![link(9)]), Some(HeaderError::WeakLink(link(9))));
    assert_eq!(error(&|h| h.weak_links = vec![link(6); 2]), Some(HeaderError::WeakLinks));
    assert_eq!(error(&|h| h.batches = vec![batch(1); 257]), Some(HeaderError::Payload));
    assert_eq!(error(&|h| h.batches = vec![batch(1 << 20); 17]), Some(HeaderError::Payload));
    assert_eq!(error(&|h| h.batches = vec![batch(u32::MAX)]), Some(HeaderError::Payload));
}

#[test]
fn the_encoding_and_the_digests_are_pinned() {
    let committee = committee(&[1; 4], |_| ());
    let header = header(3, 1, set(0..3)).edited(|fields| {
        let batch = Batch::of(&[Transaction::new(Nonce([1; 16]), "hi")], committee.parameters());
        fields.time = Timestamp(1000);
        fields.batches = vec![batch.unwrap().reference()];
        fields.weak_links = vec![VertexId::new(Round(1), ValidatorId(3))];
    });
    let certificate = certify(&committee, header, set(1..4));
    let encoded = codec::encode(&certificate);
    assert_eq!(hex::encode(&encoded), include_str!("certificate.hex").trim());
    assert_eq!(codec::decode::<Certificate>(&encoded).unwrap(), certificate);
}
