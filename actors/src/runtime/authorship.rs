//! Signing this node's batches, and checking who made another's.
//!
//! The network key signs, not the BLS key: observers have one too, and it verifies twenty times as
//! fast.

use std::sync::Arc;

use hammerhead_net::{NetworkKey, NetworkSigner};
use hammerhead_protocol::{Batch, ChainId};

pub(crate) struct Authorship {
    chain: ChainId,
    key: Arc<dyn NetworkSigner>,
    /// Otherwise the key is not this node's, and serves only to verify.
    pub(crate) can_sign: bool,
}

impl Authorship {
    pub(crate) fn new(chain: ChainId, key: Option<Arc<dyn NetworkSigner>>) -> Self {
        let can_sign = key.is_some();
        let key = key.unwrap_or_else(|| Arc::new(NetworkKey::from_seed(&[0; 32])));
        Self { chain, key, can_sign }
    }

    pub(super) fn sign(&self, statement: &[u8; 32]) -> Option<[u8; 64]> {
        self.can_sign.then(|| self.key.sign(statement))
    }

    /// Whether the author that the label of `batch` names has signed it.
    pub(crate) fn is_proven(&self, batch: &Batch) -> bool {
        batch.label().zip(batch.statement(self.chain)).is_some_and(|(label, statement)| {
            let verifies = |signature| self.key.verify(&label.author, &statement, &signature);
            label.signature.is_some_and(verifies)
        })
    }
}
