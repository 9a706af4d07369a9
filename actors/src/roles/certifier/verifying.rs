//! The Certifier's part in verifying: it starts the jobs that are due, and acts on what they find.

use std::time::Duration;

use actix::{AsyncContext, Context, Handler, Message};
use hammerhead_protocol::crypto::SignError;
use hammerhead_protocol::{Certificate, Identity, Round, ValidatorSet, Verified};
use tokio::time::Instant;

use super::Certifier;
use super::verification::{Candidate, Finding, Job};
use crate::base::recent::Recent;
use crate::messages::{Certified, Destination, PeerMessage, VerifyingTook};

/// The most that a round is ever held up to save pairings.
const MAX_PATIENCE: Duration = Duration::from_millis(20);
/// This many certificates are worth a job, and a further core, whether or not a round waits.
const FULL_BATCH: usize = 12;
/// The same where processors have room, so that little is left to do when a round does wait.
const FULL_BATCH_IF_DISTANT: usize = 4;

#[derive(Message)]
#[rtype(result = "()")]
struct Findings {
    findings: Vec<Finding>,
    asked: Instant,
}

#[derive(Default)]
pub(super) struct Jobs {
    running: usize,
    times: Recent,
    usual_time: Duration,
}

impl Jobs {
    /// How long a job takes, with its wait for a core.
    pub(super) fn usual_time(&self) -> Duration {
        self.usual_time
    }

    fn finish(&mut self, took: Duration) {
        self.running -= 1;
        self.times.record(took);
        self.usual_time = self.times.median().unwrap_or_default();
    }
}

impl Certifier {
    /// How long a round may wait for votes or certificates that would share a job: as long as two
    /// jobs take. Where distance sets the pace they would not come in that time.
    pub(super) fn patience(&self) -> Duration {
        if self.sharing.is_distant() {
            Duration::ZERO
        } else {
            (self.jobs.usual_time * 2).min(MAX_PATIENCE)
        }
    }

    /// Starts the jobs that are due, and says when the next is, unless it waits for another to end.
    pub(super) fn start_verifying(
        &mut self,
        context: &Context<Self>,
        now: Instant,
    ) -> Option<Instant> {
        let (patience, is_distant) = (self.patience(), self.sharing.is_distant());
        for quorum in self.polls.take_quorums() {
            if !self.backlog.verified.contains(quorum.header.id()) {
                self.gathering.offer(quorum.header.id(), patience, now);
                self.backlog.push_overheard(quorum);
            }
        }
        while self.jobs.running < self.node.cores() {
            let is_full =
                self.backlog.len() >= if is_distant { FULL_BATCH_IF_DISTANT } else { FULL_BATCH };
            if self.jobs.running > 0 && !is_distant && !is_full {
                break;
            }
            let stakes = self.node.committee().stakes();
            let own =
                self.voter.as_mut().and_then(|voter| voter.tallies.due(stakes, patience, now));
            let due = own.into_iter().chain(self.gathering.due()).min()?;
            if now < due && !is_full {
                return Some(due);
            }
            if !self.start_job(context, now) {
                // What still waits is a second certificate for a place that is being verified.
                let own = self.voter.as_mut().map(|voter| &mut voter.tallies);
                return own?.due(self.node.committee().stakes(), patience, now);
            }
        }
        None
    }

    /// Says whether there was anything to verify.
    fn start_job(&mut self, context: &Context<Self>, now: Instant) -> bool {
        let own = self.voter.as_mut().map(|voter| voter.tallies.take_quorums(now));
        let mut candidates = Vec::from_iter(own.into_iter().flatten().map(Candidate::Own));
        for own in &candidates {
            self.gathering.offer(own.header().id(), Duration::ZERO, now);
        }
        candidates.extend(self.backlog.take());
        if self.backlog.len() == 0 {
            self.gathering.clear();
        }
        if candidates.is_empty() {
            return false;
        }
        let vote_for = |vertex, digest| self.voter.as_ref()?.signature(vertex, digest);
        let job = Job::new(candidates, self.node.committee(), self.node.validator(), vote_for);
        self.jobs.running += 1;
        let (node, address) = (self.node.clone(), context.address());
        self.node.offload(job.work(), move || {
            address.do_send(Findings {
                findings: job.run(node.committee(), node.scheme()),
                asked: now,
            });
        });
        true
    }

    fn act_on(&mut self, finding: Finding) {
        match finding {
            Finding::Own(certificate) => {
                // Even where votes go to everyone, the author cannot tell who has enough of them.
                self.broadcast(&certificate);
                self.accept(certificate);
            }
            Finding::Overheard(certificate) => {
                self.backlog.finish(certificate.id());
                self.accept(certificate);
            }
            Finding::Received(from, certificate) => {
                // This node may be the only one to have it, and is about to link to it.
                let is_private = self.sharing.is_sending()
                    && from == self.node.identity_of(certificate.author)
                    && self.polls.may_pass_on(&certificate);
                if is_private || self.awaits_votes_for(&certificate) {
                    self.broadcast(&certificate);
                }
                self.backlog.finish(certificate.id());
                self.accept(certificate);
            }
            Finding::Forged(peer, id) => {
                self.backlog.finish(id);
                self.blame(peer, format!("the certificate of {id} has a bad signature"));
            }
            Finding::BadOverheard(id, forgers) => {
                self.backlog.finish(id);
                if !forgers.is_empty() {
                    self.strike(id.round, forgers);
                }
            }
            Finding::BadVotes(round, forgers) => {
                self.strike(round, forgers);
                if let Some(voter) = &mut self.voter {
                    voter.tallies.strike(round, forgers);
                }
            }
        }
    }

    /// Peers can certify this validator's header from votes that never reached it. Those who do not
    /// count votes still expect the certificate from its author.
    fn awaits_votes_for(&self, certificate: &Certificate) -> bool {
        let open = self.voter.as_ref().and_then(|voter| voter.tallies.header(certificate.round));
        open == Some(certificate.header())
    }

    fn broadcast(&self, certificate: &Certificate) {
        let message = PeerMessage::Certificates(vec![certificate.clone()]);
        self.node.transmit(Destination::Everyone, message);
    }

    fn accept(&mut self, certificate: Verified<Certificate>) {
        if let Some(voter) = &mut self.voter {
            voter.certified(&certificate);
        }
        self.polls.certified(certificate.id());
        if self.backlog.verified.insert(certificate.id()) {
            self.node.send(Certified(certificate));
        }
    }

    fn strike(&mut self, round: Round, forgers: ValidatorSet) {
        if forgers.is_empty() || self.node.validator().is_some_and(|me| forgers.contains(me)) {
            let cause = format!("this node's own header or signature of round {round} is invalid");
            return self.node.fail(SignError(cause));
        }
        for forger in forgers.iter() {
            let cause = format!("a vote in round {round} has a bad signature");
            self.blame(self.node.identity_of(forger), cause);
        }
        self.polls.bar(forgers);
        self.backlog.drop_votes_of(forgers);
    }

    fn blame(&mut self, peer: Identity, cause: String) {
        self.backlog.drop_all_from(&peer);
        self.node.blame(peer, cause);
    }
}

impl Handler<Findings> for Certifier {
    type Result = ();

    fn handle(&mut self, Findings { findings, asked }: Findings, context: &mut Context<Self>) {
        self.jobs.finish(asked.elapsed());
        self.node.send(VerifyingTook(asked.elapsed() / self.node.cores() as u32));
        findings.into_iter().for_each(|finding| self.act_on(finding));
        self.with_voter(context, |_| ());
    }
}
