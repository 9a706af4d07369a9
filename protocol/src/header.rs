//! Headers: a validator's proposal for one round.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::digest::Layout;
use crate::{
    BatchRef, Committee, CommitteeDigest, Epoch, HeaderDigest, LinksDigest, Parameters, Round,
    Stakes, Timestamp, ValidatorId, ValidatorSet, VertexId,
};

/// A header that no honest validator would make.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// It belongs to another committee's term.
    #[error("it is of epoch {0}")]
    Epoch(Epoch),
    /// It is of round 0.
    #[error("rounds start at 1")]
    RoundZero,
    /// It names somebody outside the committee.
    #[error("validator {0} is not in the committee")]
    Stranger(ValidatorId),
    /// Its parents are too few, or it has some in round 1.
    #[error("its parents must hold a quorum of stake, and round 1 has none")]
    Parents,
    /// A weak link is too near or too far.
    #[error("its weak link to {0} must reach back from 2 to `gc_depth` rounds")]
    WeakLink(VertexId),
    /// Its weak links are too many, or not sorted.
    #[error("its weak links must be in ascending order, and no more than there are validators")]
    WeakLinks,
    /// Its batches are too many or too large.
    #[error("its batches are above the limits")]
    Payload,
}

/// The content of a [`Header`], open to change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HeaderFields {
    /// The term of the committee.
    pub epoch: Epoch,
    /// The round that it is proposed in.
    pub round: Round,
    /// Who proposes it.
    pub author: ValidatorId,
    /// The author's clock.
    pub time: Timestamp,
    /// The batches to order.
    pub batches: Vec<BatchRef>,
    /// The authors of the vertices of the previous round that it links to.
    pub parents: ValidatorSet,
    /// Older vertices that nothing else linked to, in ascending order.
    pub weak_links: Vec<VertexId>,
    /// Covers the digests of all of [`links`](Self::links).
    pub links_digest: LinksDigest,
    /// The committee that the author wants to take over, if any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endorses: Option<CommitteeDigest>,
}

impl HeaderFields {
    /// The fields of a header at `id` with no time, batches or links.
    pub fn new(epoch: Epoch, id: VertexId) -> Self {
        Self {
            epoch,
            round: id.round,
            author: id.author,
            time: Timestamp(0),
            batches: Vec::new(),
            parents: ValidatorSet::default(),
            weak_links: Vec::new(),
            links_digest: LinksDigest::of([]),
            endorses: None,
        }
    }

    /// The header's place in the DAG.
    pub fn id(&self) -> VertexId {
        VertexId::new(self.round, self.author)
    }

    /// The parents, then the weak links.
    pub fn links(&self) -> impl Iterator<Item = VertexId> {
        let parents = self.parents.iter().map(|parent| VertexId::new(self.round - 1, parent));
        parents.chain(self.weak_links.iter().copied())
    }

    /// Checks all that can be checked without the DAG.
    pub fn check(&self, committee: &Committee) -> Result<(), HeaderError> {
        if self.epoch != committee.epoch() {
            return Err(HeaderError::Epoch(self.epoch));
        }
        let (stakes, limits) = (committee.stakes(), committee.parameters());
        self.check_links(stakes, limits.gc_depth)?;
        if self.weak_links.len() > stakes.count() || !self.weak_links.is_sorted_by(|a, b| a < b) {
            return Err(HeaderError::WeakLinks);
        }
        let sizes = || self.batches.iter().map(|batch| batch.bytes as usize);
        let fits = self.batches.len() <= Parameters::MAX_BATCHES_PER_HEADER
            && sizes().all(|bytes| bytes <= limits.max_batch_bytes())
            && sizes().sum::<usize>() <= limits.max_header_bytes;
        if fits { Ok(()) } else { Err(HeaderError::Payload) }
    }

    /// Checks what the commit rule relies on. Weak links reach back at most `reach` rounds.
    pub(crate) fn check_links(&self, stakes: &Stakes, reach: u64) -> Result<(), HeaderError> {
        if self.round == Round(0) {
            return Err(HeaderError::RoundZero);
        }
        let linked = self.weak_links.iter().map(|link| link.author);
        let mut named =
            (self.parents - stakes.everyone()).iter().chain(linked).chain([self.author]);
        if let Some(stranger) = named.find(|named| named.index() >= stakes.count()) {
            return Err(HeaderError::Stranger(stranger));
        }
        let parents_fit = match self.round {
            Round(1) => self.parents.is_empty(),
            _ => stakes.is_quorum(&self.parents),
        };
        if !parents_fit {
            return Err(HeaderError::Parents);
        }
        let allowed = (self.round - reach).max(Round(1))..=self.round - 2;
        match self.weak_links.iter().find(|link| !allowed.contains(&link.round)) {
            Some(link) => Err(HeaderError::WeakLink(*link)),
            None => Ok(()),
        }
    }

    fn hash(&self) -> HeaderDigest {
        let parents = self.parents.to_bytes();
        let mut layout = Layout::new("header");
        layout.number(self.epoch.0).vertex(self.id()).number(self.time.0);
        layout.count(self.batches.len());
        for batch in &self.batches {
            layout.fixed(&batch.digest.0).number(batch.bytes);
        }
        layout.count(parents.len()).fixed(&parents).vertices(&self.weak_links);
        layout.fixed(&self.links_digest.0).optional(self.endorses.map(|next| next.0));
        HeaderDigest(layout.hash())
    }
}

impl LinksDigest {
    /// The digest over the digests of a header's links, in the order of [`HeaderFields::links`].
    pub fn of(links: impl IntoIterator<Item = HeaderDigest>) -> Self {
        let (layout, links) = (&mut Layout::new("links"), links.into_iter());
        layout.reserve(links.size_hint().0 * size_of::<HeaderDigest>());
        Self(links.fold(layout, |layout, link| layout.fixed(&link.0)).hash())
    }
}

/// A validator's proposal for one round, with its digest. Clones share it.
#[derive(Clone, PartialEq, Eq)]
pub struct Header(Arc<(HeaderDigest, HeaderFields)>);

impl Header {
    /// What a vote signs.
    pub fn digest(&self) -> HeaderDigest {
        self.0.0
    }

    /// A header like this one but for `change`.
    pub fn edited(&self, change: impl FnOnce(&mut HeaderFields)) -> Self {
        let mut fields = self.0.1.clone();
        change(&mut fields);
        fields.into()
    }
}

impl From<HeaderFields> for Header {
    fn from(fields: HeaderFields) -> Self {
        Self(Arc::new((fields.hash(), fields)))
    }
}

impl Deref for Header {
    type Target = HeaderFields;

    fn deref(&self) -> &HeaderFields {
        &self.0.1
    }
}

impl fmt::Debug for Header {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "header {:?} {:?}", self.id(), self.digest())
    }
}

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.1.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        HeaderFields::deserialize(deserializer).map(Self::from)
    }
}
