//! An application in another process, which speaks ABCI 2.0 as CometBFT 0.38 does.
//!
//! The adapter stores nothing. The application says at which height it stands, and the node replays
//! what it lacks, as for any application with a database of its own. `Commit` is sent only when the
//! node ends a commit, by when the node has the results on its disk.

mod connection;
mod link;
mod position;
mod snapshots;
mod translation;

use std::cell::Cell;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hammerhead_protocol::{AppVersion, CommitIndex, Committee, StateDigest};
use slog::{Logger, info, warn};
use tendermint_proto::v0_38::abci::{
    CheckTxType, ExecTxResult, RequestCheckTx, RequestCommit, RequestFinalizeBlock,
    RequestInitChain, ValidatorUpdate,
};

use self::connection::Call;
use self::link::{Link, Purpose};
use self::position::Position;
use self::snapshots::NotRestored;
use super::blocks::{Blocks, Height};
use crate::config::AbciConfig;
use crate::{Application, CommitInfo, NodeError, Results, SnapshotStream};

/// How long an application may take to start listening.
const START_PATIENCE: Duration = Duration::from_secs(10);

/// An application in another process, in any language, reached through ABCI 2.0 as CometBFT 0.38
/// speaks it. Each commit is a block.
///
/// A lost connection, an exception or a malformed answer stops the node with the cause.
pub struct Abci {
    link: Arc<Link>,
    config: AbciConfig,
    logger: Logger,
    /// `InitChain` waits until the application is first used, so that one that is restored from a
    /// snapshot instead gets none.
    genesis: Cell<Option<RequestInitChain>>,
    committed: Position,
    /// The app hash of a block that has been finalized and is still to be committed.
    finalized: Option<Bytes>,
    /// The last block that the application's `retain_height` has given up.
    released: Height,
    version: AppVersion,
    has_warned_of_updates: Cell<bool>,
}

impl Abci {
    /// Connects to the application of a node whose chain starts with the committee `genesis`. It
    /// blocks for up to ten seconds while nothing listens at the address.
    pub fn connect(
        config: &AbciConfig,
        genesis: &Committee,
        logger: &Logger,
    ) -> Result<Self, NodeError> {
        let abci = Self::open(config, genesis, START_PATIENCE, logger)?;
        info!(logger, "the ABCI application is at {}", abci.committed);
        Ok(abci)
    }

    /// The height of the application, if a node could connect to it now. It changes nothing.
    pub fn probe(config: &AbciConfig, genesis: &Committee) -> Result<u64, NodeError> {
        let silent = Logger::root(slog::Discard, slog::o!());
        Self::open(config, genesis, Duration::ZERO, &silent).map(|abci| abci.committed.height.0)
    }

    fn open(
        config: &AbciConfig,
        genesis: &Committee,
        patience: Duration,
        logger: &Logger,
    ) -> Result<Self, NodeError> {
        let genesis = translation::init_chain(config, genesis)?;
        let link = Link::open(&config.address, patience, logger)?;
        let (committed, version) = Position::ask(&link)?;
        Ok(Self {
            link: Arc::new(link),
            config: config.clone(),
            logger: logger.clone(),
            genesis: Cell::new((committed.height == Height(0)).then_some(genesis)),
            committed,
            finalized: None,
            released: Height(0),
            version,
            has_warned_of_updates: Cell::new(false),
        })
    }

    /// Makes a call that needs the application to have a state.
    fn call<C: Call>(&self, over: Purpose, request: C) -> C::Answer {
        if let Some(genesis) = self.genesis.take() {
            let proposed = genesis.validators.clone();
            let chosen = or_stop(self.link.call(Purpose::Consensus, genesis)).validators;
            if chosen.len() != proposed.len() || !chosen.iter().all(|it| proposed.contains(it)) {
                self.ignore_updates(&chosen);
            }
        }
        or_stop(self.link.call(over, request))
    }

    /// An update names no BLS key and no address, so no committee can be made from it.
    fn ignore_updates(&self, updates: &[ValidatorUpdate]) {
        if !updates.is_empty() && !self.has_warned_of_updates.replace(true) {
            warn!(
                self.logger,
                "the ABCI application's validator updates are ignored; change the committee with \
                 `reconfigure`"
            );
        }
    }

    /// Executes the next block, and gives one result for each payload.
    fn finalize(&mut self, payloads: &[&[u8]], commit: &CommitInfo) -> Vec<ExecTxResult> {
        self.commit();
        let block = translation::block(payloads, commit, self.committed.next_height());
        let mut answer = self.call(Purpose::Consensus, block);
        let (given, due) = (answer.tx_results.len(), payloads.len());
        if given == 0 {
            // Some applications, such as the key-value store of `tendermint-abci`, give none.
            answer.tx_results.resize(due, ExecTxResult::default());
        } else if given != due {
            let cause = format!("it gave {given} results for {due} transactions");
            self.link.unusable::<RequestFinalizeBlock>(cause).raise();
        }
        self.ignore_updates(&answer.validator_updates);
        // A copy, or the hash would keep the whole answer in memory.
        self.finalized = Some(Bytes::copy_from_slice(&answer.app_hash));
        answer.tx_results
    }

    /// Commits the block that has been finalized, if there is one.
    fn commit(&mut self) {
        let Some(mut app_hash) = self.finalized.take() else { return };
        let retain_height = self.call(Purpose::Consensus, RequestCommit {}).retain_height;
        if app_hash.is_empty() {
            // A restart takes the hash from `Info`, so one that is told only there counts too.
            app_hash = self.call(Purpose::Query, translation::info()).last_block_app_hash;
        }
        self.committed = Position { height: self.committed.next_height(), app_hash };
        self.released = Height(retain_height.max(1).cast_unsigned() - 1).max(self.released);
    }
}

fn or_stop<T>(answer: Result<T, NodeError>) -> T {
    answer.unwrap_or_else(|error| error.raise())
}

impl Application for Abci {
    /// The node itself calls only [`execute_slice`](Self::execute_slice).
    fn execute(&mut self, payload: &[u8], commit: &CommitInfo) -> Bytes {
        self.finalize(&[payload], commit).first().map(translation::result).unwrap_or_default()
    }

    fn execute_slice(&mut self, payloads: &[&[u8]], commit: &CommitInfo, results: &mut Results) {
        for result in self.finalize(payloads, commit) {
            results.push_tagged(translation::result(&result), translation::tags(&result));
        }
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        if self.finalized.is_none() {
            self.finalize(&[], commit);
        }
        self.commit();
    }

    fn check(&self, payload: &[u8]) -> Result<(), String> {
        let (tx, kind) = (Bytes::copy_from_slice(payload), CheckTxType::New);
        let answer = self.call(Purpose::Mempool, RequestCheckTx { tx, r#type: kind.into() });
        translation::refusal(&answer).map_or(Ok(()), Err)
    }

    fn query(&self, path: &str) -> Option<Bytes> {
        let answer = self.call(Purpose::Query, translation::query(path));
        // Protobuf cannot tell an empty value from none.
        (answer.code == 0 && !answer.value.is_empty()).then_some(answer.value)
    }

    fn state_digest(&self) -> Option<StateDigest> {
        translation::state_digest(&self.committed.app_hash)
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(CommitIndex(self.committed.height.0))
    }

    fn snapshot_stream(&self) -> Option<SnapshotStream> {
        let Position { height, app_hash } = self.committed.clone();
        // The node also asks at the end of an epoch, of which the application knows nothing.
        self.config.snapshot_interval.filter(|interval| height.0 % *interval == 0)?;
        let found = or_stop(snapshots::find(&self.link, height, self.config.snapshot_timeout));
        if found.is_none() {
            warn!(
                self.logger,
                "the ABCI application lists no snapshot at height {}; check `snapshot_interval` \
                 and `snapshot_timeout`",
                height.0
            );
        }
        Some(snapshots::stream(self.link.clone(), found?, app_hash))
    }

    fn restore_stream(&mut self, _: CommitIndex, snapshot: &mut dyn Read) -> Result<(), String> {
        self.committed = match snapshots::restore(&self.link, snapshot) {
            Ok(position) => position,
            Err(NotRestored::Refused(cause)) => return Err(cause),
            Err(NotRestored::Failed(error)) => error.raise(),
        };
        (self.genesis, self.finalized) = Default::default();
        info!(self.logger, "restored the ABCI application to {}", self.committed);
        Ok(())
    }

    fn version(&self) -> AppVersion {
        self.version
    }

    fn blocks(&self) -> Option<Blocks> {
        Some(Blocks { snapshot_interval: self.config.snapshot_interval, released: self.released })
    }
}
