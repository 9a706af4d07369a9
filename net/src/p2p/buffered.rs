//! Fewer system calls under TLS, which reads 4 KiB at a time, and yamux, which flushes after
//! every 16 KiB.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::io::{BufReader, BufWriter};
use futures::{AsyncRead, AsyncWrite};

use super::limits::SOCKET_BUFFER_BYTES;

/// A write of this size is a full yamux frame, so the rest of its message is about to follow.
const FULL_FRAME_BYTES: usize = 16 << 10;

/// A socket with a buffer each way.
pub(super) struct Buffered<S> {
    socket: BufReader<BufWriter<S>>,
    more_follows: bool,
}

impl<S: AsyncRead + AsyncWrite> Buffered<S> {
    pub(super) fn new(socket: S) -> Self {
        let socket = BufWriter::with_capacity(SOCKET_BUFFER_BYTES, socket);
        Self { socket: BufReader::with_capacity(SOCKET_BUFFER_BYTES, socket), more_follows: false }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Buffered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Buffered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.socket).poll_write(context, bytes))?;
        self.more_follows = written >= FULL_FRAME_BYTES;
        Poll::Ready(Ok(written))
    }

    /// After a full frame this yields once, in which time yamux writes the next if it has one.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.more_follows) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(context)
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use futures::io::Cursor;
    use futures::{AsyncWriteExt, FutureExt};

    use super::*;

    #[test]
    fn a_flush_is_put_off_only_after_a_full_frame_and_then_completes() {
        for (bytes, at_once) in [(FULL_FRAME_BYTES - 1, true), (FULL_FRAME_BYTES, false)] {
            let mut buffered = Buffered::new(Cursor::new(Vec::new()));
            block_on(buffered.write_all(&vec![7; bytes])).unwrap();
            assert_eq!(buffered.flush().now_or_never().is_some(), at_once);
            block_on(buffered.write_all(&vec![7; bytes])).unwrap();
            block_on(buffered.flush()).unwrap();
            assert_eq!(buffered.socket.get_ref().get_ref().get_ref().len(), 2 * bytes);
        }
    }
}
