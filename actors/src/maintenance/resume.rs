//! The way out for a network in which too many validators have lost their data.
//!
//! A validator that has lost what it signed stays silent until the others have passed every round
//! in which it may have signed. If they have no quorum without it, they never do. The network then
//! goes on only if it signs again in the first round that has no quorum of certificates, and if the
//! others vote for its new header there although they may have voted for the one that it has lost.
//!
//! That is harmless if the lost header was never certified. Only its author could have made the
//! certificate, and every certificate that a node holds keeps its force here. What nobody can rule
//! out is a certificate that only an absent node holds, or an early commit that counted the lost
//! header and whose anchor its author now lacks. So this takes each operator's word.

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_protocol::{Round, ValidatorId, ValidatorSet};

use super::DataFolder;
use crate::journal::{Recovered, changes};
use crate::store::{Change, StoreError};

/// Why a validator was not prepared to resume.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ResumeError {
    /// The folder cannot be read or written, or is another node's.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// An observer has promised nothing.
    #[error("this node is not a validator, and has nothing to take back")]
    NotAValidator,
    /// A number is that of no member.
    #[error("there is no validator {0} in the current committee")]
    Unknown(ValidatorId),
    /// It would take back promises of rounds that the others have completed.
    #[error("this validator has not caught up; run it until it shows the same round as the others")]
    Behind,
    /// Nothing has to be risked.
    #[error(
        "the other validators are a quorum, so the network goes on by itself once they all run"
    )]
    Needless,
}

/// What one validator takes back.
struct Waiver {
    changes: Vec<Change>,
    notes: Vec<String>,
}

impl DataFolder {
    /// Says what this validator has to take back, so that the network can go on although the
    /// validators in `lost` have lost their data. Does so only if `confirmed`.
    pub fn resume(
        &self,
        lost: &[ValidatorId],
        confirmed: bool,
    ) -> Result<Vec<String>, ResumeError> {
        let recovered = self.read(|records| Recovered::read(records, &self.genesis))?;
        let (committee, stakes) = (&recovered.committee, recovered.committee.stakes());
        let me = committee.validator(&self.identity).ok_or(ResumeError::NotAValidator)?;
        if let Some(unknown) = lost.iter().find(|id| committee.member(**id).is_none()) {
            return Err(ResumeError::Unknown(*unknown));
        }
        let lost: ValidatorSet = lost.iter().copied().collect();
        if stakes.is_quorum(&(stakes.everyone() - lost)) {
            return Err(ResumeError::Needless);
        }
        if is_behind(&recovered) {
            return Err(ResumeError::Behind);
        }
        let Waiver { changes, notes } = Waiver::new(&recovered, me, lost);
        if confirmed {
            self.store.write(&changes)?;
        }
        Ok(notes)
    }
}

impl Waiver {
    fn new(recovered: &Recovered, me: ValidatorId, lost: ValidatorSet) -> Self {
        let (epoch, complete) = (recovered.committee.epoch(), last_complete_round(recovered));
        let above = || recovered.certificates.iter().filter(|vertex| vertex.round > complete);
        let certified: BTreeSet<_> = above().map(|vertex| vertex.id()).collect();
        let held = recovered.certificates.iter().filter(|vertex| vertex.round == complete);
        let authors = Vec::from_iter(held.map(|vertex| vertex.author.to_string())).join(",");
        let mut waiver = Self {
            changes: Vec::new(),
            notes: vec![format!(
                "the network goes on after round {complete} of epoch {epoch}, which holds validators \
                 {authors}; every validator must print this very line"
            )],
        };
        for (id, _) in &recovered.votes {
            if id.round > complete && lost.contains(id.author) && !certified.contains(id) {
                waiver.changes.push(changes::forget_vote(epoch, *id));
                waiver.notes.push(format!("it may vote again for a header of {id}"));
            }
        }
        if lost.contains(me) && recovered.fence > complete {
            waiver.changes.push(changes::fence(epoch, complete));
            waiver.notes.push(format!("it may sign again from round {} on", complete + 1));
            // The certificates show some of what it has signed, and it is bound by that again.
            for vertex in
                above().filter(|vertex| vertex.author == me || vertex.signers().contains(me))
            {
                waiver.changes.push(if vertex.author == me {
                    changes::own_header(vertex.header())
                } else {
                    changes::vote(epoch, vertex.id(), vertex.digest())
                });
            }
        }
        waiver
    }
}

/// Whether the store's own promises show that the network is further than its certificates.
fn is_behind(recovered: &Recovered) -> bool {
    // A level node knows of one round past the last complete one, and is fenced two above that.
    let next = last_complete_round(recovered) + 1;
    let votes = recovered.votes.iter().map(|(vertex, _)| vertex.round);
    let mut signed = votes.chain(recovered.own_headers.iter().map(|header| header.round));
    recovered.has_signed_later || recovered.fence > next + 2 || signed.any(|round| round > next)
}

/// The highest round in which the store holds a quorum of certificates.
fn last_complete_round(recovered: &Recovered) -> Round {
    let mut authors = BTreeMap::<Round, ValidatorSet>::new();
    for vertex in &recovered.certificates {
        authors.entry(vertex.round).or_default().insert(vertex.author);
    }
    let stakes = recovered.committee.stakes();
    let complete = authors.into_iter().rfind(|(_, authors)| stakes.is_quorum(authors));
    complete.map_or(recovered.position.last, |(round, _)| round)
}
