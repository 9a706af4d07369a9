//! A scenario's topology, and its relays.

use hammerhead_actors::config::{Graph, Topology};

use super::Scenario;
use crate::fault::Kind;

impl Scenario {
    /// Who may connect to whom. Relays are numbered after all who are ever validators, and faults
    /// can name them.
    ///
    /// ```
    /// use hammerhead_testkit::{Fault, Scenario, Topology, secs};
    ///
    /// // Validator 0 has the sentries 4 and 8.
    /// let scenario = Scenario::validators(4).topology(Topology::sentries().relays(8));
    /// let report = scenario.load(20).duration(secs(2)).fault(Fault::crash([4]).at(secs(1))).simulate(1)?;
    /// assert!(report.passed() && report.committed == report.submitted);
    /// # Ok::<(), hammerhead_testkit::RunError>(())
    /// ```
    pub fn topology(self, topology: Topology) -> Self {
        Self { topology, ..self }
    }

    /// Sets the number of relays in the [`topology`](Self::topology).
    pub fn relays(self, count: u16) -> Self {
        Self { topology: self.topology.clone().relays(count), ..self }
    }

    /// Whether every validator is linked to every other, with no relays among them.
    pub(crate) fn is_plain_mesh(&self) -> bool {
        self.topology.name() == Some("full") && self.topology.listed_relays().unwrap_or(0) == 0
    }

    pub(crate) fn graph(&self) -> Result<Graph, String> {
        self.topology.graph(self.seats().len()).map_err(|error| error.to_string())
    }

    /// Refuses a fault that only a validator could have, if it names a relay.
    pub(super) fn check_faults_of_relays(&self) -> Result<(), String> {
        let seats = self.seats().len();
        for (number, fault) in (1..).zip(&self.faults) {
            let suits_relays = !fault.is_byzantine()
                || matches!(
                    fault.kind,
                    Kind::DropRelayed | Kind::CorruptRelayed | Kind::Custom { .. }
                );
            if let Some(relay) =
                fault.validators.iter().find(|node| node.index() >= seats && !suits_relays)
            {
                let kind = fault.name();
                return Err(format!(
                    "fault {number} (`{kind}`): node {relay} is a relay, which signs nothing"
                ));
            }
        }
        Ok(())
    }
}
