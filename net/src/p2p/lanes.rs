//! What flows on a link's own streams: direct frames and pings.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;

use futures::future::try_join;
use futures::io::BufWriter;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::Stream;

use super::Local;
use super::limits::{MAX_SILENT_INTERVALS, PING_INTERVAL};
use super::outbox::Outbox;
use super::peer::Peer;
use crate::Lane;

/// Small frames are gathered up to the size of one yamux frame. Larger ones skip the buffer.
const WRITE_BUFFER_BYTES: usize = 16 << 10;

/// Carries the frames of `lane` both ways, each after its length (4 bytes, big-endian).
pub(super) async fn carry(
    local: &Local,
    peer: &Peer,
    lane: Lane,
    stream: Stream,
) -> io::Result<Infallible> {
    let (reader, writer) = stream.split();
    let both = try_join(read_frames(local, peer, reader), write_frames(peer.outbox(lane), writer));
    Ok(both.await?.0)
}

async fn write_frames(outbox: &Outbox, writer: impl AsyncWrite + Unpin) -> io::Result<Infallible> {
    let mut writer = BufWriter::with_capacity(WRITE_BUFFER_BYTES, writer);
    loop {
        let frame = poll_fn(|context| outbox.poll_pop(context)).await;
        let length = u32::try_from(frame.len()).map_err(io::Error::other)?;
        writer.write_all(&length.to_be_bytes()).await?;
        writer.write_all(&frame).await?;
        if outbox.is_empty() {
            writer.flush().await?;
        }
    }
}

async fn read_frames(
    local: &Local,
    peer: &Peer,
    mut reader: impl AsyncRead + Unpin,
) -> io::Result<Infallible> {
    loop {
        let mut length = [0; 4];
        fill(peer, &mut reader, &mut length).await?;
        let length = u32::from_be_bytes(length) as usize;
        if length > local.config.max_frame_bytes {
            return Err(io::Error::other(format!("a frame of {length} bytes is too large")));
        }
        let mut frame = vec![0; length];
        fill(peer, &mut reader, &mut frame).await?;
        local.links.deliver(peer, frame.into());
    }
}

/// Like `read_exact`, but each piece is a sign of life: on a slow link, pings wait behind frames.
async fn fill(
    peer: &Peer,
    reader: &mut (impl AsyncRead + Unpin),
    mut buffer: &mut [u8],
) -> io::Result<()> {
    while !buffer.is_empty() {
        match reader.read(buffer).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => buffer = &mut buffer[count..],
        }
        peer.hear();
    }
    Ok(())
}

/// Pings the peer, and fails once it has been silent for too long.
pub(super) async fn watch(peer: &Peer, stream: Stream) -> io::Result<Infallible> {
    let (mut reader, mut writer) = stream.split();
    let listen = async {
        loop {
            fill(peer, &mut reader, &mut [0]).await?;
        }
    };
    let ping = async {
        loop {
            tokio::time::sleep(PING_INTERVAL).await;
            writer.write_all(&[0]).await?;
            writer.flush().await?;
        }
    };
    // Intervals are counted, not timed, so that a stall of this node is not blamed on the peer.
    let silence = async {
        let mut silent = 0;
        while silent < MAX_SILENT_INTERVALS {
            tokio::time::sleep(PING_INTERVAL).await;
            silent = if peer.take_heard() { 0 } else { silent + 1 };
        }
        Err(io::Error::new(io::ErrorKind::TimedOut, "the peer has gone silent"))
    };
    tokio::select! {
        failure = listen => failure,
        failure = ping => failure,
        failure = silence => failure,
    }
}
