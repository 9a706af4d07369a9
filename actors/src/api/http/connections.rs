//! Accepting connections, so that there is always room for one more.
//!
//! Fewer requests may be under way than connections may be open. So when all are taken, some have
//! no such request, and the one that has had none for longest makes way. A probe of the node's
//! health therefore gets in however many clients wait, and idle clients cannot use up the files
//! that the store needs.

use std::cell::Cell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use nix::sys::resource::{Resource, getrlimit};
use slog::{Logger, warn};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{self, AbortHandle, JoinError, JoinSet};
use tokio::time::{Instant, sleep};

use super::limits::{FIRST_REQUEST_GRACE, MAX_CONNECTIONS, MAX_WAITING_CONNECTIONS};

/// Takes the port, so that a start fails if it cannot be had.
pub(super) fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // A restart must not wait for the last run's connections to expire.
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(MAX_WAITING_CONNECTIONS)?;
    Ok(socket.into())
}

/// How many connections may be open. Half of the process's files stay for the store and the peers.
pub(super) fn capacity() -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map(|(soft, _)| soft).unwrap_or(u64::MAX);
    usize::try_from(files / 2).unwrap_or(usize::MAX).min(MAX_CONNECTIONS)
}

/// Whether a connection has a request under way. Clones share it.
#[derive(Clone)]
pub(super) struct Activity(Rc<Cell<State>>);

#[derive(Clone, Copy)]
struct State {
    requests: usize,
    idle_since: Instant,
}

impl Activity {
    fn new() -> Self {
        Self(Rc::new(Cell::new(State { requests: 0, idle_since: Instant::now() })))
    }

    /// Keeps the connection from being closed to make room, until the result is dropped.
    pub(super) fn busy(&self) -> Busy {
        self.0.update(|state| State { requests: state.requests + 1, ..state });
        Busy(self.clone())
    }

    fn idle_since(&self) -> Option<Instant> {
        let State { requests, idle_since } = self.0.get();
        (requests == 0).then_some(idle_since)
    }
}

/// A request that is under way.
pub(super) struct Busy(Activity);

impl Drop for Busy {
    fn drop(&mut self) {
        let Self(Activity(state)) = self;
        state.update(|state| State { requests: state.requests - 1, idle_since: Instant::now() });
    }
}

/// The open connections, each served by a task.
#[derive(Default)]
pub(super) struct Connections {
    tasks: JoinSet<()>,
    open: HashMap<task::Id, Connection>,
}

struct Connection {
    activity: Activity,
    accepted_at: Instant,
    task: AbortHandle,
}

impl Connections {
    /// Has `serve` handle each connection that comes, with at most `capacity` open.
    pub(super) async fn accept<F: Future<Output = ()> + 'static>(
        &mut self,
        listener: TcpListener,
        capacity: usize,
        logger: &Logger,
        serve: impl Fn(TcpStream, SocketAddr, Activity) -> F,
    ) -> Infallible {
        let mut has_warned = false;
        loop {
            let accepted = tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next_with_id() => {
                    self.forget(ended);
                    continue;
                }
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok((stream, peer)) => {
                    while self.open.len() >= capacity {
                        self.make_room().await;
                    }
                    tune(&stream);
                    let activity = Activity::new();
                    let task = self.tasks.spawn_local(serve(stream, peer, activity.clone()));
                    let accepted_at = Instant::now();
                    self.open.insert(task.id(), Connection { activity, accepted_at, task });
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely the rest of the process has used up the files.
                Err(error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        warn!(logger, "cannot accept a client: {error}");
                    }
                    self.make_room().await;
                }
            }
        }
    }

    /// Closes every connection.
    pub(super) async fn close(mut self) {
        self.tasks.shutdown().await;
    }

    /// Waits a moment, or until a connection has ended. Ends the longest idle one if there is one.
    async fn make_room(&mut self) {
        // A connection that has only just been accepted may have a request that is yet to be read.
        let settled =
            self.open.values().filter(|it| it.accepted_at.elapsed() >= FIRST_REQUEST_GRACE);
        let idle = settled.filter_map(|it| Some((it.activity.idle_since()?, &it.task)));
        if let Some((_, task)) = idle.min_by_key(|(since, _)| *since) {
            task.abort();
        }
        tokio::select! {
            Some(ended) = self.tasks.join_next_with_id() => self.forget(ended),
            () = sleep(FIRST_REQUEST_GRACE / 4) => {}
        }
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), JoinError>) {
        self.open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
    }
}

/// These calls fail only for a connection that is already gone.
fn tune(stream: &TcpStream) {
    stream.set_nodelay(true).ok();
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(stream).set_tcp_user_timeout(Some(super::limits::UNREAD_TIMEOUT)).ok();
}
