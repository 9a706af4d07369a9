//! Fetching single vertices and batches: whom to ask, and when to ask somebody else as well.
//!
//! An item is asked of the holder that should deliver it soonest. If it has not come within twice
//! the time that the next best holder would need, that one is asked too. So the pause depends on
//! the peer that could help, and a peer that answers just in time gains nothing by it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hammerhead_protocol::{Committee, Identity, ValidatorSet};
use tokio::time::Instant;

use super::peers::Peers;
use super::sources::{Sources, transfer_time};
use crate::base::budget::{Budget, Permit};
use crate::messages::wire::MAX_ITEMS;
use crate::messages::{Item, RoundTrips};
use crate::runtime::waitlist::REMIND_INTERVAL;

/// A want lapses unless it is repeated, so none outlives the reason for it.
const LEASE: Duration = REMIND_INTERVAL.saturating_mul(3);
/// A request counts as lost after this many times the wait that was expected, within the bounds
/// below. That doubles each time that all holders have been tried.
const TIMEOUT_PER_EXPECTED: u32 = 4;
const MIN_TIMEOUT: Duration = Duration::from_millis(50);
const MAX_TIMEOUT: Duration = Duration::from_secs(3);
/// A peer that keeps delivering other items gets this many timeouts for any one.
const PATIENCE: u32 = 4;
/// A peer that is silent for this long is shunned, and a shunned one counts as this much slower.
const SILENCE: Duration = Duration::from_millis(600);
/// The pause once all holders have been tried. It doubles each time, up to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const MAX_PAUSE: Duration = Duration::from_millis(600);
/// How soon to look again at an item whose holders all owe as much as they may.
const FULL_PAUSE: Duration = Duration::from_millis(50);
/// The time that an item which has arrived gets to be verified, before it is asked for again.
pub(super) const VERIFYING: Duration = Duration::from_millis(100);
/// The most items that are wanted on one peer's word alone. Each is looked at again and again, so
/// headers that name nothing real could otherwise keep this thread busy.
const MAX_UNCERTIFIED: usize = 2 * MAX_ITEMS;
/// The most that one peer is asked for at a time.
pub(super) const MAX_ASKED_BYTES: usize = 4 << 20;

/// What `item` counts as against [`MAX_ASKED_BYTES`].
pub(super) fn size(item: &Item) -> usize {
    let least = MAX_ASKED_BYTES / MAX_ITEMS;
    match item {
        Item::Vertex(_) => least,
        Item::Batch(batch) => least.max(batch.bytes as usize),
    }
}

fn doubled(time: Duration, times: u32) -> Duration {
    time.saturating_mul(2u32.saturating_pow(times))
}

/// A request that has had no answer yet.
#[derive(Clone, Copy)]
struct Ask {
    peer: Identity,
    at: Instant,
    timeout: Duration,
}

impl Ask {
    fn expires(&self, sources: &Sources) -> Instant {
        let heard = sources.last_delivery(&self.peer).map_or(self.at, |last| last.max(self.at));
        (heard + self.timeout).min(self.at + self.timeout * PATIENCE)
    }
}

struct Want {
    /// The peers that have named the item. Each gets its turn, since any may be a liar.
    namers: Vec<Identity>,
    /// Those who certified that they hold it. Without them, nobody but the namers is troubled.
    signers: Option<ValidatorSet>,
    /// Counts against its first namer until it has signers.
    uncertified: Option<Permit>,
    /// Whether a peer has sent it unasked.
    was_volunteered: bool,
    /// Nobody is asked before this, because the item is probably on its way.
    not_before: Instant,
    lapses: Instant,
    open: Vec<Ask>,
    /// Who has been asked in this pass through the holders.
    tried: BTreeSet<Identity>,
    passes: u32,
    /// When to look at it next: its place in the agenda.
    due: Instant,
}

impl Want {
    fn new(not_before: Instant, uncertified: Option<Permit>) -> Self {
        Self {
            namers: Vec::new(),
            signers: None,
            uncertified,
            was_volunteered: false,
            not_before,
            lapses: not_before,
            open: Vec::new(),
            tried: BTreeSet::new(),
            passes: 0,
            due: not_before,
        }
    }

    /// The connected holders that this pass has not tried, namers first. Once a certified item has
    /// none left, any other peer may still have it.
    fn untried(&self, peers: &Peers, committee: &Committee) -> Vec<Identity> {
        let signers = self.signers.iter().flat_map(ValidatorSet::iter);
        let signers = signers.filter_map(|signer| Some(committee.member(signer)?.identity));
        let is_new = |peer: &Identity| !self.tried.contains(peer);
        let holders = self.namers.iter().copied().chain(signers).filter(is_new);
        let holders: Vec<_> = holders.filter(|peer| is_connected(peer, peers)).collect();
        if holders.is_empty() && self.signers.is_some() {
            peers.sources().map(|(identity, _)| identity).filter(is_new).collect()
        } else {
            holders
        }
    }

    /// When to ask a further peer, which should deliver within `expected`. Whoever is known to be
    /// slower than the pause is not waited for at all.
    fn time_for_another(&self, expected: Duration, sources: &Sources) -> Instant {
        let pause = doubled(expected, self.open.len() as u32).min(MAX_TIMEOUT * PATIENCE);
        let promising = self.open.iter().filter(|ask| sources.delay(&ask.peer) < pause);
        promising.map(|ask| ask.at + pause).fold(self.not_before, Instant::max)
    }

    fn close(&mut self, peer: &Identity) -> Option<Ask> {
        self.open.extract_if(.., |ask| ask.peer == *peer).next()
    }
}

fn is_connected(peer: &Identity, peers: &Peers) -> bool {
    peers.get(peer).is_some_and(|peer| peer.connected)
}

#[derive(Default)]
pub(super) struct Fetcher {
    wants: BTreeMap<Item, Want>,
    /// Every want, by when it is due.
    agenda: BTreeSet<(Instant, Item)>,
    sources: Sources,
    uncertified: BTreeMap<Identity, Budget>,
}

impl Fetcher {
    /// Wants `item`, which `namer` should hold. `not_before` only counts if the want is new.
    pub(super) fn want(
        &mut self,
        item: Item,
        namer: Identity,
        signers: Option<ValidatorSet>,
        not_before: Instant,
    ) {
        let want = match self.wants.entry(item) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) if signers.is_some() => new.insert(Want::new(not_before, None)),
            Entry::Vacant(new) => {
                let room =
                    self.uncertified.entry(namer).or_insert_with(|| Budget::new(MAX_UNCERTIFIED));
                // What is really needed is asked for again.
                let Some(permit) = room.try_take(1) else { return };
                new.insert(Want::new(not_before, Some(permit)))
            }
        };
        want.lapses = not_before + LEASE;
        if !want.namers.contains(&namer) {
            want.namers.push(namer);
            self.reconsider(item);
        }
        if let Some(signers) = signers {
            self.certified(item, signers);
        }
    }

    /// Notes that `signers` hold `item`, in case it is wanted.
    pub(super) fn certified(&mut self, item: Item, signers: ValidatorSet) {
        if let Some(want) = self.wants.get_mut(&item).filter(|want| want.signers.is_none()) {
            (want.signers, want.uncertified) = (Some(signers), None);
            self.reconsider(item);
        }
    }

    /// `from` has sent `item`, which is yet to be verified or stored.
    pub(super) fn arrived(&mut self, from: Identity, item: &Item, now: Instant) {
        let Some(want) = self.wants.get_mut(item) else { return };
        let ask = want.close(&from);
        // A peer that keeps sending what is then thrown away must not put the fetch off for ever.
        if ask.is_some() || !std::mem::replace(&mut want.was_volunteered, true) {
            want.not_before = now + VERIFYING;
        }
        if let Some(ask) = ask {
            self.sources.release(&from, item);
            self.sources.delivered(from, now - ask.at, now);
        }
    }

    /// `item` is wanted no more.
    pub(super) fn found(&mut self, item: &Item, now: Instant) {
        let Some(want) = self.wants.remove(item) else { return };
        self.agenda.remove(&(want.due, *item));
        for ask in want.open {
            self.sources.release(&ask.peer, item);
            self.sources.fell_short(ask.peer, now - ask.at, now);
        }
    }

    pub(super) fn not_held(&mut self, from: Identity, item: &Item, now: Instant) {
        if let Some(ask) = self.wants.get_mut(item).and_then(|want| want.close(&from)) {
            self.sources.release(&from, item);
            // A prompt refusal must not keep a peer in first place, so it counts as a slow answer.
            self.sources.fell_short(from, (now - ask.at) * 2, now);
            self.reconsider(*item);
        }
    }

    pub(super) fn refresh(&mut self, measured: &RoundTrips, committee: &Committee, now: Instant) {
        self.sources.refresh(measured, committee, now);
        self.uncertified.retain(|_, room| room.used() > 0);
    }

    /// When [`poll`](Self::poll) may next have something to send.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.agenda.first().map(|(due, _)| *due)
    }

    /// The requests to send now.
    pub(super) fn poll(
        &mut self,
        peers: &mut Peers,
        committee: &Committee,
        now: Instant,
    ) -> BTreeMap<Identity, Vec<Item>> {
        let mut requests = BTreeMap::<Identity, Vec<Item>>::new();
        while let Some(&(_, item)) = self.agenda.first().filter(|(due, _)| *due <= now) {
            self.agenda.pop_first();
            let Some(want) = self.wants.get_mut(&item) else { continue };
            if want.lapses <= now {
                self.found(&item, now);
                continue;
            }
            let mut review = Review { item, want, sources: &mut self.sources, now };
            review.drop_lost_requests(peers);
            let due = match review.next_step(peers, committee) {
                Step::Ask(peer) => {
                    requests.entry(peer).or_default().push(item);
                    now
                }
                Step::WaitUntil(time) => time,
            };
            let expiries = want.open.iter().map(|ask| ask.expires(&self.sources));
            want.due = expiries.fold(due.min(want.lapses), Instant::min);
            self.agenda.insert((want.due, item));
        }
        requests
    }

    /// Has the next poll look at a want about which something new is known.
    fn reconsider(&mut self, item: Item) {
        if let Some(want) = self.wants.get_mut(&item) {
            self.agenda.remove(&(want.due, item));
            want.due = want.not_before;
            self.agenda.insert((want.due, item));
        }
    }
}

enum Step {
    Ask(Identity),
    WaitUntil(Instant),
}

/// One look at a want that is due.
struct Review<'a> {
    item: Item,
    want: &'a mut Want,
    sources: &'a mut Sources,
    now: Instant,
}

impl Review<'_> {
    fn drop_lost_requests(&mut self, peers: &mut Peers) {
        let lost = |ask: &mut Ask| {
            ask.expires(self.sources) <= self.now || !is_connected(&ask.peer, peers)
        };
        for ask in Vec::from_iter(self.want.open.extract_if(.., lost)) {
            let waited = self.now - ask.at;
            self.sources.release(&ask.peer, &self.item);
            self.sources.fell_short(ask.peer, waited, self.now);
            if let Some(peer) = peers.get_mut(&ask.peer).filter(|_| waited >= SILENCE) {
                peer.shun(self.now);
            }
        }
    }

    fn next_step(&mut self, peers: &Peers, committee: &Committee) -> Step {
        let Self { item, ref mut want, ref mut sources, now } = *self;
        if now < want.not_before {
            return Step::WaitUntil(want.not_before);
        }
        let untried = want.untried(peers, committee);
        if untried.is_empty() {
            // A peer that sits on its request must not keep the others from being asked again.
            let pause = doubled(FIRST_PAUSE, want.passes).min(MAX_PAUSE);
            if want.tried.len() > want.open.len() || want.open.is_empty() {
                want.tried = want.open.iter().map(|ask| ask.peer).collect();
                want.passes = want.passes.saturating_add(1);
                return Step::WaitUntil(now + pause);
            }
            return Step::WaitUntil(now + MAX_PAUSE);
        }

        let expected = |peer: &Identity| {
            let shunned = peers.get(peer).is_some_and(|peer| peer.shunned_until(now).is_some());
            sources.backlog(peer) + transfer_time(&item) + SILENCE * u32::from(shunned)
        };
        let with_room = untried.into_iter().filter(|peer| sources.has_room(peer));
        let best = with_room.map(|peer| (expected(&peer), peer)).min_by_key(|(time, _)| *time);
        let Some((expected, peer)) = best else { return Step::WaitUntil(now + FULL_PAUSE) };
        let time = want.time_for_another(expected, sources);
        if now < time {
            return Step::WaitUntil(time);
        }

        let timeout = expected.saturating_mul(TIMEOUT_PER_EXPECTED).max(MIN_TIMEOUT);
        let timeout = doubled(timeout, want.passes).min(MAX_TIMEOUT);
        want.open.push(Ask { peer, at: now, timeout });
        want.tried.insert(peer);
        sources.ask(peer, &item);
        Step::Ask(peer)
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::Round;

    use super::*;
    use crate::fixtures::{batch, committee, place};

    const MS: Duration = Duration::from_millis(1);

    /// A fetcher among four validators that are all `round_trip` away.
    struct Scene {
        fetcher: Fetcher,
        committee: Committee,
        peers: Peers,
        now: Instant,
    }

    impl Scene {
        fn new(round_trip: Duration) -> Self {
            let (committee, now, mut fetcher) = (committee(4), Instant::now(), Fetcher::default());
            fetcher.refresh(&RoundTrips::new(vec![Some(round_trip); 4], None), &committee, now);
            Self { fetcher, peers: Peers::all_at(&committee, Round(1)), committee, now }
        }

        fn identity(&self, validator: usize) -> Identity {
            self.committee.members()[validator].identity
        }

        fn want(&mut self, item: Item, namer: usize, certified: bool) {
            let signers = certified.then(|| self.committee.stakes().everyone());
            self.fetcher.want(item, self.identity(namer), signers, self.now);
        }

        /// Who is asked for what, once `time` has passed.
        fn poll_after(&mut self, time: Duration) -> Vec<(usize, Vec<Item>)> {
            self.now += time;
            let requests = self.fetcher.poll(&mut self.peers, &self.committee, self.now);
            let number = |peer| self.committee.validator(&peer).unwrap().index();
            requests.into_iter().map(|(peer, items)| (number(peer), items)).collect()
        }

        fn asked_after(&mut self, time: Duration) -> Vec<usize> {
            self.poll_after(time).into_iter().map(|(peer, _)| peer).collect()
        }

        fn deliver(&mut self, from: usize, item: Item) {
            self.fetcher.arrived(self.identity(from), &item, self.now);
            self.fetcher.found(&item, self.now);
        }
    }

    /// Who is asked within a minute for an item that stays wanted, if nobody answers.
    fn asked(certified: bool) -> Vec<usize> {
        let (mut scene, mut asked) = (Scene::new(MS * 50), Vec::new());
        for _ in 0..600 {
            scene.want(Item::Vertex(place(1, 2)), 2, certified);
            asked.extend(scene.asked_after(MS * 100));
        }
        assert_eq!(scene.asked_after(LEASE), [0; 0]);
        assert!(scene.fetcher.wants.is_empty() && scene.fetcher.next_due().is_none());
        asked
    }

    #[test]
    fn a_certified_item_is_asked_of_its_author_and_then_of_everyone() {
        let asked = asked(true);
        assert_eq!((asked[0], BTreeSet::from_iter(&asked[..4]).len()), (2, 4));
        assert!(asked.len() < 100, "it does not back off: {} requests", asked.len());
    }

    #[test]
    fn an_item_that_one_peer_names_troubles_no_other() {
        let asked = asked(false);
        assert!(asked.len() > 1 && asked.iter().all(|peer| *peer == 2));
    }

    #[test]
    fn one_peers_word_is_good_for_only_so_many_items_and_a_certificate_for_any() {
        let mut scene = Scene::new(MS);
        for round in 0..2 * MAX_UNCERTIFIED as u64 {
            scene.want(Item::Vertex(place(round, 1)), 1, false);
        }
        scene.want(Item::Vertex(place(1, 2)), 2, false);
        scene.want(Item::Vertex(place(1, 3)), 1, true);
        assert_eq!(scene.fetcher.wants.len(), MAX_UNCERTIFIED + 2);
    }

    #[test]
    fn copies_that_nobody_asked_for_put_a_fetch_off_only_once() {
        let (mut scene, item) = (Scene::new(MS), Item::Vertex(place(1, 2)));
        scene.want(item, 2, false);
        let asked = [(); 2].map(|()| {
            scene.fetcher.arrived(scene.identity(3), &item, scene.now);
            scene.asked_after(VERIFYING - MS)
        });
        assert_eq!(asked, [vec![], vec![2]]);
    }

    #[test]
    fn a_second_namer_is_asked_after_two_of_its_round_trips() {
        for round_trip in [MS * 4, MS * 200] {
            let (mut scene, item) = (Scene::new(round_trip), Item::Vertex(place(1, 3)));
            [1, 2, 1].into_iter().for_each(|namer| scene.want(item, namer, false));
            assert_eq!(scene.asked_after(Duration::ZERO), [1]);
            assert_eq!(scene.asked_after(round_trip * 2), [0; 0]);
            assert_eq!(scene.asked_after(MS), [2]);
        }
    }

    #[test]
    fn many_items_are_spread_over_the_signers() {
        let mut scene = Scene::new(MS * 4);
        (0..128).for_each(|number| scene.want(Item::Batch(batch(number).reference()), 3, true));
        let shares = scene.poll_after(Duration::ZERO).into_iter().map(|(_, items)| items.len());
        assert_eq!(Vec::from_iter(shares), [32; 4]);
    }

    #[test]
    fn an_author_that_was_slow_is_passed_over_until_that_is_forgotten() {
        let mut scene = Scene::new(MS * 4);
        let [first, second, third] = [1, 2, 3].map(|number| Item::Batch(batch(number).reference()));
        scene.want(first, 3, true);
        assert_eq!([Duration::ZERO, MS * 9].map(|time| scene.asked_after(time)), [[3], [0]]);
        scene.now += MS * 4;
        scene.deliver(0, first);

        scene.want(second, 3, true);
        assert_eq!(scene.asked_after(Duration::ZERO), [0]);
        scene.deliver(0, second);

        scene.now += Duration::from_secs(15);
        let measured = RoundTrips::new(vec![Some(MS * 4); 4], None);
        scene.fetcher.refresh(&measured, &scene.committee, scene.now);
        scene.want(third, 3, true);
        assert_eq!(scene.asked_after(Duration::ZERO), [3]);
    }

    #[test]
    fn a_peer_that_sits_on_a_request_does_not_keep_another_from_being_asked_again() {
        let (mut scene, item) = (Scene::new(MS * 100), Item::Vertex(place(1, 3)));
        [1, 2].into_iter().for_each(|namer| scene.want(item, namer, false));
        assert_eq!([Duration::ZERO, MS * 201].map(|time| scene.asked_after(time)), [[1], [2]]);
        scene.fetcher.not_held(scene.identity(2), &item, scene.now);
        assert_eq!([MS, FIRST_PAUSE].map(|time| scene.asked_after(time)), [vec![], vec![2]]);
    }
}
