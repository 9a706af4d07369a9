//! Which of the batches that a commit names execute, where batches have labels.
//!
//! A batch executes if it has not before, has not expired, and the account that it is charged to
//! has room. All of that follows from the commits alone, so every node finds the same. A batch
//! that is passed over leaves no trace, and can execute when it is named again.
//!
//! The limits on an account bound what a validator can make every node remember: its batches until
//! they expire, and its transactions for as long as they are young.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::HashMap;
use hammerhead_protocol::{
    Batch, BatchDigest, BatchRef, ChunkDigest, CommitIndex, Committee, Epoch, Identity,
};
use serde::{Deserialize, Serialize};

use crate::base::accounts::{Account, MAX_UNEXPIRED, Roster, is_young};
use crate::handles::OwnBatches;
use crate::messages::snapshot::{self, Chunks, Snapshot, Source};
use crate::store::StoreError;

/// For how many authors an account keeps the latest batches. Only one for guests has several.
const MAX_AUTHORS: usize = 64;
/// The young transactions that all accounts share are as many as the deduplication window holds,
/// and at least this many, so that a small window does not limit throughput.
const LEAST_YOUNG_TRANSACTIONS: usize = 1 << 19;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Executed {
    expiry: CommitIndex,
    digest: BatchDigest,
    commit: CommitIndex,
}

#[derive(Default, Serialize, Deserialize)]
struct Usage {
    /// Kept however old, so that an author that skips to a snapshot learns what became of its own.
    latest: BTreeMap<Identity, VecDeque<Executed>>,
    /// The earlier ones, until they expire.
    unexpired: BTreeSet<Executed>,
    /// How many transactions it brought into each commit that is still young.
    young: VecDeque<(CommitIndex, usize)>,
    /// The last epoch in which its validator was a member.
    listed_in: Epoch,
}

impl Usage {
    fn add(&mut self, author: Identity, batch: Executed) {
        let latest = self.latest.entry(author).or_default();
        latest.push_back(batch);
        if latest.len() > OwnBatches::MAX_OUTSTANDING {
            self.unexpired.extend(latest.pop_front());
        }
        if self.latest.len() > MAX_AUTHORS {
            let quietest = self.latest.iter().min_by_key(|(_, all)| all.back().map(|it| it.commit));
            let forgotten =
                quietest.map(|(author, _)| *author).and_then(|it| self.latest.remove(&it));
            self.unexpired.extend(forgotten.into_iter().flatten());
        }
    }

    fn young_transactions(&self) -> usize {
        self.young.iter().map(|(_, count)| count).sum()
    }
}

/// The commit that is being applied.
#[derive(Clone, Copy)]
pub(super) struct Occasion<'a> {
    pub(super) commit: CommitIndex,
    pub(super) epoch: Epoch,
    pub(super) roster: &'a Roster,
    pub(super) dedup_window: usize,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(from = "Accounts")]
pub(crate) struct ExecutedBatches {
    accounts: BTreeMap<Account, Usage>,
    /// Every batch in `accounts`, with its commit. Its order differs from run to run.
    #[serde(skip)]
    commits: HashMap<BatchDigest, CommitIndex>,
    #[serde(skip)]
    young_transactions: usize,
}

/// What a snapshot holds. The rest follows from it.
#[derive(Deserialize)]
struct Accounts {
    accounts: BTreeMap<Account, Usage>,
}

impl From<Accounts> for ExecutedBatches {
    fn from(Accounts { accounts }: Accounts) -> Self {
        let all = accounts
            .values()
            .flat_map(|usage| usage.latest.values().flatten().chain(&usage.unexpired));
        Self {
            commits: all.map(|batch| (batch.digest, batch.commit)).collect(),
            young_transactions: accounts.values().map(Usage::young_transactions).sum(),
            accounts,
        }
    }
}

impl ExecutedBatches {
    pub(crate) fn read(snapshot: &Snapshot, source: &impl Source) -> Result<Self, StoreError> {
        Ok(snapshot::decode_or_default(&snapshot.manifest.batches, source)?)
    }

    /// Adds itself to the `chunks` of a snapshot, and returns the names of its own.
    pub(super) fn save(&self, chunks: &mut Chunks) -> Vec<ChunkDigest> {
        if self.accounts.is_empty() { Vec::new() } else { snapshot::add_encoded(self, chunks) }
    }

    /// The commit that executed `batch`, if that is remembered. One that has executed and is not
    /// remembered has expired.
    pub(crate) fn executed_in(&self, batch: &BatchRef) -> Option<CommitIndex> {
        self.commits.get(&batch.digest).copied()
    }

    /// Forgets what no longer matters from this commit on.
    pub(super) fn begin(&mut self, Occasion { commit, epoch, roster, .. }: Occasion) {
        self.accounts.retain(|account, usage| {
            if roster.lists(*account) {
                usage.listed_in = epoch;
            } else if usage.listed_in + Committee::GRACE_EPOCHS < epoch {
                usage.unexpired.extend(std::mem::take(&mut usage.latest).into_values().flatten());
            }
            while usage.unexpired.first().is_some_and(|first| first.expiry < commit) {
                usage.unexpired.pop_first().map(|batch| self.commits.remove(&batch.digest));
            }
            while let Some((_, count)) = usage.young.pop_front_if(|(at, _)| !is_young(*at, commit))
            {
                self.young_transactions -= count;
            }
            !(usage.latest.is_empty() && usage.unexpired.is_empty() && usage.young.is_empty())
        });
    }

    /// Decides on a batch that a vertex of `named_by` names. If it is to execute, that is noted,
    /// and the answer is the account that it is charged to.
    pub(super) fn admit(
        &mut self,
        batch: &Batch,
        named_by: Identity,
        occasion: Occasion,
        is_proven: impl FnOnce(&Batch) -> bool,
    ) -> Option<Account> {
        let (name, commit) = (batch.reference(), occasion.commit);
        let is_new = self.executed_in(&name).is_none();
        let label = batch.label().filter(|label| is_new && label.is_valid_in(commit))?;
        let own = Account::Own(label.author);
        let account = if label.author == named_by {
            own
        } else if label.signature.is_some() && occasion.roster.lists(own) {
            // With a false signature, an author could have the leader that carries it charged.
            is_proven(batch).then_some(own)?
        } else {
            Account::Guests(named_by)
        };
        if !self.has_room(account, occasion) {
            return None;
        }

        let usage = self.accounts.entry(account).or_default();
        usage.listed_in = occasion.epoch;
        usage.add(label.author, Executed { expiry: label.expiry, digest: name.digest, commit });
        let earlier =
            usage.young.pop_back_if(|(at, _)| *at == commit).map_or(0, |(_, count)| count);
        usage.young.push_back((commit, earlier + batch.ids().len()));
        self.young_transactions += batch.ids().len();
        self.commits.insert(name.digest, commit);
        Some(account)
    }

    /// An account can always use its share of the young transactions, and more while others do not.
    fn has_room(&self, account: Account, Occasion { roster, dedup_window, .. }: Occasion) -> bool {
        let Some(usage) = self.accounts.get(&account) else { return true };
        let shared = dedup_window.max(LEAST_YOUNG_TRANSACTIONS);
        usage.unexpired.len() < MAX_UNEXPIRED
            && (dedup_window == 0
                || self.young_transactions < shared
                || usage.young_transactions() < roster.share(account, shared))
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{ChainId, Label, Nonce, Parameters, Transaction, ValidatorId, codec};

    use super::*;
    use crate::base::accounts::YOUNG_COMMITS;
    use crate::fixtures::{batch, committee};

    struct Chain {
        batches: ExecutedBatches,
        roster: Roster,
        serial: u64,
    }

    impl Chain {
        fn new() -> Self {
            let roster = Roster::new(committee(4).members());
            Self { batches: ExecutedBatches::default(), roster, serial: 0 }
        }

        fn validator(&self, number: u16) -> Identity {
            self.roster.identity(ValidatorId(number))
        }

        /// A signature of ones stands for a true one.
        fn seal(&mut self, content: &Batch, author: Identity, expiry: u64, signature: u8) -> Batch {
            self.serial += 1;
            let label = Label::new(author, CommitIndex(expiry), self.serial);
            let parts = std::slice::from_ref(content);
            Batch::labelled(parts, label, ChainId([0; 32]), |_| Some([signature; 64]))
        }

        fn name(&mut self, batch: &Batch, by: u16, commit: u64) -> Option<Account> {
            let (commit, roster) = (CommitIndex(commit), &self.roster);
            let occasion = Occasion { commit, epoch: Epoch(0), roster, dedup_window: 10 };
            let is_proven = |batch: &Batch| batch.label().unwrap().signature == Some([1; 64]);
            self.batches.begin(occasion);
            self.batches.admit(batch, roster.identity(ValidatorId(by)), occasion, is_proven)
        }

        fn restore(&mut self) {
            self.batches = codec::decode(&codec::encode(&self.batches)).unwrap();
        }
    }

    #[test]
    fn a_batch_executes_once_and_only_within_its_lifetime() {
        let mut chain = Chain::new();
        let (author, expiry) = (chain.validator(0), Label::MAX_LIFETIME + 10);
        let [first, second] = [(); 2].map(|()| chain.seal(&batch(1), author, expiry, 1));
        assert_eq!(chain.name(&batch(1), 0, 1), None, "it has no label");
        assert_eq!(chain.name(&first, 0, 9), None, "its expiry is too far ahead");
        assert_eq!(chain.name(&first, 0, 10), Some(Account::Own(author)));
        chain.restore();
        assert_eq!([0, 1].map(|by| chain.name(&first, by, 11)), [None; 2]);
        assert_eq!(chain.name(&second, 0, expiry + 1), None);
    }

    #[test]
    fn a_carried_batch_is_charged_to_its_author_only_if_that_is_proven() {
        let mut chain = Chain::new();
        let [author, leader] = [0, 1].map(|number| chain.validator(number));
        for (by, signature, account) in [
            (author, 1, Some(Account::Own(author))),
            (author, 2, None),
            (author, 0, Some(Account::Guests(leader))),
            (Identity([9; 32]), 1, Some(Account::Guests(leader))),
        ] {
            let sealed = chain.seal(&batch(1), by, 5, signature);
            assert_eq!(chain.name(&sealed, 1, 1), account);
        }
    }

    #[test]
    fn an_authors_latest_are_remembered_however_old_and_the_rest_until_they_expire() {
        let mut chain = Chain::new();
        let author = chain.validator(0);
        let count = OwnBatches::MAX_OUTSTANDING + 1;
        let sealed = Vec::from_iter((0..count).map(|_| chain.seal(&batch(1), author, 5, 1)));
        assert!(sealed.iter().all(|each| chain.name(each, 0, 1).is_some()));
        assert_eq!(chain.name(&sealed[0], 0, 5), None);
        assert_eq!(chain.name(&sealed[0], 0, 1_000_000), None);
        let remembered = |each: &Batch| chain.batches.executed_in(&each.reference()).is_some();
        assert!(!remembered(&sealed[0]) && sealed[1..].iter().all(remembered));
    }

    #[test]
    fn a_busy_observer_does_not_displace_the_latest_of_one_that_is_away() {
        let mut chain = Chain::new();
        let of_the_absent = chain.seal(&batch(1), Identity([8; 32]), 5, 1);
        assert!(chain.name(&of_the_absent, 0, 1).is_some());
        for _ in 0..2 * OwnBatches::MAX_OUTSTANDING {
            let of_the_busy = chain.seal(&batch(1), Identity([9; 32]), 100, 1);
            assert!(chain.name(&of_the_busy, 0, 100).is_some());
        }
        assert_eq!(chain.batches.executed_in(&of_the_absent.reference()), Some(CommitIndex(1)));
    }

    #[test]
    fn a_flood_waits_for_its_transactions_to_age_and_leaves_the_others_their_share() {
        let mut chain = Chain::new();
        let each = 1 << 13;
        let empty = vec![Transaction::new(Nonce([0; 16]), ""); each];
        let crowded = Batch::of(&empty, &Parameters::newest()).unwrap();
        let mut executed = |by: u16, commit| {
            let executes = |_: &usize| {
                let sealed = chain.seal(&crowded, chain.validator(by), 100, 1);
                chain.restore();
                chain.name(&sealed, by, commit).is_some()
            };
            (0..100).take_while(executes).count() * each
        };
        assert_eq!(executed(3, 1), LEAST_YOUNG_TRANSACTIONS);
        assert_eq!(executed(0, 1), LEAST_YOUNG_TRANSACTIONS / 4);
        assert_eq!(executed(3, YOUNG_COMMITS), 0);
        assert_eq!(executed(3, YOUNG_COMMITS + 1), LEAST_YOUNG_TRANSACTIONS);
    }
}
