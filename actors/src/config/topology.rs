//! Who may connect to whom, in a network that is set up all at once.

use std::collections::BTreeSet;

use hammerhead_protocol::{MAX_VALIDATORS, text};

/// Why a network could not work under a [`Topology`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TopologyError {
    /// No topology has this name.
    #[error("{0}")]
    Unknown(String),
    /// There are more nodes than can be numbered.
    #[error("there are {0} validators and relays; at most {MAX_VALIDATORS} can be set up together")]
    TooMany(usize),
    /// A link names a node that is not there.
    #[error("`links` names node {node}, but the validators and `relays` are 0 to {last}")]
    #[non_exhaustive]
    NoSuchNode {
        /// The number in the link.
        node: usize,
        /// The highest number that there is.
        last: usize,
    },
    /// Both ends of a link are the same.
    #[error("`links` joins node {0} to itself")]
    Loop(usize),
    /// Some validator would have no sentry.
    #[error(
        "`sentries` needs a relay for each of the {0} validators; raise `relays` or leave it out"
    )]
    TooFewSentries(usize),
    /// The network is in pieces.
    #[error("no chain of `links` leads from node 0 to node {0}, so it could never take part")]
    Disconnected(usize),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
enum Shape {
    #[default]
    Full,
    Ring,
    Line,
    Star,
    Sentries,
    Links(Vec<(u16, u16)>),
}

const NAMED: [(&str, Shape); 5] = [
    ("full", Shape::Full),
    ("ring", Shape::Ring),
    ("line", Shape::Line),
    ("star", Shape::Star),
    ("sentries", Shape::Sentries),
];

/// The shape of a network. Its nodes are numbered from 0: the validators, and then the relays,
/// which have no stake. Every node passes messages on for the others.
///
/// ```
/// use hammerhead_actors::config::Topology;
///
/// let two_sentries_each = Topology::sentries().relays(8).graph(4)?;
/// assert_eq!(Vec::from_iter(two_sentries_each.neighbours(1)), [5, 9]);
/// assert!(Topology::links([(0, 1), (2, 3)]).graph(4).is_err());
/// # Ok::<(), hammerhead_actors::config::TopologyError>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct Topology {
    shape: Shape,
    relays: Option<u16>,
}

impl Topology {
    fn of(shape: Shape) -> Self {
        Self { shape, relays: None }
    }

    /// Every node is linked to every other. This is the default.
    pub fn full() -> Self {
        Self::of(Shape::Full)
    }

    /// Each node is linked to the next, and the last to the first.
    pub fn ring() -> Self {
        Self::of(Shape::Ring)
    }

    /// Each node is linked to the next.
    pub fn line() -> Self {
        Self::of(Shape::Line)
    }

    /// Each node is linked to validator 0 alone.
    pub fn star() -> Self {
        Self::of(Shape::Star)
    }

    /// Each validator is linked to one relay of its own, and the relays to each other. Further
    /// [`relays`](Self::relays) go to the validators in turn.
    pub fn sentries() -> Self {
        Self::of(Shape::Sentries)
    }

    /// These pairs of nodes are linked, and no others.
    pub fn links(pairs: impl IntoIterator<Item = (u16, u16)>) -> Self {
        Self::of(Shape::Links(pairs.into_iter().collect()))
    }

    /// `full`, `ring`, `line`, `star` or `sentries`.
    pub fn named(name: &str) -> Result<Self, TopologyError> {
        let shape = NAMED.into_iter().find(|(known, _)| *known == name).map(|(_, shape)| shape);
        let unknown = || text::unknown_name("topology", name, &NAMED.map(|(name, _)| name));
        shape.map(Self::of).ok_or_else(|| TopologyError::Unknown(unknown()))
    }

    /// Sets the number of relays.
    pub fn relays(self, count: u16) -> Self {
        Self { relays: Some(count), ..self }
    }

    /// What [`named`](Self::named) would be given, unless it is made of [`links`](Self::links).
    pub fn name(&self) -> Option<&'static str> {
        NAMED.iter().find(|(_, shape)| *shape == self.shape).map(|(name, _)| *name)
    }

    /// What [`links`](Self::links) was given, if it is made of them.
    pub fn listed_links(&self) -> Option<&[(u16, u16)]> {
        if let Shape::Links(pairs) = &self.shape { Some(pairs) } else { None }
    }

    /// What [`relays`](Self::relays) was given, if it was called.
    pub fn listed_relays(&self) -> Option<u16> {
        self.relays
    }

    /// The links of a network with this many `validators`, if it could work.
    pub fn graph(&self, validators: usize) -> Result<Graph, TopologyError> {
        let has_sentries = self.shape == Shape::Sentries;
        let relays = self.relays.map_or(if has_sentries { validators } else { 0 }, usize::from);
        let nodes = validators + relays;
        if nodes > MAX_VALIDATORS {
            return Err(TopologyError::TooMany(nodes));
        } else if has_sentries && relays < validators {
            return Err(TopologyError::TooFewSentries(validators));
        }
        let is_plain_mesh = self.shape == Shape::Full && relays == 0;
        let neighbours = vec![BTreeSet::new(); nodes];
        let mut graph = Graph { validators, has_sentries, is_plain_mesh, neighbours };
        let among =
            |first| (first..nodes).flat_map(move |one| (first..one).map(move |other| (one, other)));
        let line = (1..nodes).map(|node| (node - 1, node));
        let pairs: Vec<(usize, usize)> = match &self.shape {
            Shape::Full => among(0).collect(),
            Shape::Ring => line.chain((nodes > 2).then(|| (nodes - 1, 0))).collect(),
            Shape::Line => line.collect(),
            Shape::Star => (1..nodes).map(|node| (0, node)).collect(),
            Shape::Sentries => (validators..nodes)
                .map(|relay| (graph.home(relay), relay))
                .chain(among(validators))
                .collect(),
            Shape::Links(pairs) => {
                pairs.iter().map(|&(one, other)| (one.into(), other.into())).collect()
            }
        };
        for (one, other) in pairs {
            if one.max(other) >= nodes {
                return Err(TopologyError::NoSuchNode {
                    node: one.max(other),
                    last: nodes.saturating_sub(1),
                });
            } else if one == other {
                return Err(TopologyError::Loop(one));
            }
            graph.neighbours[one].insert(other);
            graph.neighbours[other].insert(one);
        }
        let reached = graph.reached_from(0, |_, _| true);
        match (0..nodes).find(|node| !reached.contains(node)) {
            Some(stranded) => Err(TopologyError::Disconnected(stranded)),
            None => Ok(graph),
        }
    }
}

/// A [`Topology`], worked out for a number of validators.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Graph {
    validators: usize,
    has_sentries: bool,
    is_plain_mesh: bool,
    neighbours: Vec<BTreeSet<usize>>,
}

impl Graph {
    /// How many validators and relays there are.
    pub fn nodes(&self) -> usize {
        self.neighbours.len()
    }

    /// Whether there are only validators, which connect as the committee says.
    pub fn is_plain_mesh(&self) -> bool {
        self.is_plain_mesh
    }

    /// The nodes that `node` is linked to, in order.
    pub fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.neighbours.get(node).into_iter().flatten().copied()
    }

    /// The validator beside which a sentry stands. For any other node, that node itself.
    pub fn home(&self, node: usize) -> usize {
        node.checked_rem(self.validators).filter(|_| self.has_sentries).unwrap_or(node)
    }

    /// Whether `node` only dials out, as a validator behind sentries does.
    pub fn is_hidden(&self, node: usize) -> bool {
        self.has_sentries && node < self.validators
    }

    /// `start` and the nodes that it reaches, over the links for which `passes(from, to)` holds.
    pub fn reached_from(
        &self,
        start: usize,
        passes: impl Fn(usize, usize) -> bool,
    ) -> BTreeSet<usize> {
        let (mut reached, mut unvisited) = (BTreeSet::from([start]), vec![start]);
        while let Some(node) = unvisited.pop() {
            let onward =
                self.neighbours(node).filter(|next| passes(node, *next) && reached.insert(*next));
            unvisited.extend(onward);
        }
        reached
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_gives_its_shape() {
        for (name, expected) in [
            ("full", [vec![1, 2, 3], vec![0, 1, 2]]),
            ("ring", [vec![1, 3], vec![0, 2]]),
            ("line", [vec![1], vec![2]]),
            ("star", [vec![1, 2, 3], vec![0]]),
            ("sentries", [vec![4], vec![7]]),
        ] {
            let topology = Topology::named(name).unwrap();
            let graph = topology.graph(4).unwrap();
            assert_eq!(
                [0, 3].map(|node| Vec::from_iter(graph.neighbours(node))),
                expected,
                "{name}"
            );
            assert!(topology.name() == Some(name) && topology.graph(1).is_ok());
        }
    }

    #[test]
    fn a_network_that_could_not_work_is_refused_with_the_cause() {
        let line = [(0, 1), (1, 2)];
        for (topology, cause) in [
            (Topology::links([(0, 1)]), "from node 0 to node 2"),
            (Topology::links(line).relays(1), "from node 0 to node 3"),
            (Topology::links([(0, 3)]), "names node 3, but the validators and `relays` are 0 to 2"),
            (Topology::links([(1, 1)]), "joins node 1 to itself"),
            (Topology::sentries().relays(2), "each of the 3 validators"),
            (Topology::ring().relays(u16::MAX), "65538 validators and relays"),
        ] {
            let error = topology.graph(3).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
