//! Where machines come from.

mod aws;
mod hosts;

use crate::error::Result;
use crate::machine::{Host, Machine};
use crate::settings::{CloudProvider, Settings};

/// Each method touches only the machines that bear the testbed's tag, and can be repeated.
pub(crate) trait Provider {
    /// In the order in which a benchmark should use them.
    fn machines(&self) -> Result<Vec<Machine>>;

    /// Adds machines until there are `instances`, in each region if it has regions.
    fn deploy(&self, instances: usize) -> Result;

    fn start(&self) -> Result;

    fn stop(&self) -> Result;

    fn destroy(&self) -> Result;

    /// Lets the operator reach every machine, and only `clients` reach their APIs.
    fn admit(&self, clients: &[&Host]) -> Result;

    /// Where the machines mount a drive of their own for validators' data, if they have one.
    fn local_disk(&self) -> Option<&'static str> {
        None
    }
}

pub(crate) fn provider(settings: &Settings) -> Result<Box<dyn Provider + '_>> {
    Ok(match settings.cloud_provider {
        CloudProvider::Aws => Box::new(aws::Aws::new(settings)?),
        CloudProvider::Ssh => Box::new(hosts::Hosts::new(settings)?),
    })
}
