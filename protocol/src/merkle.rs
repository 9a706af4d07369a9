//! Merkle trees over 32-byte leaves.
//!
//! Neighbours are hashed in pairs, and an odd one out moves up as it is. The root also covers the
//! number of leaves, which fixes the tree's shape, so no inner node can pass for a leaf.

use serde::{Deserialize, Serialize};

use crate::digest::{Layout, fixed_bytes};

/// Keeps inner nodes apart from every other hash, and a pair within one block of BLAKE3.
const PAIR_KEY: &[u8; 32] = b"hammerhead/1/merkle-pair........";

fixed_bytes! {
    /// Covers a list of hashes, so that a short path proves any one of them.
    MerkleRoot, 32
}

fn pair(left: [u8; 32], right: [u8; 32]) -> [u8; 32] {
    blake3::keyed_hash(PAIR_KEY, [left, right].as_flattened()).into()
}

/// A tree that takes its leaves one at a time, and holds only one hash for each level.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tree {
    /// The tops of the complete subtrees so far, largest first.
    peaks: Vec<[u8; 32]>,
    leaves: u64,
    /// The path of one leaf as far as it is known, and the peak that the leaf lies under.
    followed: Option<(Path, usize)>,
}

impl Tree {
    /// Adds a leaf. The first that is to be followed gets its path.
    pub(crate) fn push(&mut self, leaf: [u8; 32], follow: bool) {
        if follow && self.followed.is_none() {
            let path = Path { position: self.leaves, leaves: 0, siblings: Vec::new() };
            self.followed = Some((path, self.peaks.len()));
        }
        self.peaks.push(leaf);
        self.leaves += 1;
        (0..self.leaves.trailing_zeros()).for_each(|_| self.join_last_peaks());
    }

    fn join_last_peaks(&mut self) {
        let [.., left, right] = self.peaks[..] else { return };
        let place = self.peaks.len() - 2;
        if let Some((path, peak)) = self.followed.as_mut().filter(|(_, peak)| *peak >= place) {
            path.siblings.push(MerkleRoot(if *peak == place { right } else { left }));
            *peak = place;
        }
        self.peaks.truncate(place);
        self.peaks.push(pair(left, right));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.leaves == 0
    }

    pub(crate) fn finish(mut self) -> (MerkleRoot, Option<Path>) {
        while self.peaks.len() > 1 {
            self.join_last_peaks();
        }
        let path = self.followed.map(|(path, _)| Path { leaves: self.leaves, ..path });
        (MerkleRoot::above(self.peaks.pop().unwrap_or_default(), self.leaves), path)
    }
}

impl MerkleRoot {
    pub(crate) fn of(leaves: impl IntoIterator<Item = [u8; 32]>) -> Self {
        let mut tree = Tree::default();
        leaves.into_iter().for_each(|leaf| tree.push(leaf, false));
        tree.finish().0
    }

    fn above(top: [u8; 32], leaves: u64) -> Self {
        Self(Layout::new("merkle-root").number(leaves).fixed(&top).hash())
    }
}

/// The way from one leaf to the root.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Path {
    position: u64,
    leaves: u64,
    /// The root of each neighbouring subtree, from the leaf up.
    siblings: Vec<MerkleRoot>,
}

impl Path {
    /// Where the path leads from `leaf`, unless it does not fit its own position and size.
    pub(crate) fn root(&self, leaf: [u8; 32]) -> Option<MerkleRoot> {
        let (mut hash, mut place, mut width) = (leaf, self.position, self.leaves);
        let mut siblings = self.siblings.iter();
        while width > 1 {
            if place % 2 == 1 {
                hash = pair(siblings.next()?.0, hash);
            } else if place < width - 1 {
                hash = pair(hash, siblings.next()?.0);
            }
            (place, width) = (place / 2, width.div_ceil(2));
        }
        let fits = self.position < self.leaves && siblings.next().is_none();
        fits.then(|| MerkleRoot::above(hash, self.leaves))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(position: usize, leaves: &[[u8; 32]]) -> Path {
        let mut tree = Tree::default();
        leaves.iter().enumerate().for_each(|(at, leaf)| tree.push(*leaf, at == position));
        tree.finish().1.unwrap()
    }

    #[test]
    fn the_root_is_that_of_hashing_level_by_level() {
        for count in 0..=70 {
            let leaves: Vec<[u8; 32]> = (0..count).map(|byte| [byte; 32]).collect();
            let mut level = leaves.clone();
            while level.len() > 1 {
                level = level.chunks(2).flat_map(|two| two.iter().copied().reduce(pair)).collect();
            }
            let expected = MerkleRoot::above(level.pop().unwrap_or_default(), count.into());
            assert_eq!(MerkleRoot::of(leaves), expected);
        }
    }

    #[test]
    fn a_path_proves_its_own_leaf_at_its_own_place_and_nothing_else() {
        for count in 1..=17 {
            let leaves: Vec<[u8; 32]> = (0..count).map(|byte| [byte; 32]).collect();
            let root = Some(MerkleRoot::of(leaves.clone()));
            for (position, leaf) in leaves.iter().enumerate() {
                let path = path(position, &leaves);
                assert_eq!(path.root(*leaf), root);
                assert_ne!(path.root([99; 32]), root);
                for other in (0..20).chain([u64::MAX]) {
                    let moved = Path { position: other, ..path.clone() };
                    let resized = Path { leaves: other, ..path.clone() };
                    assert_eq!(moved.root(*leaf) == root, moved == path);
                    assert_eq!(resized.root(*leaf) == root, resized == path);
                }
            }
        }
    }
}
