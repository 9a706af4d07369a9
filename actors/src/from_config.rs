//! A node on its real parts, as a config file describes it.

use std::sync::Arc;

use hammerhead_net::{Libp2pConfig, Libp2pTransport};

use crate::config::{FileError, KeyFile, NodeConfig, read_committee};
use crate::messages::PeerMessage;
use crate::{Node, NodeBuilder, NodeError};

impl Node {
    /// A builder for the node of `config`, on libp2p and RocksDB. Any of its parts can still be
    /// replaced. A fault in the files is reported when the node starts.
    pub fn builder(config: NodeConfig) -> NodeBuilder {
        configured(config)
            .unwrap_or_else(|error| NodeBuilder(Err(NodeError::Setup(error.to_string()))))
    }
}

fn configured(config: NodeConfig) -> Result<NodeBuilder, FileError> {
    let (committee, keys) = (read_committee(&config.committee)?, KeyFile::load(&config.keys)?);
    let max_frame_bytes = PeerMessage::max_frame_bytes_ever();
    let mut network = Libp2pConfig::new(
        keys.network_key(),
        committee.chain(),
        config.listen.clone(),
        max_frame_bytes,
    );
    let exposed = config.exposed_files();
    let builder = NodeBuilder::new(committee, keys.identity());
    let builder = keys.signer().into_iter().fold(builder, NodeBuilder::signer);
    #[cfg(feature = "http")]
    let builder = config.http.into_iter().fold(builder.api(config.api.clone()), NodeBuilder::http);
    let builder = builder.network_key(keys.network_key()).peers_of(&config);
    Ok(builder.tuning(config.tuning.clone()).admit(config.guests()).with(|plan| {
        (plan.peering.upstreams, plan.peering.joins) = (config.upstreams(), config.join);
        plan.transport = Some(Box::new(move |logger| {
            exposed.iter().for_each(|warning| slog::warn!(logger, "{warning}"));
            network.logger = logger.clone();
            Ok(Arc::new(Libp2pTransport::new(network)))
        }));
        #[cfg(feature = "rocksdb")]
        {
            let data = config.data;
            plan.store = Some(Box::new(|logger| {
                Ok(Arc::new(crate::store::RocksStore::open_with_logger(data, logger.clone())?))
            }));
        }
    }))
}
