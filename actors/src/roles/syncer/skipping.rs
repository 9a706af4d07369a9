//! The Syncer's skipping to a snapshot: whether to, to which, and seeing the download through.

use std::time::Duration;

use actix::{AsyncContext, Context, Handler, Message};
use bytes::Bytes;
use hammerhead_protocol::{CertifiedCheckpoint, ChunkDigest, Identity};
use tokio::time::Instant;

use super::download::{Download, Gains, Progress};
use super::{STUCK, Syncer};
use crate::Event;
use crate::base::environment::Work;
use crate::journal::chunks::Hold;
use crate::messages::transition::{Skip, Succeed, Transition};
use crate::messages::{Destination, HistoryMessage, Holdings};

/// After this long without a commit, peers that claim to hold the history are no longer believed.
const HOPELESS: Duration = Duration::from_secs(15);
/// With this much queued for the store, a download asks for no more until the next tick.
const MAX_UNWRITTEN_BYTES: usize = 16 << 20;

/// A peer's offer, and whether a quorum has signed it.
#[derive(Message)]
#[rtype(result = "()")]
struct Checked(Identity, CertifiedCheckpoint, bool);

pub(super) enum Skipping {
    /// With what is left of a download that was given up.
    Idle(Option<Gains>),
    Checking(Option<Gains>),
    Downloading(Box<Download>),
    /// History has the snapshot.
    Done,
}

impl Default for Skipping {
    fn default() -> Self {
        Self::Idle(None)
    }
}

impl Syncer {
    /// Whether peers have pruned the next commit, and none that is ahead still offers it.
    fn is_cut_off(&self) -> bool {
        let mut ahead =
            self.holdings.values().filter(|held| held.executed > self.applied).peekable();
        ahead.peek().is_some() && ahead.all(|held| held.pruned > self.applied)
    }

    /// Whether an honest validator has pruned the next commit. A faulty one that still has it could
    /// hand history out just fast enough to keep this node behind for ever.
    fn is_outrun(&self) -> bool {
        let (committee, stakes) = (self.node.committee(), self.node.committee().stakes());
        let past = self.holdings.iter().filter(|(_, held)| held.pruned > self.applied);
        stakes.sum(&past.filter_map(|(peer, _)| committee.validator(peer)).collect())
            > stakes.faulty()
    }

    pub(super) fn consider_skipping(&mut self, now: Instant, context: &Context<Self>) {
        let waited = now - self.advanced_at;
        let cut_off = waited >= STUCK && self.is_cut_off();
        let shortcut = self.is_new(now) || self.is_outrun();
        let wanted = self.node.may_skip() && (shortcut || cut_off || waited >= HOPELESS);
        match (std::mem::take(&mut self.skipping), self.best_offer().filter(|_| wanted)) {
            (Skipping::Idle(gains), Some((peer, offer))) => {
                (self.skipping, self.is_shortcut) = (Skipping::Checking(gains), shortcut);
                self.check(peer, offer, context);
            }
            (idle @ Skipping::Idle(_), None) => {
                self.skipping = idle;
                if cut_off && waited >= HOPELESS && !std::mem::replace(&mut self.stranded, true) {
                    self.node.emit(Event::Stranded);
                }
            }
            (busy, _) => self.skipping = busy,
        }
        self.download(now);
    }

    /// The newest snapshot on offer that leads into the latest epoch.
    fn best_offer(&self) -> Option<(Identity, CertifiedCheckpoint)> {
        let epoch = self.latest().epoch();
        let offer = |(peer, held): (&Identity, &Holdings)| {
            let checkpoint = &held.snapshot.as_ref()?.checkpoint;
            let useful = checkpoint.commit > self.applied && checkpoint.snapshot.is_some();
            let opening = self.succession.latest.as_ref().map(|latest| &latest.named_by);
            let offer = match checkpoint.next {
                None => held.snapshot.as_ref().filter(|_| checkpoint.epoch == epoch),
                Some(_) => opening.filter(|opening| opening.checkpoint == *checkpoint),
            };
            Some((*peer, offer.filter(|_| useful)?.clone()))
        };
        self.holdings.iter().filter_map(offer).max_by_key(|(_, offer)| offer.checkpoint.commit)
    }

    fn check(&self, peer: Identity, offer: CertifiedCheckpoint, context: &Context<Self>) {
        let (node, committee, address) = (self.node.clone(), self.latest(), context.address());
        self.node.offload(Work::Verify(1), move || {
            // An epoch's last checkpoint was checked with its handover.
            let sound =
                offer.checkpoint.next.is_some() || offer.verify(&committee, node.scheme()).is_ok();
            address.do_send(Checked(peer, offer, sound));
        });
    }

    pub(super) fn on_chunk(&mut self, from: Identity, name: ChunkDigest, chunk: Option<Bytes>) {
        let now = Instant::now();
        if let Skipping::Downloading(download) = &mut self.skipping
            && !download.answered(from, name, chunk, now)
        {
            self.blame(from, "a chunk of a snapshot is false");
        }
        self.download(now);
    }

    fn download(&mut self, now: Instant) {
        if self.node.journal().backlog_bytes() > MAX_UNWRITTEN_BYTES {
            return;
        }
        let mut download = match std::mem::take(&mut self.skipping) {
            Skipping::Downloading(download) => download,
            other => return self.skipping = other,
        };
        let (checkpoint, committee) = (&download.certified.checkpoint, self.latest());
        let commit = checkpoint.commit;
        let leads_into = checkpoint.epoch + u64::from(checkpoint.next.is_some());
        self.skipping = match download.poll(&self.sources, now) {
            Progress::Ask(requests) => {
                for (peer, names) in requests {
                    self.node
                        .transmit(Destination::Peer(peer), HistoryMessage::AskChunks(names).into());
                }
                Skipping::Downloading(download)
            }
            Progress::Complete(snapshot) if leads_into == committee.epoch() => {
                let Download { certified, gains, .. } = *download;
                let hold = Box::new(gains.chunks);
                let skip = Skip { snapshot: *snapshot, hold, certified, committee };
                let unless_past = if self.is_shortcut { skip.commit() - 1 } else { self.applied };
                self.node
                    .send(Succeed::unless_past(unless_past, Transition::Snapshot(Box::new(skip))));
                Skipping::Done
            }
            Progress::Complete(_) | Progress::Hopeless => {
                // Newer offers stay, or one peer could keep an outdated one the only one.
                let newer = |offer: &CertifiedCheckpoint| offer.checkpoint.commit > commit;
                self.holdings.retain(|_, held| held.snapshot.as_ref().is_some_and(newer));
                Skipping::Idle(Some(download.gains))
            }
        };
    }

    /// A commit has been applied, so history is to be had after all.
    pub(super) fn reconsider_skipping(&mut self) {
        let ahead = match &self.skipping {
            Skipping::Checking(_) => true,
            Skipping::Downloading(download) => download.certified.checkpoint.commit > self.applied,
            Skipping::Idle(_) | Skipping::Done => false,
        };
        if !(self.is_shortcut && ahead) {
            self.skipping = Skipping::default();
        }
    }
}

impl Handler<Checked> for Syncer {
    type Result = ();

    fn handle(&mut self, Checked(peer, offer, sound): Checked, _: &mut Context<Self>) {
        let gains = match std::mem::take(&mut self.skipping) {
            Skipping::Checking(gains) => gains,
            other => return self.skipping = other,
        };
        let commit = offer.checkpoint.commit;
        if !sound {
            self.skipping = Skipping::Idle(gains);
            return self.blame(peer, "the checkpoint of a snapshot is false");
        }
        let gains = gains.unwrap_or_else(|| Gains::new(Hold::new(self.node.journal())));
        if let Some(download) = Download::new(offer, gains) {
            self.skipping = Skipping::Downloading(Box::new(download));
            self.node.emit(Event::FetchingSnapshot(commit));
            self.download(Instant::now());
        }
    }
}
