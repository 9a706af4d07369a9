//! The map of the network: each node's newest announcement.
//!
//! A link is on the map only if both of its ends announce it, so nobody can claim a link to an
//! honest node. Anybody can invent nodes without stake, however. To bound them, each validator
//! *sponsors* a fixed number of those nearest to it, and the others count for nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use hammerhead_protocol::Identity;

use super::frame::{Announcement, Fingerprint, Label, PerLane, Version};
use super::limits::{MAX_UNSPONSORED, MIN_SPONSORED, SPONSORED_PER_VALIDATOR};
use super::meter::{Rate, Window};

/// 2⁶⁴ divided by the golden ratio. Its multiples spread evenly over all labels.
const GOLDEN_STEP: u64 = 0x9E37_79B9_7F4A_7C15;

/// The nodes that a frame passes after its origin, the last of which is its recipient.
pub(super) type Path = Vec<Label>;

pub(super) struct Entry {
    pub(super) announcement: Announcement,
    /// The announcement as it was signed, to be passed on.
    pub(super) frame: Bytes,
    pub(super) traffic: Traffic,
    pub(super) rates: Rates,
}

/// What a node has cost lately. A new incarnation does not reset it.
#[derive(Default)]
pub(super) struct Rates {
    pub(super) envelopes: Rate,
    pub(super) receipts: Rate,
    pub(super) sightings: Rate,
    pub(super) pushes: Rate,
}

/// What has come from one incarnation of a node.
#[derive(Default)]
pub(super) struct Traffic {
    pub(super) windows: PerLane<Window>,
    /// The frames that were meant for this node.
    pub(super) frames: PerLane<u64>,
    /// The numbers of the last probe and the one before. A frame that both have overtaken is too
    /// late to be counted, or a relay could keep a backlog of old frames and never seem to lose one.
    pub(super) probes: PerLane<[u64; 2]>,
}

pub(super) struct Map {
    me: Label,
    entries: BTreeMap<Label, Entry>,
    /// This node and its contacts, who need no sponsor.
    roots: BTreeSet<Label>,
    sponsored: BTreeSet<Label>,
    fingerprint: Fingerprint,
}

impl Map {
    pub(super) fn new(me: Label) -> Self {
        let (entries, sponsored, fingerprint) = Default::default();
        Self { me, entries, roots: [me].into(), sponsored, fingerprint }
    }

    pub(super) fn set_roots(&mut self, contacts: impl Iterator<Item = Label>) {
        self.roots = contacts.chain([self.me]).collect();
    }

    pub(super) fn me(&self) -> Label {
        self.me
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    fn counts(&self, node: Label) -> bool {
        self.roots.contains(&node) || self.sponsored.contains(&node)
    }

    /// The entry of a node that counts.
    pub(super) fn get(&self, node: Label) -> Option<&Entry> {
        self.entries.get(&node).filter(|_| self.counts(node))
    }

    pub(super) fn get_mut(&mut self, node: Label) -> Option<&mut Entry> {
        let counts = self.counts(node);
        self.entries.get_mut(&node).filter(|_| counts)
    }

    pub(super) fn announcement(&self, node: Label) -> Option<&Announcement> {
        self.get(node).map(|entry| &entry.announcement)
    }

    pub(super) fn identity(&self, node: Label) -> Option<Identity> {
        self.announcement(node).map(|announcement| announcement.origin)
    }

    pub(super) fn lists(&self, node: Label, neighbour: Label) -> bool {
        self.announcement(node).is_some_and(|announcement| announcement.lists(neighbour))
    }

    /// Whether every link of `path` is still on the map.
    pub(super) fn has_path(&self, path: &[Label]) -> bool {
        let mut links = std::iter::once(&self.me).chain(path).zip(path);
        links.all(|(one, next)| self.lists(*one, *next) && self.lists(*next, *one))
    }

    fn unsponsored_room(&self) -> usize {
        (self.roots.len() + self.sponsored.len() + MAX_UNSPONSORED)
            .saturating_sub(self.entries.len())
    }

    /// Whether `announcement` would be kept, if its signature holds.
    pub(super) fn wants(&self, announcement: &Announcement) -> bool {
        let node = Label::from(&announcement.origin);
        match self.entries.get(&node) {
            Some(Entry { announcement: held, .. }) => {
                held.origin == announcement.origin && held.version < announcement.version
            }
            None => self.roots.contains(&node) || self.unsponsored_room() > 0,
        }
    }

    pub(super) fn insert(&mut self, announcement: Announcement, frame: Bytes) {
        let node = Label::from(&announcement.origin);
        let (traffic, rates) = match self.entries.remove(&node) {
            Some(held) if held.announcement.incarnation == announcement.incarnation => {
                (held.traffic, held.rates)
            }
            Some(held) => (Traffic::default(), held.rates),
            None => Default::default(),
        };
        self.entries.insert(node, Entry { announcement, frame, traffic, rates });
    }

    /// What this node holds, in order.
    pub(super) fn versions(&self) -> Vec<(Label, Version)> {
        self.entries.iter().map(|(node, entry)| (*node, entry.announcement.version)).collect()
    }

    /// The entries that a node which holds `versions` lacks: the roots' first, and in an order that
    /// changes with `turn`, so that nobody's can keep another's out of every answer.
    pub(super) fn newer_than(&self, versions: &[(Label, Version)], turn: u64) -> Vec<&Entry> {
        let is_news = |(node, entry): &(&Label, &Entry)| {
            let held = versions.binary_search_by_key(node, |(node, _)| node).ok();
            self.counts(**node)
                && held.is_none_or(|place| versions[place].1 < entry.announcement.version)
        };
        let mut news: Vec<_> = self.entries.iter().filter(is_news).collect();
        let start = turn.wrapping_mul(GOLDEN_STEP);
        news.sort_by_key(|(node, _)| (!self.roots.contains(node), node.0.wrapping_sub(start)));
        news.into_iter().map(|(_, entry)| entry).collect()
    }

    /// Works out who counts, after entries or roots have changed.
    pub(super) fn review(&mut self) {
        self.sponsored.clear();
        if self.entries.keys().any(|node| !self.roots.contains(node)) {
            let quota = SPONSORED_PER_VALIDATOR.max(MIN_SPONSORED / self.roots.len());
            self.sponsored =
                self.roots.iter().flat_map(|root| self.nearest(*root, quota)).collect();
        }
        // Evicting early leaves room for a real newcomer among a stream of invented ones.
        if self.unsponsored_room() < MAX_UNSPONSORED / 2 {
            let Self { entries, roots, sponsored, .. } = self;
            entries.retain(|node, _| roots.contains(node) || sponsored.contains(node));
        }
        let mut hasher = blake3::Hasher::new();
        for entry in self.entries.iter().filter(|(node, _)| self.counts(**node)) {
            let (Label(high, low), Entry { announcement, .. }) = entry;
            hasher
                .update([*high, *low, announcement.version.0].map(u64::to_be_bytes).as_flattened());
        }
        let hash = hasher.finalize();
        self.fingerprint =
            Fingerprint(u64::from_be_bytes(std::array::from_fn(|i| hash.as_bytes()[i])));
    }

    /// Up to `quota` nodes that are no roots, and that `root` reaches without passing another.
    /// Its own neighbours come first. Then each node that has been found adds one in turn, so that
    /// none can fill the quota by listing many.
    fn nearest(&self, root: Label, quota: usize) -> Vec<Label> {
        let mut found = Vec::from_iter(self.candidates(root).take(quota));
        let mut turns = VecDeque::from_iter(found.iter().map(|node| self.candidates(*node)));
        while found.len() < quota
            && let Some(mut candidates) = turns.pop_front()
        {
            if let Some(next) = candidates.find(|node| !found.contains(node)) {
                found.push(next);
                turns.extend([candidates, self.candidates(next)]);
            }
        }
        found
    }

    /// The neighbours of `node` that confirm the link and need a sponsor.
    fn candidates(&self, node: Label) -> impl Iterator<Item = Label> {
        let listed = self.entries.get(&node).map_or(&[][..], |own| &own.announcement.neighbours);
        listed.iter().copied().filter(move |neighbour| {
            !self.roots.contains(neighbour)
                && self.entries.get(neighbour).is_some_and(|other| other.announcement.lists(node))
        })
    }

    /// The nodes that `node` lists. Each node starts after its own label, so that not all pick the
    /// same relay.
    fn listed_by(&self, node: Label) -> impl Iterator<Item = Label> {
        let neighbours = self.announcement(node).map_or(&[][..], |own| &own.neighbours);
        let (before, after) = neighbours.split_at(neighbours.partition_point(|n| *n <= self.me));
        after.iter().chain(before).copied().filter(|neighbour| *neighbour != self.me)
    }

    /// The shortest paths from this node.
    pub(super) fn paths(&self) -> Paths {
        let (mut parents, mut queue) = (BTreeMap::new(), VecDeque::from([self.me]));
        while let Some(node) = queue.pop_front() {
            for neighbour in self.listed_by(node) {
                if !parents.contains_key(&neighbour) && self.lists(neighbour, node) {
                    parents.insert(neighbour, node);
                    queue.push_back(neighbour);
                }
            }
        }
        Paths(parents)
    }

    /// The path to `recipient` whose links `cost` the least together, by Dijkstra's algorithm.
    pub(super) fn cheapest_path(
        &self,
        recipient: Label,
        cost: impl Fn(Label, Label) -> u64,
    ) -> Option<Path> {
        let (mut parents, mut frontier, mut found) = (BTreeMap::new(), BTreeMap::new(), 0);
        let (mut node, mut spent) = (self.me, 0u64);
        while node != recipient {
            for next in self.listed_by(node) {
                if !parents.contains_key(&next) && self.lists(next, node) {
                    // Of two ways that cost the same, the one that was found first wins.
                    found += 1;
                    frontier.insert((spent.saturating_add(cost(node, next)), found), (next, node));
                }
            }
            let mut cheapest_first = std::iter::from_fn(|| frontier.pop_first());
            let ((total, _), (next, parent)) =
                cheapest_first.find(|(_, (next, _))| !parents.contains_key(next))?;
            parents.insert(next, parent);
            (node, spent) = (next, total);
        }
        Paths(parents).to(recipient)
    }
}

/// For each node that can be reached, the one before it.
pub(super) struct Paths(BTreeMap<Label, Label>);

impl Paths {
    pub(super) fn to(&self, recipient: Label) -> Option<Path> {
        let backwards = std::iter::successors(Some(recipient), |node| self.0.get(node).copied());
        let mut path: Path = backwards.collect();
        // The last is this node itself, or else a recipient that cannot be reached.
        path.pop();
        path.reverse();
        (!path.is_empty()).then_some(path)
    }
}

#[cfg(test)]
mod tests {
    use super::super::frame::Incarnation;
    use super::*;

    fn identity(number: u16) -> Identity {
        let mut identity = Identity([0; 32]);
        identity.0[..2].copy_from_slice(&number.to_be_bytes());
        identity
    }

    fn label(number: u16) -> Label {
        Label::from(&identity(number))
    }

    /// The map of node 0, whose contacts are the nodes below `roots`.
    fn map(roots: u16, nodes: impl IntoIterator<Item = (u16, Vec<u16>)>) -> Map {
        let mut map = Map::new(label(0));
        map.set_roots((0..roots).map(label));
        for (origin, neighbours) in nodes {
            let announcement = Announcement {
                origin: identity(origin),
                version: Version(1),
                incarnation: Incarnation(1),
                neighbours: neighbours.into_iter().map(label).collect(),
                addresses: Vec::new(),
            };
            if map.wants(&announcement) {
                map.insert(announcement, Bytes::new());
            }
            map.review();
        }
        map
    }

    #[test]
    fn a_link_that_only_one_end_claims_is_not_used() {
        let map = map(4, [(0, vec![1]), (1, vec![0, 2, 3]), (2, vec![1, 3]), (3, vec![2])]);
        let only = Some([1, 2, 3].map(label).into());
        assert_eq!(map.paths().to(label(3)), only);
        assert_eq!(map.cheapest_path(label(3), |_, _| 1), only);
    }

    #[test]
    fn invented_relays_neither_fill_the_map_nor_crowd_out_another_validators() {
        let liar =
            [(0, vec![1, 2]), (1, [0].into_iter().chain(10..900).collect()), (2, vec![0, 5])];
        let invented = (10..900).map(|number| (number, vec![1]));
        let map = map(3, liar.into_iter().chain(invented).chain([(5, vec![2])]));
        assert!(map.entries.len() <= 3 + MIN_SPONSORED / 3 + 1 + MAX_UNSPONSORED);
        assert_eq!(map.paths().to(label(5)), Some([2, 5].map(label).into()));
    }

    #[test]
    fn a_relay_that_lists_many_does_not_crowd_out_those_behind_another() {
        let near =
            [(0, vec![1, 2]), (1, [0].into_iter().chain(10..300).collect()), (2, vec![0, 400])];
        let invented = (10..300).map(|number| (number, vec![1]));
        let far = [(400, vec![2, 401]), (401, vec![400])];
        let map = map(1, near.into_iter().chain(invented).chain(far));
        assert_eq!(map.paths().to(label(401)), Some([2, 400, 401].map(label).into()));
    }
}
