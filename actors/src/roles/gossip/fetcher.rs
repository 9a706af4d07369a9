//! Fetching single vertices and batches: whom to ask, and when to ask somebody else.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::{Committee, Identity, ValidatorSet};
use tokio::time::Instant;

use super::peers::Peers;
use crate::messages::Item;
use crate::messages::wire::MAX_ITEMS;
use crate::runtime::waitlist::REMIND_INTERVAL;

/// A want lapses unless it is repeated, so none outlives the reason for it.
const LEASE: Duration = REMIND_INTERVAL.saturating_mul(3);
/// How long a peer may be silent on the first try. Each further try waits this much longer.
const TIMEOUT: Duration = Duration::from_millis(600);
/// A peer that keeps answering other items gets this many timeouts for any one.
const PATIENCE: u32 = 4;
/// The pause after a peer says that it lacks an item, times the number of tries.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
const MAX_BACKOFF: u32 = 5;
/// The most that one peer is asked for at a time.
pub(super) const MAX_ASKED_BYTES: usize = 4 << 20;

enum State {
    Due(Instant),
    Asked(Identity, Instant),
}

struct Want {
    /// The peers that have named the item. Each gets its turn, since any may be a liar.
    namers: Vec<Identity>,
    /// Whom to ask next. Without them, nobody.
    signers: Option<ValidatorSet>,
    lapses: Instant,
    tries: u32,
    state: State,
}

impl Want {
    /// Takes the peers in turn, passing over those that have let this node down lately.
    fn source(&self, peers: &Peers, committee: &Committee, now: Instant) -> Option<Identity> {
        let mut candidates = self.namers.clone();
        if let Some(signers) = self.signers {
            let signers = signers.iter().filter_map(|signer| committee.member(signer));
            let others = peers.sources().map(|(identity, _)| identity);
            for peer in signers.map(|member| member.identity).chain(others) {
                if !candidates.contains(&peer) {
                    candidates.push(peer);
                }
            }
        }
        candidates.retain(|identity| peers.get(identity).is_some_and(|peer| peer.connected));
        let turn = (self.tries as usize).checked_rem(candidates.len())?;
        // After a full turn the shunned are asked too: one of them may be the only holder.
        let choosy = (self.tries as usize) < candidates.len();
        candidates.rotate_left(turn);
        let shunned = |identity| {
            choosy && peers.get(identity).is_some_and(|peer| peer.shunned_until(now).is_some())
        };
        candidates.iter().find(|identity| !shunned(identity)).or(candidates.first()).copied()
    }

    fn timed_out(&self, peers: &Peers, now: Instant) -> Option<Identity> {
        let State::Asked(identity, at) = self.state else { return None };
        let timeout = TIMEOUT * self.tries.min(MAX_BACKOFF);
        let waiting = peers.get(&identity).is_some_and(|peer| {
            let heard = peer.last_answer.map_or(at, |answer| answer.max(at));
            peer.connected && now < (heard + timeout).min(at + timeout * PATIENCE)
        });
        (!waiting).then_some(identity)
    }
}

pub(super) fn size(item: &Item) -> usize {
    let least = MAX_ASKED_BYTES / MAX_ITEMS;
    match item {
        Item::Vertex(_) => least,
        Item::Batch(batch) => least.max(batch.bytes as usize),
    }
}

#[derive(Default)]
pub(super) struct Fetcher {
    wants: BTreeMap<Item, Want>,
}

impl Fetcher {
    pub(super) fn want(
        &mut self,
        item: Item,
        first: Identity,
        signers: Option<ValidatorSet>,
        due: Instant,
    ) {
        let fresh =
            || Want { namers: Vec::new(), signers, lapses: due, tries: 0, state: State::Due(due) };
        let want = self.wants.entry(item).or_insert_with(fresh);
        want.lapses = due + LEASE;
        if !want.namers.contains(&first) {
            want.namers.push(first);
        }
        want.signers = want.signers.or(signers);
    }

    pub(super) fn found(&mut self, item: &Item, peers: &mut Peers, now: Instant) {
        if let Some(Want { state: State::Asked(identity, _), .. }) = self.wants.remove(item)
            && let Some(peer) = peers.get_mut(&identity)
        {
            peer.last_answer = Some(now);
        }
    }

    pub(super) fn not_held(&mut self, from: Identity, item: &Item, now: Instant) {
        if let Some(want) = self.wants.get_mut(item)
            && matches!(want.state, State::Asked(asked, _) if asked == from)
        {
            want.state = State::Due(now + (RETRY_PAUSE * want.tries).min(TIMEOUT));
        }
    }

    /// The requests to send now.
    pub(super) fn poll(
        &mut self,
        peers: &mut Peers,
        committee: &Committee,
        now: Instant,
    ) -> BTreeMap<Identity, Vec<Item>> {
        self.wants.retain(|_, want| now < want.lapses);
        let mut asked_bytes = BTreeMap::<Identity, usize>::new();
        for (item, want) in &mut self.wants {
            if let Some(silent) = want.timed_out(peers, now) {
                want.state = State::Due(now);
                peers.get_mut(&silent).into_iter().for_each(|peer| peer.shun(now));
            } else if let State::Asked(identity, _) = want.state {
                *asked_bytes.entry(identity).or_default() += size(item);
            }
        }
        let mut requests = BTreeMap::<Identity, Vec<Item>>::new();
        for (item, want) in &mut self.wants {
            if matches!(want.state, State::Due(due) if due <= now)
                && let Some(source) = want.source(peers, committee, now)
                && let asked = asked_bytes.entry(source).or_default()
                && *asked < MAX_ASKED_BYTES
            {
                *asked += size(item);
                (want.state, want.tries) =
                    (State::Asked(source, now), want.tries.saturating_add(1));
                requests.entry(source).or_default().push(*item);
            }
        }
        requests
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use hammerhead_protocol::Round;

    use super::*;
    use crate::fixtures::{committee, place};

    /// Who is asked within a minute for an item that stays wanted, if nobody answers.
    fn asked(certified: bool) -> Vec<usize> {
        let (committee, start) = (committee(4), Instant::now());
        let (mut fetcher, mut peers) = (Fetcher::default(), Peers::all_at(&committee, Round(1)));
        let (item, first) = (Item::Vertex(place(1, 2)), committee.members()[2].identity);
        let signers = certified.then(|| committee.stakes().everyone());
        let mut asked = Vec::new();
        for now in (0..60).map(|second| start + Duration::from_secs(second)) {
            fetcher.want(item, first, signers, now);
            let requests = fetcher.poll(&mut peers, &committee, now).into_keys();
            asked.extend(requests.map(|peer| committee.validator(&peer).unwrap().index()));
        }
        assert!(fetcher.poll(&mut peers, &committee, start + LEASE * 30).is_empty());
        assert!(fetcher.wants.is_empty());
        asked
    }

    #[test]
    fn a_certified_item_is_asked_of_its_author_and_then_of_everyone() {
        let asked = asked(true);
        assert_eq!((asked[0], BTreeSet::from_iter(&asked[..4]).len()), (2, 4));
    }

    #[test]
    fn a_peer_that_keeps_naming_an_item_is_not_the_only_one_asked() {
        let (committee, start) = (committee(4), Instant::now());
        let (mut fetcher, mut peers) = (Fetcher::default(), Peers::all_at(&committee, Round(1)));
        let [liar, honest] = [1, 2].map(|number| committee.members()[number].identity);
        let mut asked = BTreeSet::new();
        for now in (0..5).map(|second| start + Duration::from_secs(second)) {
            for namer in [liar, honest, liar] {
                fetcher.want(Item::Vertex(place(1, 3)), namer, None, now);
            }
            asked.extend(fetcher.poll(&mut peers, &committee, now).into_keys());
        }
        assert_eq!(asked, [liar, honest].into());
    }

    #[test]
    fn an_item_that_one_peer_names_troubles_no_other() {
        let asked = asked(false);
        assert!(asked.len() > 1 && asked.iter().all(|peer| *peer == 2));
    }
}
