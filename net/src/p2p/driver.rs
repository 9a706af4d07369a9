//! The transport's threads, and the task that owns the swarm.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{self, ConnectionId, DialError, SwarmEvent};
use libp2p::{Swarm, TransportError as SocketError};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::address::{Address, Carrier, Endpoint};
use super::behaviour::Behaviour;
use super::diagnosis::root_cause;
use super::dialer::{Dial, Target, keep_linked};
use super::handshake::Incarnation;
use super::limits::{MAX_STREAMS, MAX_THREADS, PUBLIC_QUEUE_MESSAGES};
use super::links::Links;
use super::{Libp2pConfig, Local, sockets};
use crate::{Inbox, Topology, TransportError};

const THREAD_NAME: &str = "network";
/// The network gets one thread for so many cores.
const CORES_PER_THREAD: usize = 3;
/// How long closing waits for connections to end.
const HANG_UP_TIMEOUT: Duration = Duration::from_secs(1);
/// QUIC sends its goodbye from a task of its own, a moment after the connection has closed.
const GOODBYE_PAUSE: Duration = Duration::from_millis(20);
/// How long closing waits for a thread that is stuck in a name lookup.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// Held from finding a port free until listening on it.
static BINDING: Mutex<()> = Mutex::new(());

/// The callers' end of an open transport.
pub(super) struct Running {
    local: Arc<Local>,
    /// Whom to dial. Taking it stops the driver.
    targets: Mutex<Option<watch::Sender<Vec<Target>>>>,
    checkpoints: mpsc::Sender<Vec<u8>>,
    /// Its sender is dropped once the ports are free.
    finished: watch::Receiver<()>,
    thread: Option<thread::JoinHandle<Result<(), TransportError>>>,
}

fn cannot_start(cause: impl Display) -> TransportError {
    TransportError(format!("cannot start the network: {cause}"))
}

fn cannot_listen(address: &Address, cause: impl Display) -> TransportError {
    TransportError(format!("cannot listen on {address}: {cause}"))
}

impl Running {
    /// Returns once listening, or with no port held.
    pub(super) fn start(
        config: Libp2pConfig,
        inbox: Arc<dyn Inbox>,
    ) -> Result<Self, TransportError> {
        let mut incarnation = Incarnation([0; 16]);
        getrandom::fill(&mut incarnation.0).map_err(cannot_start)?;
        let identity = config.key.identity();
        let local = Arc::new(Local { config, identity, incarnation, links: Links::new(inbox) });
        let (targets, wanted) = watch::channel(Vec::new());
        let (checkpoints, unpublished) = mpsc::channel(PUBLIC_QUEUE_MESSAGES);
        let (alive, finished) = watch::channel(());
        let (listening, on_listening) = std::sync::mpsc::sync_channel(1);

        let shared = local.clone();
        let serve = move || {
            let _alive = alive;
            let runtime = runtime().map_err(cannot_start)?;
            let outcome = runtime.block_on(async {
                let driver = Driver::listen(shared).await?;
                if listening.send(()).is_ok() {
                    driver.run(wanted, unpublished).await;
                }
                Ok(())
            });
            runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
            outcome
        };
        let thread = thread::Builder::new().name(THREAD_NAME.into()).spawn(serve);
        let thread = thread.map_err(cannot_start)?;
        if on_listening.recv().is_err() {
            let failure = thread.join().ok().and_then(Result::err);
            return Err(failure.unwrap_or_else(|| cannot_start("its thread panicked")));
        }
        Ok(Self {
            local,
            targets: Mutex::new(Some(targets)),
            checkpoints,
            finished,
            thread: Some(thread),
        })
    }

    pub(super) fn links(&self) -> &Links {
        &self.local.links
    }

    pub(super) fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        if topology.contacts().any(|contact| contact.identity == self.local.identity) {
            return Err(TransportError("a node cannot be its own contact".into()));
        }
        let target = |contact| Target::new(contact, &topology.advertised);
        let wanted = topology.contacts().map(target).collect::<Result<_, _>>()?;
        self.links().set_topology(topology);
        if let Some(targets) = &*self.targets.lock() {
            targets.send_replace(wanted);
        }
        Ok(())
    }

    /// Drops `checkpoint` if too many are waiting.
    pub(super) fn publish(&self, checkpoint: Vec<u8>) {
        drop(self.checkpoints.try_send(checkpoint));
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.targets.lock().is_none()
    }

    /// Stopping goes on whether or not the future is awaited.
    pub(super) fn stop(&self) -> BoxFuture<'static, ()> {
        self.links().close();
        self.targets.lock().take();
        let mut finished = self.finished.clone();
        async move { while finished.changed().await.is_ok() {} }.boxed()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.stop());
        // Waiting frees the ports for a successor, but the network cannot wait for itself.
        if let Some(thread) = self.thread.take()
            && thread::current().name() != Some(THREAD_NAME)
        {
            let _ = thread.join();
        }
    }
}

fn runtime() -> std::io::Result<Runtime> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let threads = (cores / CORES_PER_THREAD).clamp(1, MAX_THREADS);
    let mut builder =
        if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.worker_threads(threads).thread_name(THREAD_NAME).enable_io().enable_time().build()
}

struct Driver {
    local: Arc<Local>,
    swarm: Swarm<Behaviour>,
    dialers: Vec<(Target, JoinHandle<()>)>,
    dials: HashMap<ConnectionId, Dial>,
}

impl Driver {
    async fn listen(local: Arc<Local>) -> Result<Self, TransportError> {
        let mut places: Vec<(Address, Endpoint)> = Vec::new();
        for text in &local.config.listen {
            let address = Address::of(&local.identity, text)?;
            let endpoint = address.resolve().await.map_err(|why| cannot_listen(&address, why))?[0];
            if endpoint.socket.port() != 0 && places.iter().any(|(_, other)| *other == endpoint) {
                return Err(cannot_listen(&address, "it is listed twice"));
            }
            places.push((address, endpoint));
        }

        let keypair = local.config.key.keypair();
        let mut swarm = Swarm::new(
            sockets::build(&keypair).map_err(cannot_start)?,
            Behaviour::new(local.clone()).map_err(cannot_start)?,
            keypair.public().to_peer_id(),
            swarm::Config::with_tokio_executor().with_max_negotiating_inbound_streams(MAX_STREAMS),
        );
        let _binding = BINDING.lock();
        for (address, endpoint) in &places {
            sockets::check_free(*endpoint).map_err(|why| cannot_listen(address, why))?;
        }
        for (address, endpoint) in &places {
            swarm.listen_on(endpoint.multiaddr()).map_err(|error| match error {
                SocketError::Other(why) => cannot_listen(address, why),
                unsupported => cannot_listen(address, unsupported),
            })?;
        }
        Ok(Self { local, swarm, dialers: Vec::new(), dials: HashMap::new() })
    }

    async fn run(
        mut self,
        mut wanted: watch::Receiver<Vec<Target>>,
        mut checkpoints: mpsc::Receiver<Vec<u8>>,
    ) {
        let (dials, mut requests) = mpsc::channel(1);
        // Callers wait in the sockets' backlog until the first topology says who is admitted.
        let mut admitting = false;
        loop {
            tokio::select! {
                change = wanted.changed() => {
                    if change.is_err() {
                        break;
                    }
                    admitting = true;
                    let targets = wanted.borrow_and_update().clone();
                    self.retarget(targets, &dials);
                }
                Some(dial) = requests.recv() => self.dial(dial),
                Some(checkpoint) = checkpoints.recv() => self.swarm.behaviour_mut().publish(checkpoint),
                event = self.swarm.select_next_some(), if admitting => self.observe(event),
            }
        }
        self.retarget(Vec::new(), &dials);
        self.hang_up().await;
    }

    fn retarget(&mut self, targets: Vec<Target>, dials: &mpsc::Sender<Dial>) {
        let unwanted = self.dialers.extract_if(.., |(target, _)| !targets.contains(target));
        unwanted.for_each(|(_, task)| task.abort());
        for target in targets {
            if !self.dialers.iter().any(|(known, _)| *known == target) {
                let dialer = keep_linked(self.local.clone(), target.clone(), dials.clone());
                self.dialers.push((target, tokio::spawn(dialer)));
            }
        }
    }

    fn dial(&mut self, dial: Dial) {
        let options = DialOpts::peer_id(dial.peer_id)
            .condition(PeerCondition::Always)
            .addresses(vec![dial.endpoint.multiaddr()]);
        // From the listening port, two nodes that dial each other would meet in one TCP
        // connection on which both speak first. For QUIC a new port is a new endpoint, with
        // megabytes of buffers.
        let options = match dial.endpoint.carrier {
            Carrier::Tcp => options.allocate_new_port().build(),
            Carrier::Quic => options.build(),
        };
        let id = options.connection_id();
        match self.swarm.dial(options) {
            Ok(()) => drop(self.dials.insert(id, dial)),
            Err(error) => self.dial_failed(dial, &error),
        }
    }

    fn dial_failed(&self, dial: Dial, error: &DialError) {
        slog::debug!(self.local.config.logger, "dial failed";
            "peer" => ?dial.identity, "cause" => %error);
        let cause = root_cause(error);
        if matches!(error, DialError::WrongPeerId { .. } | DialError::LocalPeerId { .. }) {
            self.local.links.refuse(dial.identity, cause.clone());
        }
        // The dialer may have stopped waiting.
        drop(dial.failure.send(cause));
    }

    fn observe<E: std::fmt::Debug>(&mut self, event: SwarmEvent<E>) {
        match event {
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                if let Some(dial) = self.dials.remove(&connection_id) {
                    self.dial_failed(dial, &error);
                }
            }
            SwarmEvent::ConnectionClosed { connection_id, peer_id, cause, .. } => {
                self.dials.remove(&connection_id);
                slog::debug!(self.local.config.logger, "connection closed";
                    "peer_id" => %peer_id, "cause" => ?cause);
            }
            SwarmEvent::ListenerError { .. }
            | SwarmEvent::ListenerClosed { .. }
            | SwarmEvent::IncomingConnectionError { .. } => {
                slog::debug!(self.local.config.logger, "listener trouble"; "event" => ?event);
            }
            _ => {}
        }
    }

    /// Tells the peers, who over QUIC would otherwise have to wait for the silence.
    async fn hang_up(mut self) {
        for peer_id in self.swarm.connected_peers().copied().collect::<Vec<_>>() {
            let _ = self.swarm.disconnect_peer_id(peer_id);
        }
        let closed = async {
            while self.swarm.connected_peers().next().is_some() {
                self.swarm.select_next_some().await;
            }
        };
        let _ = tokio::time::timeout(HANG_UP_TIMEOUT, closed).await;
        drop(self);
        tokio::time::sleep(GOODBYE_PAUSE).await;
    }
}
