//! What a command that runs for long needs from the operating system.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::geteuid;
use slog::{Logger, info};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

/// Enough for a hundred nodes in one process.
const WANTED_OPEN_FILES: u64 = 1 << 20;

/// What a node needs for its store and for connections that have not yet said who they are, with a
/// little room for clients.
const BASE_OPEN_FILES: u64 = 512;
/// A peer can have a connection in each direction, and more while they are being replaced.
const OPEN_FILES_PER_PEER: u64 = 4;

/// Allows as many open files as the system does. The usual 1,024 are too few for a node's clients.
pub(crate) fn raise_open_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // With the old limit a node still runs, and says so if it reaches it.
        setrlimit(Resource::RLIMIT_NOFILE, hard.min(WANTED_OPEN_FILES).max(soft), hard).ok();
    }
}

/// How many files this process may open, or a warning if that is too few for a node with `peers`.
pub(crate) fn check_open_file_limit(peers: usize) -> Result<u64, String> {
    let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE)
        .map_err(|error| format!("the limit on open files is unknown: {error}"))?;
    let needed = BASE_OPEN_FILES + OPEN_FILES_PER_PEER * peers as u64;
    if limit >= needed {
        return Ok(limit);
    }
    Err(format!(
        "this process may open only {limit} files, and a node needs {needed}; raise the hard limit \
         with `ulimit -Hn`, or with `LimitNOFILE` in its unit"
    ))
}

/// Fails if this is root and `folder` is not root's. Its node could not use the files made there.
pub(crate) fn check_ownership(folder: &Path) -> anyhow::Result<()> {
    if let Ok(owner) = folder.metadata().map(|folder| folder.uid())
        && geteuid().is_root()
        && owner != 0
    {
        let folder = folder.display();
        anyhow::bail!("{folder} belongs to another user; run this with `sudo -u '#{owner}'`");
    }
    Ok(())
}

/// Keeps the signals that mean nothing to a node from killing it, as they would by default.
pub(crate) fn survive_stray_signals(logger: &Logger) -> io::Result<()> {
    // With SIGXFSZ caught, the write that exceeds the limit fails, and the node says which it was.
    for stray in [Signal::SIGHUP, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGXFSZ] {
        let (mut arrivals, logger) = (signal(SignalKind::from_raw(stray as i32))?, logger.clone());
        tokio::spawn(async move {
            while arrivals.recv().await.is_some() {
                info!(logger, "ignored {stray}; a node reads its files only when it starts");
            }
        });
    }
    Ok(())
}

/// A runtime on the calling thread.
pub(crate) fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Resolves at the first SIGTERM or Ctrl-C after this call.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// The allocator asks for huge pages, which add half to a validator's memory and do not speed it up.
pub(crate) fn decline_huge_pages() {
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_thp_disable(true).ok();
}
