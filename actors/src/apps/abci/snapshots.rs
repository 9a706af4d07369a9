//! The application's snapshots inside the node's.
//!
//! The node stores one as the `OfferSnapshot` request that will bring it back, and then an
//! `ApplySnapshotChunk` for each chunk, all framed as on the socket. Validators sign those bytes,
//! so an application is never offered a snapshot that a faulty peer has made up.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message;
use tendermint_proto::v0_38::abci::{
    RequestApplySnapshotChunk, RequestListSnapshots, RequestLoadSnapshotChunk,
    RequestOfferSnapshot, Snapshot, response_apply_snapshot_chunk, response_offer_snapshot,
};

use super::connection::{Fault, read_frame};
use super::link::{Link, Purpose};
use super::position::Position;
use crate::apps::blocks::Height;
use crate::{NodeError, SnapshotStream};

const LIST_INTERVAL: Duration = Duration::from_millis(50);

/// The snapshot at `height` in the newest format. An application may write its snapshots in the
/// background, so this asks again until `patience` has run out.
pub(super) fn find(
    link: &Link,
    height: Height,
    patience: Duration,
) -> Result<Option<Snapshot>, NodeError> {
    let since = Instant::now();
    loop {
        let listed = link.call(Purpose::Snapshot, RequestListSnapshots {})?.snapshots.into_iter();
        let found = listed.filter(|each| each.height == height.0).max_by_key(|each| each.format);
        if found.is_some() || since.elapsed() >= patience {
            return Ok(found);
        }
        std::thread::sleep(LIST_INTERVAL);
    }
}

/// Loads one chunk at a time, while later blocks execute.
pub(super) fn stream(link: Arc<Link>, snapshot: Snapshot, app_hash: Bytes) -> SnapshotStream {
    let Snapshot { height, format, chunks, .. } = snapshot;
    let offer = RequestOfferSnapshot { snapshot: Some(snapshot), app_hash };
    let load = move |index| {
        let request = RequestLoadSnapshotChunk { height, format, chunk: index };
        let chunk = link.call(Purpose::Snapshot, request)?.chunk;
        if chunk.is_empty() {
            let cause = format!("it lacks chunk {index} of its snapshot at height {height}");
            return Err(link.unusable::<RequestLoadSnapshotChunk>(cause));
        }
        Ok(framed(&RequestApplySnapshotChunk { index, chunk, sender: String::new() }))
    };
    SnapshotStream::of_view([Ok(framed(&offer))].into_iter().chain((0..chunks).map(load)))
}

fn framed(message: &impl Message) -> Bytes {
    message.encode_length_delimited_to_vec().into()
}

/// Why a snapshot was not restored.
pub(super) enum NotRestored {
    /// The application is as it was, or else the node's store has failed.
    Refused(String),
    Failed(NodeError),
}

impl From<NodeError> for NotRestored {
    fn from(error: NodeError) -> Self {
        Self::Failed(error)
    }
}

/// Gives where the application then stands.
pub(super) fn restore(link: &Link, mut stored: &mut dyn Read) -> Result<Position, NotRestored> {
    let foreign = || NotRestored::Refused("it is not a snapshot of an ABCI application".into());
    let offer: RequestOfferSnapshot = next(&mut stored).map_err(|_| foreign())?;
    let Snapshot { height, chunks, .. } = *offer.snapshot.as_ref().ok_or_else(foreign)?;
    let expected = Position { height: Height(height), app_hash: offer.app_hash.clone() };
    match link.call(Purpose::Snapshot, offer)?.result() {
        response_offer_snapshot::Result::Accept => {}
        other => {
            return Err(NotRestored::Refused(format!("it answered {}", other.as_str_name())));
        }
    }
    for index in 0..chunks {
        let chunk: RequestApplySnapshotChunk = next(&mut stored).map_err(|_| foreign())?;
        let result = link.call(Purpose::Snapshot, chunk)?.result();
        // Every node holds the same bytes, so fetching a chunk again could not help.
        if result != response_apply_snapshot_chunk::Result::Accept {
            let cause = format!("it answered {} to chunk {index}", result.as_str_name());
            return Err(link.unusable::<RequestApplySnapshotChunk>(cause).into());
        }
    }
    let (found, _) = Position::ask(link)?;
    if found != expected {
        let cause = format!("the snapshot has left it at {found}, and not at {expected}");
        return Err(link.unusable::<RequestApplySnapshotChunk>(cause).into());
    }
    Ok(found)
}

fn next<M: Message + Default>(stored: &mut impl Read) -> Result<M, Fault> {
    Ok(M::decode(read_frame(stored)?)?)
}
