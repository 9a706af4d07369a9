//! What an operator does to a node that is not running: the work of `check`, `repair` and `resume`.

mod repair;
mod resume;

use std::sync::Arc;

use hammerhead_protocol::crypto::Signer;
use hammerhead_protocol::{CommitIndex, Committee, Identity};

pub use self::repair::{Repair, RepairError};
pub use self::resume::ResumeError;
use crate::config::{FileError, KeyFile, NodeConfig, read_committee};
use crate::journal::triage::{Depth, Triage};
use crate::journal::{Lost, Records, Recovered, check_owner};
use crate::store::{StoppedStore, StoreError};
use crate::{Node, NodeError};

/// The data folder of a node, locked so that the node cannot start meanwhile.
pub struct DataFolder {
    store: StoppedStore,
    genesis: Arc<Committee>,
    identity: Identity,
    /// Whether the config names nodes to follow.
    follows: bool,
}

/// What a data folder holds, if its node can start from it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Examination {
    /// The first commit that it keeps.
    pub oldest: CommitIndex,
    /// The last one.
    pub newest: CommitIndex,
    /// One sentence for each record that is damaged.
    pub damage: Vec<String>,
}

/// The same, with what it takes to act on it.
struct Findings {
    examination: Examination,
    lost: Vec<Lost>,
    triage: Triage,
}

/// Fails as a start would if the files give the node no place in the network. Give a `signer`
/// if its signing key is held elsewhere.
pub fn check_place(config: &NodeConfig, signer: Option<Box<dyn Signer>>) -> Result<(), NodeError> {
    let node = signer.into_iter().fold(Node::builder(config.clone()), |node, key| node.signer(key));
    crate::node::check_place(&*node.0?)
}

impl DataFolder {
    /// `None` if the node of `config` has stored nothing yet.
    pub fn lock(config: &NodeConfig) -> Result<Option<Self>, NodeError> {
        let setup = |error: FileError| NodeError::Setup(error.to_string());
        let genesis = Arc::new(read_committee(&config.committee).map_err(setup)?);
        let identity = KeyFile::load(&config.keys).map_err(setup)?.identity();
        let follows = !config.follow.is_empty();
        Ok(StoppedStore::lock(&config.data)?.map(|store| Self {
            store,
            genesis,
            identity,
            follows,
        }))
    }

    /// Whether a running node holds the data folder of `config`.
    pub fn is_in_use(config: &NodeConfig) -> bool {
        StoppedStore::is_in_use(&config.data)
    }

    /// Reads everything, and changes nothing.
    pub fn examine(&self) -> Result<Examination, StoreError> {
        self.store.verify()?;
        Ok(self.read(|records| self.findings(records))?.examination)
    }

    /// Reads the records, if they are this node's.
    fn read<T>(
        &self,
        read: impl FnOnce(Records) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        self.store.read(|store| {
            check_owner(Records(store), self.genesis.chain(), self.identity)?;
            read(Records(store))
        })
    }

    fn findings(&self, records: Records) -> Result<Findings, StoreError> {
        let triage = Triage::of(records, Depth::Everything)?;
        if triage.notes.is_empty() {
            Recovered::read(records, &self.genesis)?;
        }
        let (order, executed) = (records.order()?, records.executed()?);
        let (oldest, newest) = (records.pruned()?.position.index + 1, order.position.index);
        let committee = records.committee(&self.genesis, order.epoch)?;
        let mut lost = Vec::new();
        for index in oldest.through(newest) {
            records.execution(index)?.try_for_each(|each| each.map(drop))?;
            // The batches of a commit that has not been applied may never have arrived.
            let limits = (index <= executed).then(|| committee.parameters());
            lost.extend(records.losses(index, limits)?);
        }
        lost.sort_unstable();
        lost.dedup();
        let damaged = lost.iter().map(|lost| format!("{lost} is damaged"));
        let damage = triage.notes.iter().cloned().chain(damaged).collect();
        Ok(Findings { examination: Examination { oldest, newest, damage }, lost, triage })
    }
}
