//! The DAG as a proposer and a voter see it: what can be linked to, and what should be.

use std::collections::BTreeMap;

use hammerhead_protocol::{
    Certificate, Commit, Dag, HeaderDigest, HeaderFields, LinksDigest, Round, VertexId,
};

use crate::base::vertex_set::VertexSet;

pub(super) struct Graph {
    dag: Dag,
    validators: usize,
    gc_depth: u64,
    /// The digest of every stored certificate, by round and author, down to the oldest round that
    /// a header above the floor may link to.
    digests: BTreeMap<Round, Vec<Option<HeaderDigest>>>,
    /// Unordered vertices that no vertex links to.
    unlinked: VertexSet,
}

impl Graph {
    pub(super) fn new(validators: usize, gc_depth: u64, floor: Round) -> Self {
        let (digests, unlinked) = Default::default();
        Self { dag: Dag::above(floor), validators, gc_depth, digests, unlinked }
    }

    pub(super) fn dag(&self) -> &Dag {
        &self.dag
    }

    pub(super) fn digest(&self, id: VertexId) -> Option<HeaderDigest> {
        *self.digests.get(&id.round)?.get(id.author.index())?
    }

    /// Takes a stored certificate, and returns the vertices that join the DAG.
    pub(super) fn insert(&mut self, vertex: Certificate) -> Vec<Certificate> {
        let round = self.digests.entry(vertex.round).or_insert_with(|| vec![None; self.validators]);
        round[vertex.author.index()] = Some(vertex.digest());
        let joined = self.dag.insert(vertex);
        self.note_links(&joined);
        joined
    }

    /// Raises the floor, and returns the vertices that join the DAG.
    pub(super) fn commit(&mut self, commit: &Commit) -> Vec<Certificate> {
        let joined = self.dag.raise_floor(commit.position().floor(self.gc_depth));
        let floor = self.dag.floor();
        self.digests = self.digests.split_off(&(floor - self.gc_depth + 1));
        self.unlinked.raise_horizon(floor);
        self.unlinked.remove(commit.anchor.round, commit.anchor.author.into());
        self.note_links(&joined);
        joined
    }

    fn note_links(&mut self, joined: &[Certificate]) {
        for vertex in joined {
            self.unlinked.remove(vertex.round - 1, vertex.parents);
            for link in &vertex.weak_links {
                self.unlinked.remove(link.round, link.author.into());
            }
            self.unlinked.insert(vertex.id());
        }
    }

    /// The links that keep this node from voting for `header`. One at or below the floor need not
    /// be in the DAG, but must be stored: else a link to nothing could be certified.
    pub(super) fn blockers<'a>(
        &'a self,
        header: &'a HeaderFields,
    ) -> impl Iterator<Item = VertexId> {
        let floor = self.dag.floor();
        let reaches_floor = header.round - 1 <= floor || !header.weak_links.is_empty();
        let old = reaches_floor.then(|| header.links()).into_iter().flatten();
        let unstored = old.filter(move |link| link.round <= floor && self.digest(*link).is_none());
        self.dag.missing_links(header).chain(unstored)
    }

    /// The digest of each link of `header`, if that link is stored.
    pub(super) fn digests_of_links(
        &self,
        header: &HeaderFields,
    ) -> impl Iterator<Item = Option<HeaderDigest>> {
        let round = self.digests.get(&(header.round - 1));
        let parents = header.parents.iter().map(move |parent| *round?.get(parent.index())?);
        parents.chain(header.weak_links.iter().map(|link| self.digest(*link)))
    }

    /// Links `header` to all of the previous round and to the oldest vertices that nothing links
    /// to. `None` if the previous round has fallen to the floor meanwhile.
    pub(super) fn link(&self, mut header: HeaderFields) -> Option<HeaderFields> {
        let previous = header.round - 1;
        if previous > Round(0) && previous <= self.dag.floor() {
            return None;
        }
        header.parents = self.dag.authors(previous);
        let within_reach =
            self.unlinked.iter().skip_while(|id| id.round <= previous - self.gc_depth);
        let older = within_reach.take_while(|id| id.round < previous);
        header.weak_links = older.take(self.validators).collect();
        let links: Option<Vec<_>> = self.digests_of_links(&header).collect();
        header.links_digest = LinksDigest::of(links?);
        Some(header)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{header, place, vertex};

    #[test]
    fn a_late_vertex_is_linked_weakly_until_another_vertex_links_to_it() {
        let mut graph = Graph::new(4, 10, Round(0));
        for (round, author) in [(1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2), (1, 3)] {
            graph.insert(vertex(round, author, &[0, 1, 2]));
        }
        let linked = graph.link(header(3, 0, &[])).unwrap();
        assert_eq!((linked.parents.len(), &linked.weak_links[..]), (3, &[place(1, 3)][..]));
        let links = [(2, 0), (2, 1), (2, 2), (1, 3)];
        let links = links.map(|(round, author)| vertex(round, author, &[0, 1, 2]).digest());
        assert_eq!(linked.links_digest, LinksDigest::of(links));

        graph.insert(crate::fixtures::certify(linked));
        assert_eq!(graph.link(header(3, 1, &[])).unwrap().weak_links, []);
    }

    #[test]
    fn a_link_at_the_floor_blocks_a_vote_until_it_is_stored() {
        let mut graph = Graph::new(4, 10, Round(5));
        let mut header = header(6, 0, &[1]);
        header.weak_links = vec![place(3, 2)];
        assert_eq!(graph.blockers(&header).collect::<Vec<_>>(), [place(5, 1), place(3, 2)]);
        assert_eq!(graph.digests_of_links(&header).collect::<Vec<_>>(), [None, None]);
        for (round, author) in [(5, 1), (3, 2)] {
            assert_eq!(graph.insert(vertex(round, author, &[0])), []);
        }
        assert_eq!(graph.blockers(&header).count(), 0);
        assert_eq!(graph.link(header), None);
    }
}
