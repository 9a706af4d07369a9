//! What the Syncer knows of each connected peer: what it speaks, and whether its application is in
//! the same state as this node's.

use std::collections::{BTreeMap, VecDeque};

use hammerhead_net::WireVersion;
use hammerhead_protocol::{AppVersion, CommitIndex, Identity, ProtocolVersion, StateDigest};
use tokio::time::Instant;

use super::Syncer;
use crate::PeerVersions;
use crate::messages::{Destination, HistoryMessage, Introduction};

/// How many of its own latest states a node can compare a peer's with.
const REMEMBERED_STATES: usize = 4096;

pub(super) struct Acquaintance {
    /// `None` if the transport cannot tell.
    pub(super) wire: Option<WireVersion>,
    /// Its latest introduction, and when that came.
    pub(super) introduction: Option<(Introduction, Instant)>,
    /// Its latest word on its state, from an introduction or from a vote for a checkpoint. The
    /// first release sends only the latter.
    pub(super) state: Option<(CommitIndex, StateDigest)>,
}

impl Acquaintance {
    fn versions(&self, identity: Identity) -> PeerVersions {
        let first_release = (ProtocolVersion::V1, AppVersion::FIRST);
        let (protocol, app_version) = match &self.introduction {
            Some((Introduction { abilities, .. }, _)) => {
                Some((abilities.protocol, abilities.app_version))
            }
            None => (self.wire == Some(WireVersion::V1)).then_some(first_release),
        }
        .unzip();
        PeerVersions { identity, wire: self.wire, protocol, app_version }
    }
}

#[derive(Default)]
pub(super) struct Acquaintances {
    pub(super) peers: BTreeMap<Identity, Acquaintance>,
    /// This node's own states, each with the commit that led to it.
    states: VecDeque<(CommitIndex, Option<StateDigest>)>,
}

impl Acquaintances {
    pub(super) fn note_own_state(&mut self, commit: CommitIndex, state: Option<StateDigest>) {
        if self.states.back().is_none_or(|(_, latest)| *latest != state) {
            self.states.drain(..(self.states.len() + 1).saturating_sub(REMEMBERED_STATES));
            self.states.push_back((commit, state));
        }
    }

    /// The state that this node was in after `commit`, which it has applied.
    pub(super) fn own_state(&self, commit: CommitIndex) -> Option<StateDigest> {
        let later = self.states.partition_point(|(since, _)| *since <= commit);
        self.states[later.checked_sub(1)?].1
    }

    pub(super) fn note_state(
        &mut self,
        peer: &Identity,
        commit: CommitIndex,
        state: Option<StateDigest>,
    ) {
        if let Some((known, state)) = self.peers.get_mut(peer).zip(state) {
            known.state = Some((commit, state));
        }
    }
}

impl Syncer {
    pub(super) fn meet(&mut self, peer: Identity) {
        let wire = self.node.transport().wire_version(&peer);
        let stranger = Acquaintance { wire, introduction: None, state: None };
        self.acquaintances.peers.insert(peer, stranger);
        self.introduce(peer, false);
        self.publish_versions();
    }

    pub(super) fn forget(&mut self, peer: &Identity) {
        self.acquaintances.peers.remove(peer);
        self.publish_versions();
    }

    /// Whether `peer` is known to understand an introduction.
    pub(super) fn can_introduce(&self, peer: &Identity) -> bool {
        let known = self.acquaintances.peers.get(peer);
        known.is_some_and(|known| known.introduction.is_some())
            || self.node.wire_version(peer) >= WireVersion::V2
    }

    /// Introduces this node to `peer`, and `asks` it to do the same.
    pub(super) fn introduce(&self, peer: Identity, asks: bool) {
        if self.can_introduce(&peer) {
            let (abilities, applied) = (self.node.abilities().clone(), self.applied);
            let state = self.acquaintances.own_state(applied);
            let own = Introduction { abilities, applied, state, asks };
            self.node.transmit(Destination::Peer(peer), HistoryMessage::Introduction(own).into());
        }
    }

    /// An introduction can be lost, as when it arrives between two epochs.
    pub(super) fn ask_strangers(&self) {
        for (peer, known) in &self.acquaintances.peers {
            if known.introduction.is_none() {
                self.introduce(*peer, true);
            }
        }
    }

    pub(super) fn on_introduction(&mut self, from: Identity, introduction: &Introduction) {
        self.acquaintances.note_state(&from, introduction.applied, introduction.state);
        let Some(known) = self.acquaintances.peers.get_mut(&from) else { return };
        // Abilities change only with a restart, which also brings a new link.
        if known.introduction.replace((introduction.clone(), Instant::now())).is_none() {
            self.publish_versions();
        }
        if introduction.asks {
            self.introduce(from, false);
        }
    }

    pub(super) fn publish_versions(&self) {
        let peers = self.acquaintances.peers.iter();
        *self.node.metrics().peer_versions.lock() =
            peers.map(|(peer, known)| known.versions(*peer)).collect();
    }
}
