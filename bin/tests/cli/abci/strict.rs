//! An application that holds its node to ABCI's order of calls, and can be made to misbehave.
//!
//! It counts transactions. Like CometBFT's own server, it sends nothing until it is told to flush.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufReader, Read, Write};
use std::num::NonZeroU64;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex, MutexGuard};

use hammerhead_actors::Bytes;
use prost::Message;
use tendermint_proto::v0_38::abci::request::Value as Call;
use tendermint_proto::v0_38::abci::response::Value as Answer;
use tendermint_proto::v0_38::abci::*;

use crate::network::Network;

pub(super) const SNAPSHOT_INTERVAL: u64 = 10;
const ACCEPT: i32 = 1;
const REJECT: i32 = 3;

/// The state after a block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Block {
    pub(super) count: u64,
    /// Covers all that every block so far was given.
    hash: u64,
}

pub(super) enum Misstep {
    /// Does what it was asked, and closes the connection instead of answering.
    HangUp,
    /// Sends these bytes instead of an answer.
    Send(Vec<u8>),
}

#[derive(Default)]
pub(super) struct State {
    pub(super) blocks: BTreeMap<u64, Block>,
    pub(super) genesis: Vec<RequestInitChain>,
    pub(super) largest_block_bytes: usize,
    /// What it does at the next call of this name that has to do with a transaction or a query.
    pub(super) misstep: Option<(&'static str, Misstep)>,
    pub(super) retain_height: i64,
    pub(super) rejects_snapshots: bool,
    pub(super) lists_no_snapshots: bool,
    finalized: Option<Block>,
    restoring: Option<(u64, Vec<u64>)>,
}

impl State {
    pub(super) fn height(&self) -> u64 {
        self.blocks.keys().next_back().copied().unwrap_or(0)
    }

    fn last(&self) -> Block {
        self.blocks.values().next_back().copied().unwrap_or_default()
    }

    fn name_if_telling(&self, call: &Call) -> Option<&'static str> {
        match call {
            Call::CheckTx(_) => Some("CheckTx"),
            Call::Query(_) => Some("Query"),
            Call::FinalizeBlock(block) if !block.txs.is_empty() => Some("FinalizeBlock"),
            Call::Commit(_) if self.finalized?.count > self.last().count => Some("Commit"),
            _ => None,
        }
    }

    /// An error is a call out of turn.
    fn answer(&mut self, call: Call) -> Result<Answer, String> {
        let has_state = self.height() > 0 || !self.genesis.is_empty();
        Ok(match call {
            Call::Flush(_) => Answer::Flush(ResponseFlush {}),
            Call::Info(_) => Answer::Info(ResponseInfo {
                last_block_height: self.height().cast_signed(),
                last_block_app_hash: bytes_of(self.last().hash),
                ..Default::default()
            }),
            Call::InitChain(genesis) if self.height() == 0 => {
                self.genesis.push(genesis);
                Answer::InitChain(ResponseInitChain::default())
            }
            Call::CheckTx(RequestCheckTx { tx, .. }) if has_state => {
                let (code, log) = if tx == "bad" { (7, "not that") } else { (0, "") };
                Answer::CheckTx(ResponseCheckTx { code, log: log.into(), ..Default::default() })
            }
            Call::Query(RequestQuery { path, .. }) if has_state => Answer::Query(ResponseQuery {
                code: (path != "count").into(),
                value: self.last().count.to_string().into(),
                ..Default::default()
            }),
            Call::FinalizeBlock(block)
                if has_state && block.height.cast_unsigned() == self.height() + 1 =>
            {
                Answer::FinalizeBlock(self.finalize(&block))
            }
            Call::Commit(_) => {
                let block = self.finalized.take().ok_or("there is nothing to commit")?;
                self.blocks.insert(self.height() + 1, block);
                Answer::Commit(ResponseCommit { retain_height: self.retain_height })
            }
            other => return self.answer_about_snapshots(other),
        })
    }

    fn finalize(&mut self, block: &RequestFinalizeBlock) -> ResponseFinalizeBlock {
        let (before, mut hasher) = (self.last(), DefaultHasher::new());
        (before.hash, block.encode_to_vec()).hash(&mut hasher);
        let after = Block { count: before.count + block.txs.len() as u64, hash: hasher.finish() };
        self.finalized = Some(after);
        self.largest_block_bytes = self.largest_block_bytes.max(block.encoded_len());
        let result = |count: u64| ExecTxResult {
            gas_used: count.cast_signed(),
            log: format!("each node logs something else: {:p}", &*self),
            ..Default::default()
        };
        ResponseFinalizeBlock {
            tx_results: (before.count + 1..=after.count).map(result).collect(),
            app_hash: bytes_of(after.hash),
            ..Default::default()
        }
    }

    /// A snapshot has two chunks: the count and the hash.
    fn answer_about_snapshots(&mut self, call: Call) -> Result<Answer, String> {
        Ok(match call {
            Call::ListSnapshots(_) => {
                let is_listed =
                    |at: &&u64| at.is_multiple_of(SNAPSHOT_INTERVAL) && !self.lists_no_snapshots;
                let snapshot = |&height| Snapshot { height, chunks: 2, ..Default::default() };
                let snapshots = self.blocks.keys().filter(is_listed).map(snapshot).collect();
                Answer::ListSnapshots(ResponseListSnapshots { snapshots })
            }
            Call::LoadSnapshotChunk(RequestLoadSnapshotChunk { height, chunk, .. }) => {
                let Block { count, hash } = self.blocks[&height];
                let chunk = bytes_of([count, hash][chunk as usize]);
                Answer::LoadSnapshotChunk(ResponseLoadSnapshotChunk { chunk })
            }
            Call::OfferSnapshot(offer) => {
                self.restoring = Some((offer.snapshot.unwrap().height, Vec::new()));
                let result = if self.rejects_snapshots { REJECT } else { ACCEPT };
                Answer::OfferSnapshot(ResponseOfferSnapshot { result })
            }
            Call::ApplySnapshotChunk(RequestApplySnapshotChunk { chunk, .. }) => {
                let (height, words) = self.restoring.as_mut().ok_or("nothing was offered")?;
                words.push(u64::from_le_bytes(chunk[..].try_into().unwrap()));
                if let [count, hash] = words[..] {
                    self.blocks = [(*height, Block { count, hash })].into();
                }
                let answer = ResponseApplySnapshotChunk { result: ACCEPT, ..Default::default() };
                Answer::ApplySnapshotChunk(answer)
            }
            other => return Err(format!("at height {}, {other:?} is out of turn", self.height())),
        })
    }
}

fn bytes_of(word: u64) -> Bytes {
    word.to_le_bytes().to_vec().into()
}

pub(super) fn frame(answer: Answer) -> Vec<u8> {
    Response { value: Some(answer) }.encode_length_delimited_to_vec()
}

#[derive(Clone, Default)]
pub(super) struct Strict(Arc<Mutex<State>>);

impl Strict {
    /// Serves `node` from now on, on a socket in the network's folder.
    pub(super) fn behind(network: &Network, node: usize, snapshot_interval: u64) -> Self {
        let socket = network.scratch.path(format!("{node}.sock"));
        network.use_abci(node, &format!("unix://{}", socket.display()), |abci| {
            abci.snapshot_interval = NonZeroU64::new(snapshot_interval);
        });
        let (listener, application) = (UnixListener::bind(socket).unwrap(), Self::default());
        let shared = application.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let application = shared.clone();
                std::thread::spawn(move || application.converse(&stream));
            }
        });
        application
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn converse(&self, mut stream: &UnixStream) -> Option<()> {
        let (mut reader, mut unsent) = (BufReader::new(stream), Vec::new());
        loop {
            let (call, mut state) = (read_call(&mut reader)?, self.state());
            let (is_flush, name) = (matches!(call, Call::Flush(_)), state.name_if_telling(&call));
            let misstep = state.misstep.take_if(|(at, _)| Some(*at) == name);
            let exception = |error| Answer::Exception(ResponseException { error });
            let answer = state.answer(call).unwrap_or_else(exception);
            drop(state);
            unsent.extend(match misstep {
                None => frame(answer),
                Some((_, Misstep::Send(bytes))) => bytes,
                Some((_, Misstep::HangUp)) => return None,
            });
            if is_flush {
                stream.write_all(&std::mem::take(&mut unsent)).ok()?;
            }
        }
    }
}

fn read_call(reader: &mut impl Read) -> Option<Call> {
    let mut length = Vec::new();
    while length.last().is_none_or(|byte| *byte >= 0x80) {
        let mut byte = [0];
        reader.read_exact(&mut byte).ok()?;
        length.extend(byte);
    }
    let mut message = vec![0; prost::decode_length_delimiter(&length[..]).unwrap()];
    reader.read_exact(&mut message).ok()?;
    Request::decode(Bytes::from(message)).unwrap().value
}
