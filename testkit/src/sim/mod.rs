//! The simulator: the production actors on one thread, under tokio's paused clock.
//!
//! Only their environment is replaced. Each validator runs in a task set of its own, so that a
//! crash can drop it between any two steps.

mod bulk;
mod disk;
mod links;
mod machine;
mod power;
mod stand_in;
mod timeline;

use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::config::Keys;
use hammerhead_actors::environment::Memo;
use hammerhead_actors::store::Store;
use hammerhead_actors::{Node, NodeBuilder, NodeError};
use hammerhead_net::{Contact, Transport};
use hammerhead_protocol::{Committee, Identity, Timestamp, ValidatorId};
use tokio::task::{JoinSet, LocalSet};

use self::disk::{Disk, Mounted, Rack};
use self::links::Fabric;
use self::machine::Machine;
use self::power::Power;
use self::stand_in::{StandIn, StandInKey, StandInNetworkKey};
use self::timeline::Timeline;
use crate::fault::Trigger;
use crate::load::Target;
use crate::run::{Controls, Host, run};
use crate::{Progress, Report, RunError, Scenario};

/// The first day of 2030.
const TIME_AT_START: Timestamp = Timestamp(1_893_456_000_000);

struct Seat {
    keys: Keys,
    /// The second is a twin's.
    disks: [Disk; 2],
    power: Power,
    transport: Option<Arc<dyn Transport>>,
    tasks: JoinSet<()>,
}

struct World<'a> {
    scenario: &'a Scenario,
    committee: Arc<Committee>,
    /// Of the validators and then the relays.
    identities: Vec<Identity>,
    timeline: Arc<Timeline>,
    fabric: Arc<Fabric>,
    memo: Memo,
    seats: Vec<Seat>,
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario, seed: u64) -> Result<Self, RunError> {
        let racks: [Rack; 2] = Default::default();
        let seat = |validator: ValidatorId| {
            let own = scenario.faults.iter().filter(|fault| fault.validators.contains(&validator));
            let fuses = own.filter_map(|fault| {
                if let Trigger::Step(number) = fault.start { Some(number) } else { None }
            });
            let secret =
                blake3::hash([seed, validator.0.into()].map(u64::to_le_bytes).as_flattened());
            let (keys, power) = (Keys::from_seed(secret.as_bytes()), Power::new(fuses.collect()));
            let disks = racks.each_ref().map(|rack| rack.disk(validator));
            Seat { keys, disks, power, transport: None, tasks: JoinSet::new() }
        };
        scenario.check()?;
        let (stakes, graph) = (scenario.seats(), scenario.graph().map_err(RunError::Invalid)?);
        let seats: Vec<Seat> = (0..).map(ValidatorId).take(graph.nodes()).map(seat).collect();
        let members = seats.iter().zip(&stakes).enumerate();
        let members = members
            .map(|(number, (seat, stake))| seat.keys.member(format!("validator-{number}"), *stake));
        let parameters = scenario.parameters.clone().for_new_network();
        let committee = Committee::new(members.collect(), parameters)
            .map_err(|error| RunError::Invalid(error.to_string()))?;
        let timeline = Timeline::new(seed);
        let identities = Vec::from_iter(seats.iter().map(|seat| seat.keys.identity()));
        let fabric = Fabric::new(timeline.clone(), scenario.network.clone(), &identities, graph);
        let (committee, memo) = (Arc::new(committee), Memo::default());
        Ok(Self { scenario, committee, identities, timeline, fabric, memo, seats })
    }
}

impl Drop for World<'_> {
    fn drop(&mut self) {
        self.timeline.clear();
    }
}

impl Host for World<'_> {
    const LOAD_TICK: Duration = Duration::from_millis(1);
    const DRAIN_LIMIT: Duration = Duration::from_secs(120);
    const IS_SIMULATED: bool = true;

    fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    fn time_at_start(&self) -> Timestamp {
        TIME_AT_START
    }

    fn contacts(&self) -> Vec<Contact> {
        self.identities
            .iter()
            .map(|&identity| Contact { identity, addresses: Vec::new() })
            .collect()
    }

    fn give_network_key(&self, validator: ValidatorId, node: NodeBuilder) -> NodeBuilder {
        if self.scenario.real_bls {
            node.network_key(self.seats[validator.index()].keys.network_key())
        } else {
            node.network_key(StandInNetworkKey(self.identities[validator.index()]))
        }
    }

    fn transport(
        &mut self,
        validator: ValidatorId,
        _: &Committee,
    ) -> Result<Arc<dyn Transport>, NodeError> {
        let seat = &mut self.seats[validator.index()];
        seat.power = seat.power.next_spell();
        let cable = self.fabric.transport(seat.keys.identity(), seat.power.clone());
        Ok(seat.transport.insert(Arc::new(cable)).clone())
    }

    fn prepare(
        &mut self,
        validator: ValidatorId,
        copy: usize,
        genesis: &Arc<Committee>,
    ) -> Result<(NodeBuilder, Arc<dyn Store>), NodeError> {
        let Seat { keys, disks, power, .. } = &self.seats[validator.index()];
        let machine = Machine::new(self.timeline.clone(), power.clone(), self.scenario.cores);
        let node = NodeBuilder::new(genesis.clone(), keys.identity());
        let node = node.workers(machine).memo(self.memo.clone());
        let node = if self.scenario.real_bls {
            node.signer(keys.signer())
        } else {
            // A relay is no member, and signs nothing.
            let key = self.committee.member(validator).map(|member| StandInKey(member.public_key));
            key.into_iter().fold(node, NodeBuilder::signer).scheme(Arc::new(StandIn))
        };
        Ok((node, Arc::new(Mounted(disks[copy].clone(), power.clone()))))
    }

    async fn start(
        &mut self,
        validator: ValidatorId,
        node: NodeBuilder,
    ) -> Result<Node, NodeError> {
        let (seat, tasks) = (&mut self.seats[validator.index()], LocalSet::new());
        let entered = tasks.enter();
        // The steps of starting are not counted: no crash can be noticed before they are over.
        let node = seat.power.uncounted(|| node.start_local());
        drop(entered);
        seat.tasks.spawn_local(tasks);
        node
    }

    async fn stop(&mut self, validator: ValidatorId, _: Vec<Node>, power_loss: bool) {
        let seat = &mut self.seats[validator.index()];
        seat.power.cut();
        seat.tasks.shutdown().await;
        if let Some(transport) = seat.transport.take() {
            transport.close().await;
        }
        if power_loss {
            seat.disks.iter().for_each(Disk::lose_power);
        }
    }

    fn target(&self, _: ValidatorId, node: &Node) -> Target {
        Target::Direct(node.clone())
    }

    fn has_reached_step(&self, validator: ValidatorId, number: u64) -> bool {
        self.seats[validator.index()].power.steps() >= number
    }

    fn is_powered(&self, validator: ValidatorId) -> bool {
        self.seats[validator.index()].power.is_on()
    }
}

impl Scenario {
    /// Runs the scenario in virtual time. The same seed gives the same run, message for message.
    pub fn simulate(&self, seed: u64) -> Result<Report, RunError> {
        self.simulate_with(seed, |_| ())
    }

    /// The same, calling `progress` five times in each simulated second.
    pub fn simulate_with(
        &self,
        seed: u64,
        mut progress: impl FnMut(&Progress) + Send,
    ) -> Result<Report, RunError> {
        let trial = self.trial();
        let outcome = trial.simulate_once(seed, &mut progress);
        trial.fallback().map_or(outcome, |fallback| fallback.simulate_once(seed, progress))
    }

    fn simulate_once(
        &self,
        seed: u64,
        mut progress: impl FnMut(&Progress) + Send,
    ) -> Result<Report, RunError> {
        let simulate = move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_time()
                .start_paused(true)
                .build();
            let runtime = runtime.map_err(|error| RunError::Failed(error.to_string()))?;
            LocalSet::new().block_on(&runtime, async {
                let mut world = World::new(self, seed)?;
                tokio::task::spawn_local(world.timeline.clone().play());
                let (measured, rate) = (Some(self.measured()), self.rate());
                let controls = Controls {
                    measured,
                    rate,
                    ready: &mut || (),
                    progress: &mut progress,
                    interrupted: &|| false,
                };
                let report = run(self, &mut world, seed, controls).await?;
                Ok(Report { run_digest: Some(world.fabric.digest()), ..report })
            })
        };
        // A thread of its own, since the caller's may already be running a runtime.
        let outcome = std::thread::scope(|scope| scope.spawn(simulate).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
