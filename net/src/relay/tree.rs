//! Joining the paths to many recipients into trees, so that a broadcast crosses each link once.

use std::collections::BTreeMap;

use hammerhead_protocol::Identity;

use super::frame::{Hop, Label};
use super::limits::MAX_HOPS;

/// The hops of one envelope.
#[derive(Default)]
pub(super) struct Tree {
    pub(super) hops: Vec<Hop>,
    places: BTreeMap<Label, u16>,
}

impl Tree {
    /// The tree with one recipient, at the end of `path`.
    pub(super) fn of(path: &[Label]) -> Self {
        let mut tree = Self::default();
        tree.graft(path);
        tree
    }

    /// The same, with every node on the way as a recipient.
    pub(super) fn calling_at_all(path: &[Label]) -> Self {
        let mut tree = Self::of(path);
        tree.hops.iter_mut().for_each(|hop| hop.is_recipient = true);
        tree
    }

    /// Adds `path`, unless there is no room or the tree reaches one of its nodes by another way.
    fn graft(&mut self, path: &[Label]) -> bool {
        let (mut parent, mut shared) = (None, 0);
        while let Some(place) = path.get(shared).and_then(|node| self.places.get(node)) {
            if self.hops[usize::from(*place)].parent != parent {
                return false;
            }
            (parent, shared) = (Some(*place), shared + 1);
        }
        let rest = &path[shared..];
        if self.hops.len() + rest.len() > MAX_HOPS
            || rest.iter().any(|node| self.places.contains_key(node))
        {
            return false;
        }
        for node in rest {
            let place = self.hops.len() as u16;
            self.places.insert(*node, place);
            self.hops.push(Hop { node: *node, parent: parent.replace(place), is_recipient: false });
        }
        parent.inspect(|last| self.hops[usize::from(*last)].is_recipient = true).is_some()
    }
}

/// How a broadcast reaches everybody.
#[derive(Default)]
pub(super) struct Plan {
    /// One is enough, unless some recipients' routes avoid relays that others' use.
    pub(super) trees: Vec<Tree>,
    /// The neighbours that pass nothing on. They get the bare frame, as in a full mesh.
    pub(super) leaves: Vec<Identity>,
    has_strangers_tree: bool,
}

impl Plan {
    /// Adds a distant recipient, and says which tree reaches it.
    pub(super) fn add_distant(&mut self, path: &[Label]) -> usize {
        self.graft(path).unwrap_or_else(|| self.open_tree(path))
    }

    /// The same for a stranger, after all other distant recipients. Each tree costs a copy and a
    /// signature, so strangers together get one of their own. Those that fit nowhere have to fetch.
    pub(super) fn add_stranger(&mut self, path: &[Label]) -> Option<usize> {
        self.graft(path).or_else(|| {
            let is_first = !std::mem::replace(&mut self.has_strangers_tree, true);
            is_first.then(|| self.open_tree(path))
        })
    }

    fn graft(&mut self, path: &[Label]) -> Option<usize> {
        self.trees.iter_mut().position(|tree| tree.graft(path))
    }

    fn open_tree(&mut self, path: &[Label]) -> usize {
        self.trees.push(Tree::of(path));
        self.trees.len() - 1
    }

    /// Adds a neighbour, after all distant recipients.
    pub(super) fn add_neighbour(&mut self, neighbour: Identity) {
        let node = Label::from(&neighbour);
        let mut passing = self.trees.iter_mut().filter(|tree| tree.places.contains_key(&node));
        if !passing.any(|tree| tree.graft(&[node])) {
            self.leaves.push(neighbour);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_share_a_tree_unless_they_reach_a_node_by_different_ways() {
        let identity = |byte| Identity([byte; 32]);
        let path =
            |nodes: &[u8]| Vec::from_iter(nodes.iter().map(|byte| Label::from(&identity(*byte))));
        let paths = [path(&[1, 2, 3]), path(&[1, 2, 4]), path(&[5, 2, 6])];
        let mut plan = Plan::default();
        assert_eq!(paths.map(|path| plan.add_distant(&path)), [0, 0, 1]);
        [1, 7].into_iter().for_each(|byte| plan.add_neighbour(identity(byte)));
        let shape = |tree: &Tree| {
            Vec::from_iter(tree.hops.iter().map(|hop| (hop.parent, hop.is_recipient)))
        };
        assert_eq!(
            shape(&plan.trees[0]),
            [(None, true), (Some(0), false), (Some(1), true), (Some(1), true)]
        );
        assert_eq!(shape(&plan.trees[1]), [(None, false), (Some(0), false), (Some(1), true)]);
        assert_eq!((plan.trees.len(), plan.leaves), (2, vec![identity(7)]));
    }

    #[test]
    fn strangers_together_open_one_tree() {
        let path = |nodes: [u64; 3]| nodes.map(|node| Label(node, 0));
        let mut plan = Plan::default();
        plan.add_distant(&path([1, 2, 3]));
        let strangers = [[4, 2, 5], [6, 2, 7], [1, 2, 8], [4, 2, 9]];
        let trees = strangers.map(|nodes| plan.add_stranger(&path(nodes)));
        assert_eq!(trees, [Some(1), None, Some(0), Some(1)]);
    }
}
