//! Judging a change of committee before it is endorsed.
//!
//! Once an epoch has ended, only the next committee can do anything, even undo the change. So a
//! quorum of it must be able to run from the first round on, and the present committee must agree
//! well enough to sign its last checkpoint. This is advice to an operator: it rests on what peers
//! say, and nothing in the order depends on it.

use hammerhead_protocol::{CommitIndex, Committee, Identity, Member, ValidatorSet};

use super::differences::{differences, name};
use crate::Review;
use crate::messages::PeerMessage;
use crate::messages::introduction::Abilities;

/// What this node has heard from another.
pub(super) enum Presence {
    /// It should be connected, and is not.
    Absent,
    /// It is connected, and did not answer in time.
    Silent,
    /// The topology or the transport keeps this node from asking it.
    Unknown,
    /// It is connected, and runs a release that cannot be asked.
    FirstRelease,
    Answered {
        abilities: Abilities,
        applied: CommitIndex,
    },
}

pub(super) struct Sighting {
    pub(super) presence: Presence,
    /// A commit after which its application's state was not this node's.
    pub(super) differs_at: Option<CommitIndex>,
}

/// What some nodes can give to a newcomer.
#[derive(Clone, Copy)]
pub(super) struct Supply {
    /// They keep the commits after this one.
    pruned: CommitIndex,
    has_snapshot: bool,
}

impl Supply {
    pub(super) fn new(pruned: CommitIndex, has_snapshot: bool) -> Self {
        Self { pruned, has_snapshot }
    }

    pub(super) fn join(self, other: Self) -> Self {
        Self::new(self.pruned.min(other.pruned), self.has_snapshot || other.has_snapshot)
    }

    fn can_bring_up(self, applied: CommitIndex) -> bool {
        self.has_snapshot || applied >= self.pruned
    }
}

impl Review {
    /// The review by node `me` of the change from `current` to `next`.
    pub(super) fn new(
        current: &Committee,
        next: &Committee,
        me: Identity,
        sight: impl Fn(&Identity) -> Sighting,
        supply: Supply,
    ) -> Self {
        let mut review = Self { changes: differences(current, next), ..Self::default() };
        review.objections.extend(disagreement(current, &sight));
        let (mut able, mut hindrances) = (ValidatorSet::default(), Vec::new());
        for (id, member) in next.stakes().everyone().iter().zip(next.members()) {
            let (sighting, name) = (sight(&member.identity), name(member));
            let is_new = current.validator(&member.identity).is_none();
            if let Presence::Unknown = sighting.presence {
                review.warnings.push(format!("this node cannot ask {name} what it speaks"));
            }
            let stranded = is_new.then(|| stranding(&sighting.presence, supply)).flatten();
            match (stranded, hindrance(member, &sighting, current, next)) {
                (Some(cause), _) => review.objections.push(format!("{name} {cause}")),
                (None, Some(cause)) if member.identity == me => {
                    review.objections.push(format!("{name}, which is this node, {cause}"));
                }
                (None, Some(cause)) => hindrances.push(format!("{name} {cause}")),
                (None, None) => drop(able.insert(id)),
            }
        }
        let stakes = next.stakes();
        if stakes.is_quorum(&able) {
            review.warnings.extend(hindrances);
        } else {
            review.objections.push(format!(
                "the next committee would have no quorum: the members that are ready hold stake {} \
                 of the {} needed",
                stakes.sum(&able),
                stakes.quorum()
            ));
            review.objections.extend(hindrances);
        }
        review
    }
}

/// Why the epoch's last checkpoint would get no quorum, or one that this node disagrees with.
fn disagreement(current: &Committee, sight: impl Fn(&Identity) -> Sighting) -> Option<String> {
    let stakes = current.stakes();
    let members = stakes.everyone().iter().zip(current.members());
    let (differing, names): (Vec<_>, Vec<_>) = members
        .filter(|(_, member)| sight(&member.identity).differs_at.is_some())
        .map(|(id, member)| (id, name(member)))
        .unzip();
    (stakes.sum(&differing.into_iter().collect()) > stakes.faulty()).then(|| {
        format!(
            "the application's states differ between this node and {}, so this node could not \
             finish the epoch",
            names.join(", ")
        )
    })
}

/// Why a newcomer could never catch up, as the rest of a sentence about it.
fn stranding(presence: &Presence, supply: Supply) -> Option<String> {
    let applied = match presence {
        Presence::Answered { applied, .. } => *applied,
        _ => CommitIndex(0),
    };
    (!supply.can_bring_up(applied)).then(|| {
        format!(
            "could not catch up: history is pruned through commit {}, and no node in reach has a \
             snapshot to give; let it `follow` an archive first",
            supply.pruned
        )
    })
}

/// What would keep `member` from taking its part in `next`, as the rest of a sentence about it.
fn hindrance(
    member: &Member,
    sighting: &Sighting,
    current: &Committee,
    next: &Committee,
) -> Option<String> {
    let is_new = current.validator(&member.identity).is_none();
    let frame_bytes = |committee: &Committee| PeerMessage::max_frame_bytes(committee.parameters());
    if let Some(commit) = sighting.differs_at {
        return Some(format!("has another state than this node after commit {commit}"));
    }
    match &sighting.presence {
        Presence::Absent if is_new => {
            Some("has not connected; this node admits it now, so start it and try again".into())
        }
        Presence::Absent => Some("is not connected".into()),
        Presence::Silent => Some("is connected, but does not answer".into()),
        Presence::FirstRelease if next.excludes_first_release() => Some(
            "runs the first release, which speaks only protocol 1 and cannot change parameters"
                .into(),
        ),
        Presence::FirstRelease | Presence::Unknown => None,
        Presence::Answered { abilities, .. } if abilities.public_key != Some(member.public_key) => {
            Some("holds another signing key than the one that is listed for it".into())
        }
        Presence::Answered { abilities, .. }
            if abilities.max_frame_bytes.is_none() && frame_bytes(next) > frame_bytes(current) =>
        {
            Some("has a transport that does not say whether it carries larger frames".into())
        }
        Presence::Answered { abilities, .. } => abilities.lack(next.parameters()),
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{AppVersion, Parameters, ProtocolVersion};

    use super::*;
    use crate::fixtures::committee;

    const ALL_HISTORY: Supply = Supply { pruned: CommitIndex(0), has_snapshot: false };

    /// Member 0's review of a change from four members to `members` under protocol 2, with the
    /// sightings of the `odd` ones changed.
    fn review(members: u8, odd: &[usize], change: fn(&mut Sighting), supply: Supply) -> Review {
        let (current, roster) = (committee(4), committee(members));
        let next = current.successor(roster.members().to_vec(), &Parameters::newest()).unwrap();
        let sight = |node: &Identity| {
            let place = next.validator(node).unwrap().index();
            let abilities = Abilities {
                protocol: ProtocolVersion::NEWEST,
                app_version: AppVersion::FIRST,
                policies: vec!["hammerhead".into()],
                max_frame_bytes: None,
                public_key: Some(next.members()[place].public_key),
            };
            let presence = Presence::Answered { abilities, applied: CommitIndex(50) };
            let mut sighting = Sighting { presence, differs_at: None };
            if odd.contains(&place) {
                change(&mut sighting);
            }
            sighting
        };
        Review::new(&current, &next, current.members()[0].identity, sight, supply)
    }

    fn abilities(sighting: &mut Sighting) -> &mut Abilities {
        let Presence::Answered { abilities, .. } = &mut sighting.presence else { panic!() };
        abilities
    }

    #[test]
    fn one_of_four_that_cannot_run_is_a_warning_and_two_are_an_objection() {
        type Edit = fn(&mut Sighting);
        let hindrances: [(Edit, &str); 9] = [
            (|seen| seen.presence = Presence::Absent, "is not connected"),
            (|seen| seen.presence = Presence::Silent, "does not answer"),
            (|seen| seen.presence = Presence::FirstRelease, "runs the first release"),
            (|seen| seen.differs_at = Some(CommitIndex(7)), "another state"),
            (|seen| abilities(seen).protocol = ProtocolVersion::V1, "lacks protocol 2"),
            (|seen| abilities(seen).app_version = AppVersion(0), "lacks version 1"),
            (|seen| abilities(seen).policies.clear(), "lacks the policy"),
            (|seen| abilities(seen).max_frame_bytes = Some(9), "frames of up to 9"),
            (|seen| abilities(seen).public_key = None, "another signing key"),
        ];
        for (change, cause) in hindrances {
            let naming =
                |lines: &[String]| lines.iter().filter(|line| line.contains(cause)).count();
            let one = review(4, &[3], change, ALL_HISTORY);
            assert_eq!((naming(&one.warnings), one.objections.len()), (1, 0), "{one:?}");
            let two = review(4, &[2, 3], change, ALL_HISTORY);
            assert_eq!((naming(&two.objections), two.warnings.len()), (2, 0), "{two:?}");
        }
    }

    #[test]
    fn a_member_that_cannot_be_asked_is_only_a_warning_but_this_node_must_be_able() {
        let unknown = review(4, &[1, 2, 3], |seen| seen.presence = Presence::Unknown, ALL_HISTORY);
        assert_eq!((unknown.warnings.len(), unknown.objections.len()), (3, 0));
        let own = review(4, &[0], |seen| abilities(seen).policies.clear(), ALL_HISTORY);
        assert!(own.objections[0].contains("this node, lacks the policy"), "{own:?}");
    }

    #[test]
    fn a_newcomer_needs_history_from_where_it_stands_or_a_snapshot() {
        for (pruned, has_snapshot, stranded) in [(50, false, 0), (51, true, 0), (51, false, 1)] {
            let review = review(5, &[], |_| (), Supply::new(CommitIndex(pruned), has_snapshot));
            assert_eq!(review.objections.len(), stranded, "{review:?}");
            assert!(review.objections.iter().all(|line| line.contains("could not catch up")));
        }
    }
}
