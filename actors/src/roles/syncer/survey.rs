//! The Syncer's gathering of the facts for a [`Review`]: it lets the next committee's members in,
//! asks all concerned where they stand, and waits a moment for their answers.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use actix::{AsyncContext, Context, Handler, Message};
use hammerhead_net::WireVersion;
use hammerhead_protocol::{CommitIndex, Committee, Identity};
use tokio::time::Instant;

use super::Syncer;
use super::acquaintances::Acquaintance;
use super::review::{Presence, Sighting, Supply};
use crate::Review;
use crate::messages::{AskReview, Holdings, Reply};

/// How long peers have to answer.
const PATIENCE: Duration = Duration::from_secs(2);

/// A review that waits for answers. The clients' permits bound how many do.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Survey {
    next: Arc<Committee>,
    reply: Reply<Option<Review>>,
    own_supply: Supply,
    since: Instant,
}

fn supply(held: &Holdings) -> Supply {
    Supply::new(held.pruned, held.snapshot.is_some())
}

impl Syncer {
    /// The connected members of this committee and of the next.
    fn concerned(&self, next: &Committee) -> BTreeSet<Identity> {
        let members = self.node.committee().members().iter().chain(next.members());
        let identities = members.map(|member| member.identity);
        identities.filter(|peer| self.acquaintances.peers.contains_key(peer)).collect()
    }

    /// Asks again whoever has not answered, and concludes the surveys that are complete or overdue.
    pub(super) fn tend_surveys(&mut self, now: Instant) {
        for survey in std::mem::take(&mut self.surveys) {
            let mut complete = true;
            for peer in self.concerned(&survey.next) {
                match self.sight(&peer, survey.since).presence {
                    Presence::Silent => self.introduce(peer, true),
                    // Its state can be compared once this node has applied as much.
                    Presence::Answered { applied, .. } if applied > self.applied => {}
                    _ => continue,
                }
                complete = false;
            }
            if complete || now >= survey.since + PATIENCE {
                self.conclude(survey);
            } else {
                self.surveys.push(survey);
            }
        }
    }

    fn conclude(&self, Survey { next, reply, own_supply, since }: Survey) {
        let supply = self.holdings.values().map(supply).fold(own_supply, Supply::join);
        let sight = |node: &Identity| self.sight(node, since);
        let (current, me) = (self.node.committee(), self.node.identity());
        let mut review = Review::new(current, &next, me, sight, supply);
        let is_cut_off = |(peer, known): &(&Identity, &Acquaintance)| {
            known.wire == Some(WireVersion::V1)
                && next.excludes_first_release()
                && next.validator(peer).is_none()
        };
        for (peer, _) in self.acquaintances.peers.iter().filter(is_cut_off) {
            review.warnings.push(format!(
                "node {peer:.16} runs the first release, and would be cut off with whatever it has \
                 accepted until it is upgraded"
            ));
        }
        reply.send(Some(review));
    }

    /// What is known of `node`, by what it has said `since` a survey began.
    fn sight(&self, node: &Identity, since: Instant) -> Sighting {
        let without_state = |presence| Sighting { presence, differs_at: None };
        if *node == self.node.identity() {
            let abilities = self.node.abilities().clone();
            return without_state(Presence::Answered { abilities, applied: self.applied });
        }
        let Some(known) = self.acquaintances.peers.get(node) else {
            let is_contact = self.node.topology().contacts().any(|each| each.identity == *node);
            let is_member = self.node.committee().validator(node).is_some();
            let out_of_sight = is_member && !is_contact;
            return without_state(if out_of_sight { Presence::Unknown } else { Presence::Absent });
        };
        let presence = match &known.introduction {
            Some((said, at)) if *at >= since => {
                Presence::Answered { abilities: said.abilities.clone(), applied: said.applied }
            }
            _ if self.can_introduce(node) => Presence::Silent,
            _ if known.wire == Some(WireVersion::V1) => Presence::FirstRelease,
            _ => Presence::Unknown,
        };
        let differs = |(commit, state): &(CommitIndex, _)| {
            *commit <= self.applied
                && self.acquaintances.own_state(*commit).is_some_and(|own| own != *state)
        };
        Sighting { presence, differs_at: known.state.filter(differs).map(|(commit, _)| commit) }
    }
}

impl Handler<AskReview> for Syncer {
    type Result = ();

    fn handle(&mut self, AskReview { next, reply }: AskReview, context: &mut Context<Self>) {
        if next.epoch() != self.node.committee().epoch() + 1 {
            return reply.send(None);
        }
        if let Err(error) = self.node.connect(self.staged.as_deref().into_iter().chain([&*next])) {
            return self.node.fail(error);
        }
        self.sources.iter().for_each(|peer| self.inquire(*peer));
        let (address, since) = (context.address(), Instant::now());
        self.node.journal().read(move |records| {
            let own_supply = supply(&records.holdings()?);
            address.do_send(Survey { next, reply, own_supply, since });
            Ok(())
        });
    }
}

impl Handler<Survey> for Syncer {
    type Result = ();

    fn handle(&mut self, survey: Survey, _: &mut Context<Self>) {
        self.concerned(&survey.next).into_iter().for_each(|peer| self.introduce(peer, true));
        self.surveys.push(survey);
    }
}
