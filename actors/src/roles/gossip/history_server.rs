//! Answering peers' questions about checkpoints, committees and snapshots.

use hammerhead_protocol::{ChunkDigest, CommitIndex, Epoch, codec};

use super::server::{Answer, LOOKUP_BYTES};
use crate::NodeContext;
use crate::journal::{Lost, Records};
use crate::messages::HistoryMessage;
use crate::store::StoreError;

pub(super) enum Question {
    Certified(Vec<CommitIndex>),
    Holdings(Epoch),
    Chunks(Vec<ChunkDigest>),
}

impl Question {
    pub(super) fn asked_by(message: &HistoryMessage) -> Option<Self> {
        match message {
            HistoryMessage::AskCertified(commits) => Some(Self::Certified(commits.clone())),
            HistoryMessage::Inquire(epoch) => Some(Self::Holdings(*epoch)),
            HistoryMessage::AskChunks(chunks) => Some(Self::Chunks(chunks.clone())),
            _ => None,
        }
    }
}

pub(super) fn answer(
    question: Question,
    records: Records,
    node: &NodeContext,
) -> Result<Answer, StoreError> {
    let (mut messages, mut cost) = (Vec::new(), 0);
    match question {
        Question::Certified(commits) => {
            for commit in commits {
                cost += LOOKUP_BYTES;
                messages.extend(records.certified(commit)?.map(HistoryMessage::Certified));
            }
        }
        Question::Holdings(epoch) => {
            if let Some(handover) = records.handover(epoch)? {
                cost += codec::encode(&handover).len();
                messages.push(HistoryMessage::Handover(handover));
            }
            cost += 4 * LOOKUP_BYTES;
            messages.push(HistoryMessage::Holdings(records.holdings()?));
        }
        Question::Chunks(names) => {
            for name in names {
                let chunk = node.or_lacking(records.chunk(name), Lost::Chunk(name));
                cost += LOOKUP_BYTES + chunk.as_ref().map_or(0, |chunk| chunk.len());
                messages.push(HistoryMessage::Chunk(name, chunk));
            }
        }
    }
    Ok((messages.into_iter().map(Into::into).collect(), cost))
}
