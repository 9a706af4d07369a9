//! Receipts and handovers under real BLS.

use bytes::Bytes;
use hammerhead_protocol::crypto::{Bls, Scheme, Signer};
use hammerhead_protocol::*;
use serde_json::{Value, json};

use crate::support::*;

fn genesis() -> Committee {
    committee(&[1; 4], |_| ())
}

fn ids(count: u32) -> Vec<TransactionId> {
    (0..count).map(|number| TransactionId(blake3::hash(&number.to_le_bytes()).into())).collect()
}

pub(crate) fn checkpoint(epoch: Epoch, covered: &[CommitRoot]) -> Checkpoint {
    let genesis = genesis();
    let mut node = Validator::new(&genesis);
    let mut commit = node.deliver(&full_dag(set(0..4), 3)).commits[0].summary.clone();
    (commit.epoch, commit.index) = (epoch, CommitIndex(300));
    let mut checkpoint = Checkpoint::new(&commit, covered);
    (checkpoint.state, checkpoint.snapshot) =
        (Some(StateDigest([1; 32])), Some(ChunkDigest([2; 32])));
    checkpoint
}

pub(crate) fn certify(
    checkpoint: Checkpoint,
    committee: &Committee,
    signers: ValidatorSet,
) -> CertifiedCheckpoint {
    let statement = checkpoint.statement(committee);
    let votes: Vec<_> =
        signers.iter().map(|id| key(id.0 as u8).sign(&statement).unwrap()).collect();
    CertifiedCheckpoint::new(checkpoint, signers, Bls.aggregate(&votes).unwrap())
}

/// A receipt from the last of `commits`, which executed `count`, after a change to each of `terms`.
fn receipt(terms: &[&[u64]], commits: u64, count: u32) -> Receipt {
    let (mut committee, mut handovers) = (genesis(), Vec::new());
    for stakes in terms {
        let next = committee.in_epoch(committee.epoch() + 1, members(stakes)).unwrap();
        let mut ending = checkpoint(committee.epoch(), &[]);
        ending.next = Some(next.digest());
        let ending = certify(ending, &committee, committee.stakes().everyone());
        handovers.push(Handover::new(ending, members(stakes)));
        committee = next;
    }
    let (executed, commit) = (ids(count), CommitIndex(commits));
    let earlier = (1..commits).map(|index| CommitRoot::new(CommitIndex(index), &executed[..1]));
    let covered: Vec<_> = earlier.chain([CommitRoot::new(commit, &executed)]).collect();
    let certified = certify(checkpoint(committee.epoch(), &covered), &committee, set(0..3));
    Receipt::new(executed[1], (commit, &executed), (certified, &covered), handovers).unwrap()
}

/// `value` with one of its leaves changed, for each leaf, and with each list cut short.
pub(crate) fn alterations(value: &Value) -> Vec<Value> {
    fn with<I: serde_json::value::Index + Copy>(
        whole: &Value,
        at: I,
    ) -> impl Iterator<Item = Value> {
        alterations(&whole[at]).into_iter().map(move |part| {
            let mut whole = whole.clone();
            whole[at] = part;
            whole
        })
    }
    match value {
        Value::Object(fields) => fields.keys().flat_map(|key| with(value, key)).collect(),
        Value::Array(items) => {
            let shorter =
                items.split_last().map_or_else(|| vec!["added".into()], |(_, rest)| rest.to_vec());
            (0..items.len()).flat_map(|at| with(value, at)).chain([shorter.into()]).collect()
        }
        Value::String(text) => {
            let last = if text.ends_with('0') { '1' } else { '0' };
            vec![format!("{}{last}", &text[..text.len() - 1]).into()]
        }
        Value::Number(number) => vec![(number.as_u64().unwrap() + 1).into()],
        Value::Bool(flag) => vec![(!flag).into()],
        Value::Null => vec!["3".repeat(64).into()],
    }
}

#[test]
fn a_receipt_holds_across_changes_of_committee_and_no_field_can_be_altered() {
    let (genesis, receipt) = (genesis(), receipt(&[&[1; 5], &[3, 1, 1, 1]], 3, 5));
    assert_eq!(receipt.verify(&genesis), Ok(()));
    let altered = alterations(&serde_json::to_value(&receipt).unwrap());
    assert!(altered.len() > 80);
    for json in altered {
        let verdict =
            serde_json::from_value::<Receipt>(json.clone()).map(|each| each.verify(&genesis));
        assert!(!matches!(verdict, Ok(Ok(()))), "{json}");
    }
}

/// A receipt for the second of three transactions, which returned `result`, signed by `committee`.
fn receipt_with(result: Option<Bytes>, committee: &Committee) -> Receipt {
    let (executed, commit) = (ids(3), CommitIndex(1));
    let mut tree = CommitTree::proving(commit, executed[1]);
    for (id, result) in executed.into_iter().zip([Some("paid".into()), result, None]) {
        tree.push_with_result(id, result.as_ref());
    }
    let covered = [tree.clone().root().unwrap()];
    let certified = certify(checkpoint(Epoch(0), &covered), committee, set(0..3));
    Receipt::from_tree(tree, (certified, &covered), Vec::new()).unwrap()
}

#[test]
fn a_result_can_be_neither_altered_nor_removed() {
    let genesis = committee(&[1; 4], |parameters| parameters.protocol = ProtocolVersion::V2);
    let results = [Some(&b"overdraft"[..]), Some(b"paid"), Some(b""), Some(b"\xff\0"), None];
    let written =
        [json!("overdraft"), json!("paid"), json!(""), json!({"hex": "ff00"}), json!(null)];
    let read = |json: Value| serde_json::from_value::<Receipt>(json).unwrap();
    for (result, own) in results.map(|each| each.map(Bytes::from_static)).into_iter().zip(&written)
    {
        let mut json = serde_json::to_value(receipt_with(result.clone(), &genesis)).unwrap();
        assert_eq!((&json["result"], read(json.clone()).result()), (own, result.as_ref()));
        for claimed in &written {
            json["result"] = claimed.clone();
            let expected = if claimed == own { Ok(()) } else { Err(ProofError::Result) };
            assert_eq!(read(json.clone()).verify(&genesis), expected);
        }
        json.as_object_mut().unwrap().remove("result");
        assert_eq!(read(json.clone()).verify(&genesis), Err(ProofError::Form(Epoch(0))));
        json["version"] = 1.into();
        assert_eq!(read(json).verify(&genesis), Err(ProofError::Path));
    }
}

#[test]
fn a_receipt_has_the_form_of_the_protocol_that_signed_it() {
    let unfit = Err(ProofError::Form(Epoch(0)));
    assert_eq!(receipt_with(Some("paid".into()), &genesis()).verify(&genesis()), unfit);
    let mut json = serde_json::to_value(receipt(&[], 1, 2)).unwrap();
    assert_eq!(json.get("result"), None);
    json["result"] = "paid".into();
    assert_eq!(serde_json::from_value::<Receipt>(json).unwrap().verify(&genesis()), unfit);

    // Under protocol 2 a leaf is no id, though its path is sound.
    let second = committee(&[1; 4], |parameters| parameters.protocol = ProtocolVersion::V2);
    let mut bare = receipt(&[], 1, 2);
    bare.certified = certify(bare.certified.checkpoint, &second, set(0..3));
    assert_eq!(bare.verify(&second), unfit);
}

#[test]
fn a_receipt_needs_a_quorum_of_this_chain() {
    let mut receipt = receipt(&[], 1, 2);
    let other_chain = committee(&[1; 4], |parameters| parameters.window += 1);
    assert_eq!(receipt.verify(&other_chain), Err(ProofError::Signature(CommitIndex(300))));
    receipt.certified = certify(receipt.certified.checkpoint, &genesis(), set(0..2));
    assert_eq!(receipt.verify(&genesis()), Err(ProofError::Signers(CommitIndex(300))));
}

#[test]
fn a_receipt_from_a_huge_commit_is_small() {
    let json = serde_json::to_string(&receipt(&[], 256, 300_000)).unwrap();
    assert!(json.len() < 4096, "{} bytes", json.len());
}

#[test]
fn a_known_key_under_another_proof_of_possession_is_refused() {
    let mut members = members(&[1; 4]);
    members[0].proof_of_possession = members[1].proof_of_possession;
    assert!(genesis().in_epoch(Epoch(1), members).is_err());
}
