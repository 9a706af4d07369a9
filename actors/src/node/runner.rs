//! Running a node's actors on their threads, and taking them all down together.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use hammerhead_net::Transport;
use slog::{error, info};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use super::assembly::{Assembly, Generation, assemble};
use super::builder::Plan;
use super::relaying::{Entrance, while_relaying};
use crate::roles::gossip::Gate;
use crate::runtime::component::Part;
use crate::runtime::context::Core;
use crate::{Node, NodeContext, NodeError};

const MAIN_THREAD: &str = "consensus";
/// How many turns the actors get after a request to stop: for a commit, and for its snapshot.
const LAST_TURNS: usize = 4;

/// What runs on a thread of its own beside the actors. It ends when the node stops.
pub(crate) type Task = Box<dyn FnOnce() -> LocalBoxFuture<'static, ()> + Send>;
/// Sets up a [`Task`], such as by binding its port. The handle does not keep the node running.
pub(crate) type Service = Box<dyn FnOnce(Node) -> Result<Task, NodeError> + Send>;

pub(crate) async fn start(plan: Plan) -> Result<Node, NodeError> {
    let (report, started) = oneshot::channel();
    spawn_thread(
        MAIN_THREAD,
        Box::new(|| {
            Box::pin(async move {
                match NodeError::catch("starting", || launch(plan, true)).flatten() {
                    Ok((Ok(node), running)) => {
                        // If nobody waits any longer, this drops the handle, which stops the node.
                        drop(report.send(Ok(node)));
                        running.await;
                    }
                    Ok((Err(error), stopping)) => {
                        stopping.await;
                        drop(report.send(Err(error)));
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
            })
        }),
    )?;
    started.await.unwrap_or_else(|_| Err(NodeError::Crashed("the node's thread ended".into())))
}

pub(crate) fn start_local(plan: Plan) -> Result<Node, NodeError> {
    let (node, running) = launch(plan, false)?;
    tokio::task::spawn_local(running);
    node
}

/// Runs `task` under actix on a new thread. The receiver resolves when that is over.
fn spawn_thread(name: &str, task: Task) -> Result<oneshot::Receiver<()>, NodeError> {
    let (alive, ended) = oneshot::channel();
    let run = move || {
        actix_rt::System::new().block_on(async { task().await });
        drop(alive);
    };
    let spawned = std::thread::Builder::new().name(name.replace('\0', "")).spawn(run);
    spawned.map_err(|error| NodeError::System(format!("cannot start a thread: {error}")))?;
    Ok(ended)
}

/// Lets go of the application and the store, and wakes all who wait for the node, however its run ends.
struct Teardown(Arc<Core>);

impl Drop for Teardown {
    fn drop(&mut self) {
        // Handles to the node can outlive it, and must not keep the application's database open.
        if let Err(error) = NodeError::catch("the application", || drop(self.0.replica.take())) {
            self.0.halt().fail(error);
        }
        self.0.journal.abandon();
        self.0.halt().finish();
    }
}

/// Once the transport is open, even a failure comes with a future to run: it frees the ports.
fn launch(
    mut plan: Plan,
    threaded: bool,
) -> Result<(Result<Node, NodeError>, impl Future<Output = ()>), NodeError> {
    let service = plan.service.take();
    let (assembly, first) = assemble(plan)?;
    let core = assembly.core.clone();
    let teardown = Teardown(core.clone());
    let (current, followed) = watch::channel(first.context.clone());
    let node = Node::new(followed, assembly.board.clone());
    let service = service.map(|set_up| set_up(node.detached())).transpose()?;
    let gate = Arc::new(Gate::new(core.metrics.clone()));
    gate.attach(&first.context);
    let handle = Arc::new(node.detached());
    core.transport
        .open(Arc::new(Entrance { gate: gate.clone(), node: Arc::downgrade(&handle) }))?;

    let mut runner = Runner { assembly, gate, current, threaded, threads: Vec::new() };
    let mut service_thread = None;
    let started = runner.spread(first).and_then(|here| {
        service_thread = service.map(|task| spawn_thread("http", task)).transpose()?;
        Ok(here)
    });
    let started = started.inspect_err(|error| core.halt().fail(error.clone()));
    let node = started.as_ref().map(|_| node).map_err(NodeError::clone);
    let running = async move {
        if let Ok(here) = started {
            let commit = runner.current.borrow().recovered().position.index;
            info!(core.logger, "started"; "commit" => commit.0);
            while_relaying(&core, runner.run(here)).await;
        }
        futures::future::join_all(runner.threads.drain(..).chain(service_thread)).await;
        drop((runner, handle));
        core.transport.close().await;
        core.journal.close().await;
        match core.halt().error() {
            Some(cause) => error!(core.logger, "stopped: {cause}"),
            None => info!(core.logger, "stopped"),
        }
        drop(teardown);
    };
    Ok((node, running))
}

/// Runs one generation of actors after another.
struct Runner {
    assembly: Assembly,
    gate: Arc<Gate>,
    current: watch::Sender<NodeContext>,
    threaded: bool,
    /// The ends of the current actors' other threads.
    threads: Vec<oneshot::Receiver<()>>,
}

impl Runner {
    /// Opens the node to peers and clients, starts the actors that have threads of their own, and
    /// returns the rest.
    fn spread(
        &mut self,
        Generation { context, parts }: Generation,
    ) -> Result<Vec<Part>, NodeError> {
        context.connect(context.recovered().staged.as_deref())?;
        self.assembly.core.submissions.open(context.outlet());
        let mut threads = BTreeMap::<String, Vec<Part>>::new();
        for (thread, part) in parts {
            let name = thread.filter(|_| self.threaded).unwrap_or_else(|| MAIN_THREAD.into());
            threads.entry(name).or_default().push(part);
        }
        let here = threads.remove(MAIN_THREAD).unwrap_or_default();
        for (name, parts) in threads {
            let context = context.clone();
            self.threads
                .push(spawn_thread(&name, Box::new(|| Box::pin(supervise(parts, context))))?);
        }
        Ok(here)
    }

    async fn run(&mut self, mut here: Vec<Part>) {
        loop {
            let context = self.current.borrow().clone();
            tokio::select! {
                biased;
                () = supervise(here, context.clone()) => {}
                () = context.journal().keep_flushing() => {}
            }
            futures::future::join_all(self.threads.drain(..)).await;
            let Ok(next) = self.assembly.succeed(&context).await else { return };
            self.current.send_replace(next.context.clone());
            self.gate.attach(&next.context);
            match self.spread(next) {
                Ok(parts) => here = parts,
                Err(error) => return context.fail(error),
            }
        }
    }
}

/// Runs `parts` on this thread until their epoch ends or the node stops. If one of them ends, so does the node.
async fn supervise(parts: Vec<Part>, context: NodeContext) {
    let mut actors = JoinSet::new();
    for Part { name, start, .. } in parts {
        let context = context.clone();
        actors.spawn_local(async move {
            let ended = AssertUnwindSafe(async { start(&context).await }).catch_unwind().await;
            context.fail(match ended {
                Ok(()) => NodeError::Crashed(format!("{name} stopped")),
                Err(panic) => NodeError::panicked(name, &*panic),
            });
        });
    }
    context.ending().await;
    if context.halt().is_stopping() && context.halt().error().is_none() {
        // History must hear the Executor's last answers. An application with its own database does
        // not execute that commit again, so its results would be lost.
        for _ in 0..LAST_TURNS {
            tokio::task::yield_now().await;
        }
    }
    actors.shutdown().await;
}
