//! Any number of nodes in one process, in real time.

mod growth;

use std::sync::Arc;

use hammerhead_actors::config::{Graph, Keys, Topology, TopologyError, Tuning, free_addresses};
use hammerhead_actors::messages::PeerMessage;
use hammerhead_actors::store::MemoryStore;
use hammerhead_actors::{Application, Node, NodeBuilder, NodeError, Stopped};
use hammerhead_net::{Contact, Guests, Libp2pConfig, Libp2pTransport, MemoryNetwork};
use hammerhead_protocol::{
    Committee, CommitteeError, Member, Parameters, ProtocolVersion, Stake, ValidatorId,
    ValidatorSet,
};

use self::growth::SPARE_KEYS;

/// A cluster that cannot start, or whose nodes have failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClusterError {
    /// The stakes or parameters are wrong.
    #[error(transparent)]
    Committee(#[from] CommitteeError),
    /// A link or an observer names a node that is not there.
    #[error("there is no node {0}, or it cannot be linked to or followed from there")]
    NoSuchNode(usize),
    /// The cluster could not work under its topology.
    #[error(transparent)]
    Topology(#[from] TopologyError),
    /// There are no keys or ports to be had.
    #[error(transparent)]
    System(#[from] std::io::Error),
    /// One node has failed.
    #[error("node {0}: {1}")]
    Node(usize, NodeError),
    /// No more nodes can be added.
    #[error("at most {SPARE_KEYS} nodes can be added to a cluster")]
    Full,
    /// Nobody is left to endorse a new validator.
    #[error("every validator has stopped, so the committee cannot change")]
    NoValidatorRuns,
}

type Customize = Box<dyn Fn(usize, NodeBuilder) -> NodeBuilder + Send + Sync>;

/// Describes a [`Cluster`]. Nodes are numbered from 0: the validators, the relays, and then the
/// observers.
#[must_use]
pub struct ClusterBuilder {
    stakes: Vec<Stake>,
    parameters: Parameters,
    /// Whether the protocol holds whatever the nodes are made of.
    protocol_is_asked: bool,
    tuning: Tuning,
    links: Option<Vec<(usize, usize)>>,
    topology: Topology,
    /// For each observer, the nodes that it follows.
    observers: Vec<Vec<usize>>,
    libp2p: bool,
    customizations: Vec<Customize>,
}

impl ClusterBuilder {
    /// One validator for each of `stakes`, in place of equal ones.
    pub fn stakes(self, stakes: impl IntoIterator<Item = u64>) -> Self {
        Self { stakes: stakes.into_iter().map(Stake).collect(), ..self }
    }

    /// Changes the protocol's parameters.
    pub fn parameters(mut self, change: impl FnOnce(&mut Parameters)) -> Self {
        change(&mut self.parameters);
        self
    }

    /// Starts the chain under `protocol`. Otherwise a cluster gets the newest that
    /// [all its nodes can follow](NodeBuilder::newest_protocol).
    pub fn protocol(mut self, protocol: ProtocolVersion) -> Self {
        (self.parameters.protocol, self.protocol_is_asked) = (protocol, true);
        self
    }

    /// Changes every node's timing and limits.
    pub fn tuning(mut self, change: impl FnOnce(&mut Tuning)) -> Self {
        change(&mut self.tuning);
        self
    }

    /// Gives every node an application that `make` returns.
    pub fn application<A: Application>(self, make: impl Fn() -> A + Send + Sync + 'static) -> Self {
        self.each_node(move |_, node| node.application(make()))
    }

    /// Changes each node's builder, at every start. It is given the node's number.
    pub fn each_node(
        mut self,
        customize: impl Fn(usize, NodeBuilder) -> NodeBuilder + Send + Sync + 'static,
    ) -> Self {
        self.customizations.push(Box::new(customize));
        self
    }

    /// Changes the builder of one node, at every start.
    pub fn node(
        self,
        number: usize,
        customize: impl Fn(NodeBuilder) -> NodeBuilder + Send + Sync + 'static,
    ) -> Self {
        self.each_node(move |each, node| if each == number { customize(node) } else { node })
    }

    /// Links only these pairs of validators, not all. The others' messages are relayed. Unlike a
    /// [`topology`](Self::topology), this may leave validators cut off.
    pub fn links(self, pairs: impl IntoIterator<Item = (usize, usize)>) -> Self {
        Self { links: Some(pairs.into_iter().collect()), topology: Topology::full(), ..self }
    }

    /// Links the nodes in this shape, and adds its relays.
    pub fn topology(self, topology: Topology) -> Self {
        Self { topology, links: None, ..self }
    }

    /// Adds an observer that follows `upstreams`: validators, relays, or observers added before it.
    pub fn observer(mut self, upstreams: impl IntoIterator<Item = usize>) -> Self {
        self.observers.push(upstreams.into_iter().collect());
        self
    }

    /// Connects the nodes through libp2p on loopback, not in memory.
    pub fn libp2p(self) -> Self {
        Self { libp2p: true, ..self }
    }

    /// Makes the keys and starts every node.
    pub async fn start(self) -> Result<Cluster, ClusterError> {
        let validators = self.stakes.len();
        let graph = self.topology.graph(validators)?;
        let linked = self
            .links
            .iter()
            .flatten()
            .flat_map(|(one, other)| [(*one, validators), (*other, validators)]);
        let followed = (graph.nodes()..)
            .zip(&self.observers)
            .flat_map(|(own, all)| all.iter().map(move |each| (*each, own)));
        if let Some((stranger, _)) = linked.chain(followed).find(|(node, limit)| node >= limit) {
            return Err(ClusterError::NoSuchNode(stranger));
        }

        let count = graph.nodes() + self.observers.len();
        let addresses =
            if self.libp2p && count > 0 { free_addresses(count)? } else { vec![Vec::new(); count] };
        let observers =
            self.observers.iter().cloned().map(|upstreams| Part::Observer { upstreams });
        let parts = std::iter::repeat_n(Part::Founder, graph.nodes()).chain(observers);
        let seat = |(addresses, part)| {
            Ok(Seat { keys: Keys::generate()?, addresses, store: MemoryStore::default(), part })
        };
        let seats: Vec<Seat> =
            addresses.into_iter().zip(parts).map(seat).collect::<std::io::Result<_>>()?;
        let spare_keys = (0..SPARE_KEYS).map(|_| Keys::generate()).collect::<Result<_, _>>()?;
        let member =
            |(number, (seat, stake)): (usize, (&Seat, &Stake))| seat.member(number, *stake);
        let members = seats.iter().zip(&self.stakes).enumerate().map(member).collect();
        let committee =
            Arc::new(Committee::new(members, self.parameters.clone().for_new_network())?);

        let network = MemoryNetwork::default();
        let mut cluster = Cluster {
            layout: self,
            graph,
            committee,
            network,
            seats,
            spare_keys,
            nodes: Vec::new(),
        };
        let mut builders = cluster.builders();
        let newest = builders.iter().map(NodeBuilder::newest_protocol).min();
        let too_old = |newest: &_| *newest < cluster.layout.parameters.protocol;
        if let Some(newest) = newest.filter(too_old).filter(|_| !cluster.layout.protocol_is_asked) {
            let members = cluster.committee.members().to_vec();
            cluster.layout.parameters.protocol = newest;
            cluster.committee = Arc::new(Committee::new(
                members,
                cluster.layout.parameters.clone().for_new_network(),
            )?);
            // The user's closures may count their calls, so they run again only if they must:
            // libp2p was set up with the chain's id.
            if cluster.layout.libp2p {
                builders.clear();
                builders = cluster.builders();
            } else {
                let first = |node: NodeBuilder| node.first_committee(cluster.committee.clone());
                builders = builders.into_iter().map(first).collect();
            }
        }
        for (number, node) in builders.into_iter().enumerate() {
            let node = node.start().await.map_err(|error| ClusterError::Node(number, error))?;
            cluster.nodes.push(node);
        }
        Ok(cluster)
    }
}

/// How a node came to be in the cluster.
#[derive(Clone)]
enum Part {
    /// It is in the first committee, or one of its relays.
    Founder,
    /// It was added for a later committee.
    Joiner,
    /// It follows these nodes.
    Observer { upstreams: Vec<usize> },
}

/// What a node keeps across restarts.
struct Seat {
    keys: Keys,
    addresses: Vec<String>,
    store: MemoryStore,
    part: Part,
}

impl Seat {
    fn member(&self, number: usize, stake: Stake) -> Member {
        let mut member = self.keys.member(format!("validator-{number}"), stake);
        member.addresses.clone_from(&self.addresses);
        member
    }

    fn follows(&self, node: usize) -> bool {
        matches!(&self.part, Part::Observer { upstreams } if upstreams.contains(&node))
    }

    fn contact(&self) -> Contact {
        Contact { identity: self.keys.identity(), addresses: self.addresses.clone() }
    }
}

/// Running nodes with real signatures, and stores in memory. Dropping it stops them.
pub struct Cluster {
    layout: ClusterBuilder,
    graph: Graph,
    committee: Arc<Committee>,
    network: MemoryNetwork,
    seats: Vec<Seat>,
    /// For the nodes that may yet be added.
    spare_keys: Vec<Keys>,
    nodes: Vec<Node>,
}

impl Cluster {
    /// A cluster of `count` validators with equal stakes, all linked.
    pub fn validators(count: usize) -> ClusterBuilder {
        ClusterBuilder {
            stakes: vec![Stake(1); count],
            parameters: Parameters::newest(),
            protocol_is_asked: false,
            tuning: Tuning::default(),
            links: None,
            topology: Topology::full(),
            observers: Vec::new(),
            libp2p: false,
            customizations: Vec::new(),
        }
    }

    /// Node `number`.
    ///
    /// # Panics
    /// If there is none.
    pub fn node(&self, number: usize) -> &Node {
        &self.nodes[number]
    }

    /// All nodes, stopped or not.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// Waits until every running node has applied all that any of them had when this was called.
    pub async fn converge(&self) {
        let furthest =
            self.nodes.iter().map(|node| node.status().commit_index).max().unwrap_or_default();
        for node in &self.nodes {
            let (Ok(_) | Err(Stopped)) =
                node.wait_for(|status| status.commit_index >= furthest).await;
        }
    }

    /// Starts node `number` again from its store, stopping it first if it runs.
    pub async fn restart(&mut self, number: usize) -> Result<(), ClusterError> {
        let node = self.nodes.get(number).ok_or(ClusterError::NoSuchNode(number))?;
        // A failure is a good reason for a restart, not against one.
        node.shutdown().await.unwrap_or_default();
        self.nodes[number] = self.launch(number, &self.seats[number]).await?;
        Ok(())
    }

    /// Stops every node. The error is the first one's that had failed.
    pub async fn shutdown(self) -> Result<(), ClusterError> {
        let ends = futures::future::join_all(self.nodes.iter().map(Node::shutdown)).await;
        (0..)
            .zip(ends)
            .try_for_each(|(number, end)| end.map_err(|error| ClusterError::Node(number, error)))
    }

    async fn launch(&self, number: usize, seat: &Seat) -> Result<Node, ClusterError> {
        self.builder(number, seat).start().await.map_err(|error| ClusterError::Node(number, error))
    }

    fn builders(&self) -> Vec<NodeBuilder> {
        self.seats.iter().enumerate().map(|(number, seat)| self.builder(number, seat)).collect()
    }

    fn builder(&self, number: usize, seat: &Seat) -> NodeBuilder {
        let layout = &self.layout;
        let node = NodeBuilder::new(self.committee.clone(), seat.keys.identity());
        let node = node.tuning(layout.tuning.clone()).network_key(seat.keys.network_key());
        let mut node = node.signer(seat.keys.signer()).store(seat.store.clone());
        node = if layout.libp2p {
            let frame = PeerMessage::max_frame_bytes_ever();
            let (key, chain) = (seat.keys.network_key(), self.committee.chain());
            node.transport(Libp2pTransport::new(Libp2pConfig::new(
                key,
                chain,
                seat.addresses.clone(),
                frame,
            )))
        } else {
            node.transport(self.network.transport(seat.keys.identity()))
        };

        node = match (&seat.part, &layout.links) {
            (Part::Founder, None) if self.graph.is_plain_mesh() => node,
            // Unlike `only_peers`, this stays open to validators that join later.
            (Part::Founder, None) => (self.graph.neighbours(number))
                .fold(node.links(ValidatorSet::default()), |node, peer| {
                    node.peer(self.seats[peer].contact())
                }),
            (Part::Founder, Some(pairs)) => {
                let both_ways =
                    pairs.iter().flat_map(|(one, other)| [(*one, *other), (*other, *one)]);
                let others = both_ways.filter(|(from, _)| *from == number);
                node.links(others.map(|(_, to)| ValidatorId(to as u16)).collect())
            }
            (Part::Joiner, _) => node.join(),
            (Part::Observer { upstreams }, _) => {
                upstreams.iter().fold(node, |node, each| node.follow(self.seats[*each].contact()))
            }
        };
        let followers = self.seats.iter().filter(|other| other.follows(number));
        let guests = followers.map(|follower| &follower.keys).chain(&self.spare_keys);
        node = node.admit(Guests::only(guests.map(Keys::identity)));

        layout.customizations.iter().fold(node, |node, customize| customize(number, node))
    }
}
