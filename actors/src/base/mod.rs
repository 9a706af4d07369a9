//! What every other folder builds on: limits, workers, the log, and the switch that stops a node.

pub(crate) mod accounts;
pub(crate) mod budget;
pub(crate) mod carry_over;
pub(crate) mod environment;
pub(crate) mod halt;
pub(crate) mod least;
pub mod logging;
pub(crate) mod pace;
pub(crate) mod recent;
pub(crate) mod timing;
pub(crate) mod vertex_set;
