//! Bounding what the HTTP library holds of a connection before a handler has seen it.
//!
//! The library reads up to 128 KiB ahead, and at once makes a request of every head in that. Each
//! takes kilobytes, so one connection could hold tens of megabytes. It has no setting for this.
//! So it is given a little at a time, and after each of its turns what it holds is weighed.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};

use actix_http::Extensions;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::limits::FREE_BACKLOG_BYTES;
use crate::base::budget::Budget;

/// What the library may read in one turn. Its buffer keeps the largest size that it has had.
const TURN_BYTES: usize = 16 << 10;
/// About what a request takes up beside the bytes that it came as.
const REQUEST_BYTES: usize = 8 << 10;
/// The library keeps no more bytes than this for one request. It has thrown away any others.
const MOST_KEPT_BYTES: usize = 256 << 10;

/// What one connection has sent, and no handler has taken. Clones share it.
#[derive(Clone, Default)]
pub(super) struct Backlog(Rc<State>);

#[derive(Default)]
struct State {
    bytes: Cell<usize>,
    read_in_turn: Cell<usize>,
    /// The library holds the connection's data once, and once more for each request that waits.
    connection_data: RefCell<Weak<Extensions>>,
}

impl Backlog {
    /// Notes that a handler has been given the request which held `connection_data`.
    pub(super) fn begin_request(&self, connection_data: Rc<Extensions>) {
        self.0.connection_data.replace(Rc::downgrade(&connection_data));
        drop(connection_data);
        if self.waiting_requests() == 0 {
            self.0.bytes.set(0);
        }
    }

    /// Notes that a handler has taken `bytes` of a body.
    pub(super) fn take(&self, bytes: usize) {
        self.0.bytes.update(|held| held.saturating_sub(bytes));
    }

    fn waiting_requests(&self) -> usize {
        self.0.connection_data.borrow().strong_count().saturating_sub(1)
    }

    fn weight(&self) -> usize {
        let waiting = self.waiting_requests();
        waiting * REQUEST_BYTES + self.0.bytes.get().min((waiting + 1) * MOST_KEPT_BYTES)
    }

    /// `wire`, with all that is read from it counted here.
    pub(super) fn meter<W>(&self, wire: W) -> Metered<W> {
        Metered { wire, backlog: self.clone() }
    }

    /// Runs the `connection` until it ends, or has more backlog than `budget` has room for.
    pub(super) async fn within(&self, budget: &Budget, connection: impl Future) {
        let (mut connection, mut allowed, mut permits) =
            (pin!(connection), FREE_BACKLOG_BYTES, Vec::new());
        poll_fn(|context| {
            self.0.read_in_turn.set(0);
            if connection.as_mut().poll(context).is_ready() {
                return Poll::Ready(());
            }
            // Buffers do not shrink, so nothing is given back before the end.
            let excess = self.weight().saturating_sub(allowed).next_multiple_of(TURN_BYTES);
            if excess > 0 {
                let Some(permit) = budget.try_take(excess) else { return Poll::Ready(()) };
                permits.push(permit);
                allowed += excess;
            }
            Poll::Pending
        })
        .await;
    }
}

/// A connection whose reads add to a [`Backlog`].
pub(super) struct Metered<W> {
    wire: W,
    backlog: Backlog,
}

impl<W: AsyncRead + Unpin> AsyncRead for Metered<W> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { wire, backlog: Backlog(state) } = self.get_mut();
        let room = TURN_BYTES - state.read_in_turn.get();
        if room == 0 {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(room.min(buffer.remaining())));
        ready!(Pin::new(wire).poll_read(context, &mut part))?;
        let read = part.filled().len();
        buffer.advance(read);
        state.read_in_turn.update(|bytes| bytes + read);
        state.bytes.update(|bytes| bytes.saturating_add(read));
        Poll::Ready(Ok(()))
    }
}

impl<W: AsyncWrite + Unpin> AsyncWrite for Metered<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.wire).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.wire).poll_write_vectored(context, slices)
    }

    /// Without this the library would copy each large answer, and the copy would not be counted.
    fn is_write_vectored(&self) -> bool {
        self.wire.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_shutdown(context)
    }
}
