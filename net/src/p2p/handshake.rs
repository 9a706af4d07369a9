//! The first stream of a connection, on which two nodes agree to link or say why not.
//!
//! Each sends the oldest wire version that it will speak (4 bytes, big-endian) and its chain id
//! (32 bytes). Every version must begin so. In this one an [`Incarnation`] follows, which carries
//! the rest of the [`negotiation`], and then a verdict of one byte. The node with
//! the lower identity gives its verdict last, and so picks alone among simultaneous connections.

use std::io;

use futures::{AsyncReadExt, AsyncWriteExt};
use hammerhead_protocol::ChainId;
use libp2p::Stream;

use super::links::{Choice, Linked};
use super::peer::Connection;
use super::{Local, negotiation};
use crate::WireVersion;

const WELCOME: u8 = 0;
/// The most that is read from a peer after a refusal.
const MAX_PARTING_BYTES: u64 = 1024;

/// Drawn afresh at each start. It tells a restarted peer from a second connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Incarnation(pub(super) [u8; 16]);

/// A verdict other than a welcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Objection {
    /// The node is starting or closing, or has a connection to this peer already.
    NotNow = 1,
    /// Neither a contact nor a permitted guest.
    Stranger = 2,
    /// A guest too many.
    NoRoom = 3,
}

enum Failure {
    Broken(io::Error),
    Mismatch(String),
    Ours(Objection),
    Theirs(Objection),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

/// Links the peer of `connection`, or reports why it was refused.
pub(super) async fn shake<'a>(
    local: &'a Local,
    connection: Connection,
    stream: &mut Stream,
) -> io::Result<Linked<'a>> {
    let reason = match negotiate(local, connection, stream).await {
        Ok(linked) => return Ok(linked),
        Err(Failure::Broken(error)) => return Err(error),
        Err(Failure::Ours(Objection::NotNow) | Failure::Theirs(Objection::NotNow)) => None,
        Err(Failure::Mismatch(reason)) => Some(reason),
        Err(Failure::Ours(Objection::Stranger)) => {
            Some("the peer is not in this node's committee, nor admitted as an observer".into())
        }
        Err(Failure::Theirs(Objection::Stranger)) => {
            Some("this node is not in the peer's committee, nor admitted as an observer".into())
        }
        Err(Failure::Ours(Objection::NoRoom)) => {
            Some("this node has reached its limit of observers".into())
        }
        Err(Failure::Theirs(Objection::NoRoom)) => {
            Some("the peer has reached its limit of observers".into())
        }
    };
    if let Some(reason) = &reason {
        local.links.refuse(connection.remote, reason.clone());
    }
    // The peer closes its half once it knows the cause. Hanging up sooner could lose that.
    stream.close().await?;
    futures::io::copy(stream.take(MAX_PARTING_BYTES), &mut futures::io::sink()).await?;
    Err(io::Error::other(reason.unwrap_or_else(|| "the connection is not needed".into())))
}

async fn negotiate<'a>(
    local: &'a Local,
    connection: Connection,
    stream: &mut Stream,
) -> Result<Linked<'a>, Failure> {
    let incarnation = greet(local, stream).await?;
    if local.identity < connection.remote {
        hear_verdict(stream).await?;
        give_verdict(stream, local.links.link(connection, incarnation, Choice::Ours)).await
    } else {
        give_verdict(stream, local.links.admit(&connection.remote)).await?;
        hear_verdict(stream).await?;
        local.links.link(connection, incarnation, Choice::Theirs).map_err(Failure::Ours)
    }
}

async fn greet(local: &Local, stream: &mut Stream) -> Result<Incarnation, Failure> {
    let (own_chain, own_oldest) = (local.config.chain, local.links.oldest_wire());
    let own_incarnation = local.incarnation.announcing_version();
    let hello = [&own_oldest.0.to_be_bytes()[..], &own_chain.0, &own_incarnation.0].concat();
    stream.write_all(&hello).await?;
    stream.flush().await?;

    let oldest = WireVersion(u32::from_be_bytes(read(stream).await?));
    let chain = ChainId(read(stream).await?);
    negotiation::check_peers_oldest(oldest).map_err(Failure::Mismatch)?;
    if chain != own_chain {
        return Err(Failure::Mismatch(format!(
            "the peer is on chain {chain:.16} and this node on {own_chain:.16}: \
             the keys, stakes or parameters in their committee files differ"
        )));
    }
    let incarnation = Incarnation(read(stream).await?);
    negotiation::check_common(incarnation.wire_version(), own_oldest).map_err(Failure::Mismatch)?;
    Ok(incarnation)
}

async fn give_verdict<T>(stream: &mut Stream, verdict: Result<T, Objection>) -> Result<T, Failure> {
    let byte = verdict.as_ref().map_or_else(|objection| *objection as u8, |_| WELCOME);
    stream.write_all(&[byte]).await?;
    stream.flush().await?;
    verdict.map_err(Failure::Ours)
}

async fn hear_verdict(stream: &mut Stream) -> Result<(), Failure> {
    let [byte] = read(stream).await?;
    if byte == WELCOME {
        return Ok(());
    }
    let objections = [Objection::NotNow, Objection::Stranger, Objection::NoRoom];
    Err(match objections.into_iter().find(|objection| *objection as u8 == byte) {
        Some(objection) => Failure::Theirs(objection),
        None => io::Error::other(format!("unknown verdict {byte}")).into(),
    })
}

async fn read<const N: usize>(stream: &mut Stream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}
