//! The standard actors. None imports another: they know each other only by their messages.

pub(crate) mod batch_store;
pub(crate) mod certifier;
pub(crate) mod checkpointer;
pub(crate) mod committer;
pub(crate) mod dag_builder;
pub(crate) mod executor;
pub(crate) mod gossip;
pub(crate) mod history;
pub(crate) mod mempool;
pub(crate) mod monitor;
pub(crate) mod scheduler;
pub(crate) mod syncer;
