//! Parameters that change with the committee.

use hammerhead_protocol::crypto::Bls;
use hammerhead_protocol::*;
use serde_json::json;

use crate::receipts::{alterations, certify, checkpoint};
use crate::support::*;

fn genesis() -> Committee {
    committee(&[1; 4], |_| ())
}

fn changed(before: &Committee, change: fn(&mut Parameters)) -> Result<Committee, CommitteeError> {
    let mut parameters = before.parameters().clone();
    change(&mut parameters);
    before.successor(before.members().to_vec(), &parameters)
}

fn upgrade(parameters: &mut Parameters) {
    (parameters.protocol, parameters.app_version) = (ProtocolVersion::V2, AppVersion(3));
    (parameters.policy, parameters.window) = ("top-k".into(), 7);
    parameters.policy_options.insert("k".into(), OptionValue::Integer(2));
}

fn ending(before: &Committee, next: CommitteeDigest) -> CertifiedCheckpoint {
    let mut last = checkpoint(before.epoch(), &[]);
    last.next = Some(next);
    certify(last, before, before.stakes().everyone())
}

fn handover(before: &Committee, next: &Committee) -> Handover {
    Handover::to(next, ending(before, next.digest()))
}

#[test]
fn a_handover_proves_the_next_parameters_and_none_can_be_altered() {
    let (genesis, next) = (genesis(), changed(&genesis(), upgrade).unwrap());
    let sent: Handover = codec::decode(&codec::encode(&handover(&genesis, &next))).unwrap();
    let proved = genesis.after(&sent, &Bls).unwrap();
    assert_eq!((proved.parameters(), proved.chain()), (next.parameters(), genesis.chain()));

    let json = serde_json::to_value(&sent).unwrap();
    let forgeries = alterations(&json["parameters"]).into_iter().chain([json!(null)]);
    for parameters in forgeries {
        let mut forged = sent.clone();
        forged.parameters = serde_json::from_value(parameters).unwrap();
        assert_eq!(genesis.after(&forged, &Bls).err(), Some(ProofError::Members(Epoch(1))));
    }
}

#[test]
fn changed_parameters_outlast_a_change_of_members_and_can_be_changed_back() {
    let first = changed(&genesis(), |parameters| parameters.window = 3).unwrap();
    let second = first.in_epoch(Epoch(2), members(&[1; 5])).unwrap();
    assert_eq!(first.after(&handover(&first, &second), &Bls).unwrap().parameters().window, 3);
    let third = changed(&second, |parameters| parameters.window = 10).unwrap();
    let proved = second.after(&handover(&second, &third), &Bls).unwrap();
    assert_eq!((proved.parameters(), proved.changed_parameters()), (genesis().parameters(), None));
}

/// Builds that endorse the same file must compute the same digest, whatever parameters they add.
#[test]
fn the_list_of_parameters_is_pinned() {
    let next = changed(&genesis(), upgrade).unwrap();
    let expected = json!({
        "protocol": 2, "app_version": 3, "policy": "top-k", "policy_options": {"k": 2},
        "pipelined": true, "window": 7, "demote_percent": 33, "gc_depth": 200,
        "dedup_window": 1_000_000, "max_transaction_bytes": 1 << 20, "max_header_bytes": 16 << 20,
        "snapshot_bytes": 128 << 20,
    });
    assert_eq!(json!(next.changed_parameters()), expected);
    assert_eq!(
        next.digest().to_string(),
        "1b11f0007b8ff4cc141d92aede938428ceb10c01a606be048a199e24f12298c2"
    );
}

/// The digest that a later build would give to the members of `next` under other `parameters`.
fn digest_by_hand(next: &Committee, parameters: &[(&str, u64)]) -> CommitteeDigest {
    let number = |number: usize| (number as u64).to_le_bytes().to_vec();
    let text = |text: &str| [number(text.len()), text.into()].concat();
    let (chain, epoch) = (next.chain().0.to_vec(), next.epoch().0.to_le_bytes().to_vec());
    let mut parts = vec![b"hammerhead/1/".to_vec(), text("members"), chain, epoch];
    parts.push(number(next.members().len()));
    for member in next.members() {
        parts.extend([text(&member.name), member.stake.0.to_le_bytes().into()]);
        parts.extend([member.public_key.0.into(), member.proof_of_possession.0.into()]);
        parts.extend([member.identity.0.into(), number(0), number(0)]);
    }
    parts.extend([text("parameters"), number(parameters.len())]);
    for (name, value) in parameters {
        parts.extend([text(name), number(0), number(0), value.to_le_bytes().into()]);
    }
    CommitteeDigest(blake3::hash(&parts.concat()).into())
}

#[test]
fn parameters_of_a_later_release_are_reported_only_if_a_quorum_signed_them() {
    let (genesis, next) = (genesis(), genesis().in_epoch(Epoch(1), members(&[1; 4])).unwrap());
    for (parameters, cause) in [
        (&[("novelty", 5), ("protocol", 99)][..], "lacks protocol 99"),
        (&[("novelty", 5)], "unknown key `novelty`"),
    ] {
        let list = serde_json::Value::from_iter(parameters.iter().copied());
        let mut offered = handover(&genesis, &next);
        offered.parameters = serde_json::from_value(list).unwrap();
        assert_eq!(genesis.after(&offered, &Bls).err(), Some(ProofError::Members(Epoch(1))));

        offered.ending = ending(&genesis, digest_by_hand(&next, parameters));
        let error = genesis.after(&offered, &Bls).unwrap_err();
        assert!(matches!(&error, ProofError::Outdated(_, why) if why.contains(cause)), "{error}");
    }
}

#[test]
fn versions_and_size_limits_never_fall_and_options_must_fit_a_handover() {
    let upgraded = changed(&genesis(), upgrade).unwrap();
    let refusal = |change| changed(&upgraded, change).unwrap_err().to_string();
    for (error, cause) in [
        (refusal(|next| next.protocol = ProtocolVersion::V1), "`protocol` cannot fall from 2 to 1"),
        (refusal(|next| next.protocol = ProtocolVersion(99)), "lacks protocol 99"),
        (refusal(|next| next.app_version = AppVersion(2)), "`app_version` cannot fall"),
        (refusal(|next| next.max_transaction_bytes -= 1), "`max_transaction_bytes` cannot fall"),
        (refusal(|next| next.max_header_bytes -= 1), "`max_header_bytes` cannot fall"),
        (refusal(|next| next.window = u64::MAX), "`window` is"),
        (refusal(|next| next.policy = "p".repeat(20_000)), "too large"),
        (
            refusal(|next| {
                let nest = |inner, _| OptionValue::List(vec![inner]);
                next.policy_options
                    .insert("k".into(), (0..200).fold(OptionValue::Integer(1), nest));
            }),
            "too large",
        ),
    ] {
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_request_for_a_review_cannot_be_turned_into_an_order_or_given_other_parameters() {
    let (genesis, next) = (genesis(), changed(&genesis(), upgrade).unwrap());
    let (members, parameters) = (next.members().to_vec(), next.changed_parameters().cloned());
    let (review, time) = (OrderPurpose::Review, Timestamp(1));
    let order = StagingOrder::sign_for(review, genesis.chain(), members, parameters, time, &key(0))
        .unwrap();
    let holds_after = |change: fn(&mut StagingOrder)| {
        let mut order = order.clone();
        change(&mut order);
        order.is_by(ValidatorId(0), &genesis, &Bls)
    };
    assert!(holds_after(|_| ()));
    assert!(!holds_after(|order| order.purpose = OrderPurpose::Endorse));
    assert!(!holds_after(|order| order.parameters = None));
}
