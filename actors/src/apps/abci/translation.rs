//! The node's terms in ABCI's, and back. Whatever goes into a block or comes out of one must be the
//! same on every node and in every release.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hammerhead_protocol::{Committee, Member, Stake, StateDigest};
use tendermint_proto::google::protobuf::{Duration, Timestamp};
use tendermint_proto::v0_38::abci::{
    self as proto, ExecTxResult, RequestFinalizeBlock, RequestInfo, RequestInitChain, RequestQuery,
    ResponseCheckTx, ValidatorUpdate,
};
use tendermint_proto::v0_38::{crypto, types};

use super::connection::MAX_QUOTED_BYTES;
use crate::apps::blocks::{FULL_BLOCK_BYTES, Height};
use crate::config::AbciConfig;
use crate::{CommitInfo, NodeError, Tags};

/// A full block, and room for the largest batch to end it. It is also CometBFT's default.
const MAX_BLOCK_BYTES: usize = FULL_BLOCK_BYTES + (5 << 20);
/// CometBFT's limit on the power of all validators together.
const MAX_TOTAL_POWER: u64 = i64::MAX as u64 / 8;
const ADDRESS_BYTES: usize = 20;

/// The versions are those of CometBFT 0.38.
pub(super) fn info() -> RequestInfo {
    let (version, abci_version) = ("0.38.0".into(), "2.0.0".into());
    RequestInfo { version, block_version: 11, p2p_version: 8, abci_version }
}

pub(super) fn init_chain(
    config: &AbciConfig,
    genesis: &Committee,
) -> Result<RequestInitChain, NodeError> {
    let total: u64 = genesis.members().iter().map(|member| member.stake.0).sum();
    if total > MAX_TOTAL_POWER {
        return Err(NodeError::Setup(format!(
            "the stakes come to {total}, and ABCI allows {MAX_TOTAL_POWER} at the most"
        )));
    }
    let validator = |Member { identity, stake: Stake(stake), .. }: &Member| ValidatorUpdate {
        pub_key: Some(crypto::PublicKey {
            sum: Some(crypto::public_key::Sum::Ed25519(identity.0.into())),
        }),
        power: stake.cast_signed(),
    };
    let mut validators: Vec<_> = genesis.members().iter().map(validator).collect();
    validators.sort_by_key(|validator| std::cmp::Reverse(validator.power));
    let app_state = config.read_app_state().map_err(|error| NodeError::Setup(error.to_string()))?;
    let derived_name = || format!("hammerhead-{:.16}", genesis.chain());
    Ok(RequestInitChain {
        // A committee file names no time.
        time: Some(Timestamp::default()),
        chain_id: config.chain_id.clone().unwrap_or_else(derived_name),
        consensus_params: Some(consensus_params(genesis)),
        validators,
        app_state_bytes: app_state.into(),
        initial_height: 1,
    })
}

fn consensus_params(genesis: &Committee) -> types::ConsensusParams {
    types::ConsensusParams {
        block: Some(types::BlockParams { max_bytes: MAX_BLOCK_BYTES as i64, max_gas: -1 }),
        // No evidence is ever passed on, but libraries refuse a request that lacks these.
        evidence: Some(types::EvidenceParams {
            max_age_num_blocks: 100_000,
            max_age_duration: Some(Duration { seconds: 48 * 3600, nanos: 0 }),
            max_bytes: 0,
        }),
        validator: Some(types::ValidatorParams { pub_key_types: vec!["ed25519".into()] }),
        version: Some(types::VersionParams { app: genesis.parameters().app_version.0.into() }),
        abci: Some(types::AbciParams { vote_extensions_enable_height: 0 }),
    }
}

pub(super) fn block(
    payloads: &[&[u8]],
    commit: &CommitInfo,
    height: Height,
) -> RequestFinalizeBlock {
    // The height goes into the hash, so that two blocks of one commit have different ones.
    let hash =
        blake3::Hasher::new().update(&commit.digest.0).update(&height.0.to_be_bytes()).finalize();
    let (seconds, millis) = (commit.time.0 / 1000, commit.time.0 % 1000);
    RequestFinalizeBlock {
        txs: payloads.iter().map(|payload| Bytes::copy_from_slice(payload)).collect(),
        decided_last_commit: Some(proto::CommitInfo::default()),
        misbehavior: Vec::new(),
        hash: Bytes::copy_from_slice(hash.as_bytes()),
        height: height.0.cast_signed(),
        time: Some(Timestamp { seconds: seconds.cast_signed(), nanos: millis as i32 * 1_000_000 }),
        next_validators_hash: Bytes::new(),
        // Many validators make a commit together, but libraries refuse an empty address.
        proposer_address: Bytes::from_static(&[0; ADDRESS_BYTES]),
    }
}

/// Validators sign results, so this holds only the fields that ABCI requires to be deterministic.
pub(super) fn result(result: &ExecTxResult) -> Bytes {
    let ExecTxResult { code, gas_wanted, gas_used, .. } = result;
    let data = BASE64_STANDARD.encode(&result.data);
    format!(r#"{{"code":{code},"data":"{data}","gas_wanted":{gas_wanted},"gas_used":{gas_used}}}"#)
        .into()
}

/// The attributes that CometBFT would index, under the keys that it would give them.
pub(super) fn tags(result: &ExecTxResult) -> Tags {
    let mut tags = Tags::default();
    for event in &result.events {
        for attribute in event.attributes.iter().filter(|attribute| attribute.index) {
            tags.push(&format!("{}.{}", event.r#type, attribute.key), &attribute.value);
        }
    }
    tags
}

/// Why `CheckTx` has refused a transaction, if it has.
pub(super) fn refusal(answer: &ResponseCheckTx) -> Option<String> {
    let ResponseCheckTx { code, codespace, log, .. } = answer;
    let space = if codespace.is_empty() { String::new() } else { format!(" of {codespace}") };
    let colon = if log.is_empty() { "" } else { ": " };
    let reason = format_args!("code {code}{space}{colon}{log}");
    (*code != 0).then(|| hammerhead_protocol::text::abridge(reason, MAX_QUOTED_BYTES))
}

/// Some applications look at a query's path and some at its data, so plain text serves as both.
/// `PATH?data=HEX` gives them apart.
pub(super) fn query(text: &str) -> RequestQuery {
    let apart = text.rsplit_once("?data=");
    let apart = apart.and_then(|(path, data)| Some((path, hex::decode(data).ok()?)));
    let (path, data) = apart.unwrap_or_else(|| (text, text.into()));
    RequestQuery { data: data.into(), path: path.into(), height: 0, prove: false }
}

/// An app hash can have any length.
pub(super) fn state_digest(app_hash: &[u8]) -> Option<StateDigest> {
    let digest = || app_hash.try_into().unwrap_or_else(|_| blake3::hash(app_hash).into());
    (!app_hash.is_empty()).then(digest).map(StateDigest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_result_leaves_out_what_may_differ_between_nodes() {
        let answer = ExecTxResult {
            code: 2,
            data: "hi".into(),
            gas_wanted: -1,
            gas_used: 7,
            log: "took 3 ms".into(),
            info: "on this machine".into(),
            codespace: "bank".into(),
            events: vec![proto::Event::default()],
        };
        assert_eq!(result(&answer), r#"{"code":2,"data":"aGk=","gas_wanted":-1,"gas_used":7}"#);
    }

    #[test]
    fn a_query_is_both_path_and_data_unless_it_gives_them_apart() {
        for (text, path, data) in [
            ("ann", "ann", &b"ann"[..]),
            ("/store/key?data=00ff", "/store/key", &[0, 255]),
            ("/count?data=", "/count", &[]),
            ("a?data=xyz", "a?data=xyz", b"a?data=xyz"),
        ] {
            let request = query(text);
            assert_eq!((request.path.as_str(), &*request.data), (path, data));
        }
    }

    #[test]
    fn an_app_hash_of_the_right_length_is_the_state_digest_itself() {
        assert_eq!(state_digest(&[7; 32]), Some(StateDigest([7; 32])));
        assert_eq!(state_digest(&[]), None);
        assert_ne!(state_digest(&[1]), state_digest(&[1, 0]));
    }
}
