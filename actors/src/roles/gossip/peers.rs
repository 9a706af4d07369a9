//! What this node knows about each peer.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_net::Topology;
use hammerhead_protocol::{Committee, Identity, Round, Stake, Stakes, ValidatorId, ValidatorSet};
use tokio::time::Instant;

use super::hashing::Unhashed;
use crate::base::pace::Pace;

/// How long a peer that let a request time out is only asked as a last resort.
const SHUN: Duration = Duration::from_secs(15);
/// How long a peer's signatures are ignored after its first bad one. Each further one doubles it.
const FIRST_MUTE: Duration = Duration::from_secs(5);
const MAX_MUTE: Duration = Duration::from_secs(320);
/// The answer to a few bytes can be two full certificates. An honest validator asks less often.
const RECALLS_PER_SECOND: u32 = 20;
/// A repeated header is answered with its vote again, and relays take only so much from one node.
/// An honest validator repeats twenty a second at the most.
const OLD_HEADERS_PER_SECOND: u32 = 64;
/// Beyond this much that cannot be decoded, a peer is not heard. The error can quote all of it.
const UNDECODABLE_BYTES_PER_SECOND: u32 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A fellow validator.
    Validator(ValidatorId),
    /// A node that this observer follows.
    Upstream,
    /// An observer that follows this node.
    Guest,
}

#[derive(Debug)]
pub(super) struct Peer {
    pub(super) kind: Kind,
    pub(super) connected: bool,
    /// Whether it has spoken of a later epoch than this node's.
    pub(super) in_later_epoch: bool,
    /// The highest round that it says it holds.
    pub(super) top: Round,
    /// `top` as of the last two ripenings. What was only just announced is still on its way.
    ripening: [Round; 2],
    /// The authors whose certificates it wants passed on.
    relay: ValidatorSet,
    shunned_until: Option<Instant>,
    muted: Option<(Instant, Duration)>,
    recalls: Pace,
    /// The round of its newest header, and how often it may send one that is no newer.
    headers: (Round, Pace),
    pub(super) undecodable: Pace,
    pub(super) unhashed: Unhashed,
}

impl Peer {
    fn new(kind: Kind) -> Self {
        Self {
            kind,
            connected: false,
            in_later_epoch: false,
            top: Round(0),
            ripening: [Round(0); 2],
            relay: ValidatorSet::default(),
            shunned_until: None,
            muted: None,
            recalls: Pace::per_second(RECALLS_PER_SECOND),
            headers: (Round(0), Pace::per_second(OLD_HEADERS_PER_SECOND)),
            undecodable: Pace::per_second(UNDECODABLE_BYTES_PER_SECOND),
            unhashed: Unhashed::new(kind),
        }
    }

    /// Whether to hear its header of `round`. One that is not heard is sent again.
    pub(super) fn admits_header(&mut self, round: Round, now: Instant) -> bool {
        let (newest, pace) = &mut self.headers;
        let is_new = round > *newest;
        *newest = round.max(*newest);
        is_new || pace.admit(1, now)
    }

    pub(super) fn ripe_top(&self) -> Round {
        self.ripening[0].min(self.top)
    }

    pub(super) fn shun(&mut self, now: Instant) {
        self.shunned_until = Some(now + SHUN);
    }

    /// Until when to ask others first. If all are shunned, this ranks them.
    pub(super) fn shunned_until(&self, now: Instant) -> Option<Instant> {
        self.shunned_until.max(self.muted.map(|(until, _)| until)).filter(|until| now < *until)
    }

    pub(super) fn mute(&mut self, now: Instant) {
        if !self.is_muted(now) {
            let length = self.muted.map_or(FIRST_MUTE, |(_, last)| (last * 2).min(MAX_MUTE));
            self.muted = Some((now + length, length));
        }
    }

    pub(super) fn is_muted(&self, now: Instant) -> bool {
        self.muted.is_some_and(|(until, _)| now < until)
    }
}

pub(super) struct Peers {
    peers: BTreeMap<Identity, Peer>,
    /// The authors whose certificates any peer wants passed on.
    relayed: ValidatorSet,
    turn: usize,
}

impl Peers {
    pub(super) fn new(committee: &Committee, topology: &Topology) -> Self {
        let validators = topology.validators.iter().filter_map(|contact| {
            Some((
                contact.identity,
                Peer::new(Kind::Validator(committee.validator(&contact.identity)?)),
            ))
        });
        let upstreams =
            topology.upstreams.iter().map(|each| (each.identity, Peer::new(Kind::Upstream)));
        Self {
            peers: upstreams.chain(validators).collect(),
            relayed: ValidatorSet::default(),
            turn: 0,
        }
    }

    pub(super) fn get(&self, peer: &Identity) -> Option<&Peer> {
        self.peers.get(peer)
    }

    pub(super) fn get_mut(&mut self, peer: &Identity) -> Option<&mut Peer> {
        self.peers.get_mut(peer)
    }

    /// How many contacts there are, and guests that are connected.
    pub(super) fn count(&self) -> usize {
        self.peers.len()
    }

    /// Whether to answer `peer`, which asks what it has signed.
    pub(super) fn may_recall(&mut self, peer: &Identity, now: Instant) -> bool {
        self.get_mut(peer).is_some_and(|peer| peer.recalls.admit(1, now))
    }

    pub(super) fn connect(&mut self, identity: Identity) {
        self.peers.entry(identity).or_insert_with(|| Peer::new(Kind::Guest)).connected = true;
    }

    pub(super) fn disconnect(&mut self, identity: &Identity) {
        self.set_relay(identity, ValidatorSet::default());
        match self.peers.get_mut(identity) {
            Some(peer) if peer.kind != Kind::Guest => {
                (peer.connected, peer.top) = (false, Round(0))
            }
            _ => drop(self.peers.remove(identity)),
        }
    }

    pub(super) fn connected(&self) -> impl Iterator<Item = (Identity, &Peer)> {
        self.peers
            .iter()
            .filter(|(_, peer)| peer.connected)
            .map(|(identity, peer)| (*identity, peer))
    }

    /// The connected peers that this node takes certificates from.
    pub(super) fn sources(&self) -> impl Iterator<Item = (Identity, &Peer)> {
        self.connected().filter(|(_, peer)| peer.kind != Kind::Guest)
    }

    fn validators(&self) -> impl Iterator<Item = (ValidatorId, &Peer)> {
        self.connected().filter_map(|(_, peer)| match peer.kind {
            Kind::Validator(id) => Some((id, peer)),
            Kind::Upstream | Kind::Guest => None,
        })
    }

    /// The validators whose broadcasts reach this node.
    pub(super) fn reachable(&self) -> ValidatorSet {
        self.validators().map(|(id, _)| id).collect()
    }

    pub(super) fn next_in_turn(&mut self) -> Option<Identity> {
        self.turn = self.turn.wrapping_add(1);
        let count = self.sources().count();
        self.sources().nth(self.turn.checked_rem(count)?).map(|(identity, _)| identity)
    }

    pub(super) fn set_relay(&mut self, identity: &Identity, authors: ValidatorSet) {
        if let Some(peer) = self.peers.get_mut(identity)
            && peer.kind != Kind::Upstream
            && std::mem::replace(&mut peer.relay, authors) != authors
        {
            self.relayed = self.peers.values().fold(authors, |all, peer| all | peer.relay);
        }
    }

    /// The peers that want the certificates of `author` passed on.
    pub(super) fn wanting(&self, author: ValidatorId) -> impl Iterator<Item = Identity> {
        let peers = self.relayed.contains(author).then(|| self.connected()).into_iter().flatten();
        peers.filter(move |(_, peer)| peer.relay.contains(author)).map(|(identity, _)| identity)
    }

    pub(super) fn ripen(&mut self) {
        for peer in self.peers.values_mut() {
            peer.ripening = [peer.ripening[1], peer.top];
        }
    }

    /// The highest round that more than `f` stake claims.
    pub(super) fn network_round(&self, stakes: &Stakes) -> Round {
        let mut claims: Vec<_> =
            self.validators().map(|(id, peer)| (peer.top, stakes.of(id))).collect();
        claims.sort_unstable();
        let mut behind_it = Stake(0);
        let vouched = claims.into_iter().rev().find_map(|(round, stake)| {
            behind_it = behind_it + stake;
            (behind_it > stakes.faulty()).then_some(round)
        });
        vouched.unwrap_or_default()
    }

    pub(super) fn upstream_round(&self) -> Option<Round> {
        let upstreams = self.connected().filter(|(_, peer)| peer.kind == Kind::Upstream);
        upstreams.map(|(_, peer)| peer.top).max()
    }
}

#[cfg(test)]
impl Peers {
    /// Connected to all of `committee`, each of which has long been at `top`.
    pub(super) fn all_at(committee: &Committee, top: Round) -> Self {
        let peer = |id| Peer {
            connected: true,
            top,
            ripening: [top; 2],
            ..Peer::new(Kind::Validator(id))
        };
        let peers = committee.members().iter().zip(committee.stakes().everyone().iter());
        let peers = peers.map(|(member, id)| (member.identity, peer(id))).collect();
        Self { peers, relayed: ValidatorSet::default(), turn: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::committee;

    #[test]
    fn repeated_headers_are_heard_at_a_pace_and_new_ones_always() {
        let mut peer = Peer::new(Kind::Validator(ValidatorId(1)));
        let now = Instant::now();
        assert!((1..=1000).all(|round| peer.admits_header(Round(round), now)));
        let heard = (1..=1000).filter(|round| peer.admits_header(Round(*round), now)).count();
        assert_eq!(heard, OLD_HEADERS_PER_SECOND as usize);
    }

    #[test]
    fn the_faulty_stake_alone_cannot_raise_the_network_round() {
        let committee = committee(4);
        let mut peers = Peers::all_at(&committee, Round(5));
        for (member, believed) in committee.members().iter().zip([5, 900]) {
            peers.get_mut(&member.identity).unwrap().top = Round(900);
            assert_eq!(peers.network_round(committee.stakes()), Round(believed));
        }
    }
}
