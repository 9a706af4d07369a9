//! A validator whose signing key lives in another process, which refuses to sign twice.
//!
//! This one program is both sides. `hold` is the key's process; every other command is the node's.
//!
//! ```sh
//! mkdir ann
//! remote_signer hold vault ann/signer.sock &   # prints `--public-key … --proof …`
//! remote_signer keygen --dir ann --address /dns/ann.example.org/tcp/7000 --public-key … --proof …
//! remote_signer genesis --members ann/member.toml --dir ann
//! remote_signer run --config ann/node.toml
//! ```
//!
//! Whoever can open the socket can have things signed, so only its folder's permissions guard it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use hammerhead::Cli;
use hammerhead_actors::config::Keys;
use hammerhead_actors::protocol::crypto::{
    PublicKey, SecretKey, SignError, SignRequest, Signature, Signer, Statement,
};
use hammerhead_actors::protocol::{ChainId, CommitIndex, Epoch, VertexId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// How long either side waits for the other.
const PATIENCE: Duration = Duration::from_secs(30);
/// Room for an order that lists the largest committee.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// Each connection carries one of these and its answer, as lines of JSON.
#[derive(Serialize, Deserialize)]
enum Question {
    PublicKey,
    Sign(Box<SignRequest>),
}

fn write_line(mut to: impl Write, value: &impl Serialize) -> io::Result<()> {
    to.write_all(format!("{}\n", serde_json::to_string(value)?).as_bytes())
}

fn read_line<T: DeserializeOwned>(from: &UnixStream) -> io::Result<T> {
    from.set_read_timeout(Some(PATIENCE))?;
    let mut line = String::new();
    BufReader::new(from.take(MAX_LINE_BYTES)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

/// The node's side.
struct RemoteKey {
    socket: PathBuf,
    public_key: PublicKey,
}

fn ask<T: DeserializeOwned>(socket: &Path, question: &Question) -> Result<T, SignError> {
    let exchange = || -> io::Result<Result<T, String>> {
        let stream = UnixStream::connect(socket)?;
        write_line(&stream, question)?;
        read_line(&stream)
    };
    let answer = exchange().map_err(|error| format!("{}: {error}", socket.display()));
    answer.flatten().map_err(SignError)
}

impl Signer for RemoteKey {
    fn public_key(&self) -> PublicKey {
        self.public_key
    }

    fn sign_request(&self, request: &SignRequest) -> Result<Signature, SignError> {
        ask(&self.socket, &Question::Sign(Box::new(request.clone())))
    }

    /// A bare hash could be anything, a second vote too.
    fn sign(&self, _: &Statement) -> Result<Signature, SignError> {
        Err(SignError("the key's holder signs only what it can read".into()))
    }
}

/// An occasion on which a validator may sign one thing only.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Slot {
    Vote(ChainId, Epoch, VertexId),
    Checkpoint(ChainId, Epoch, CommitIndex),
}

/// What must be the same in all that is signed for one slot. A checkpoint's snapshot need not be:
/// an epoch's last one is signed again without it if the validators' snapshots differ.
fn promise_in(request: &SignRequest) -> Statement {
    let mut essence = request.clone();
    if let SignRequest::Checkpoint { checkpoint, .. } = &mut essence {
        checkpoint.snapshot = None;
    }
    essence.statement()
}

/// The key's side. It remembers every slot for ever. One that serves for months would forget old
/// epochs and rounds, and refuse whatever is older than what it remembers.
struct Holder {
    key: SecretKey,
    signed: BTreeMap<Slot, Statement>,
    log: File,
}

impl Holder {
    /// Makes the key if `folder` has none yet.
    fn open(folder: &Path) -> anyhow::Result<Self> {
        let (key_path, log_path) = (folder.join("key.toml"), folder.join("signed.log"));
        fs::create_dir_all(folder)?;
        let mut log = File::options().create(true).read(true).append(true).open(&log_path)?;
        log.try_lock().context("another process holds this key")?;
        File::open(folder)?.sync_all()?;
        if !key_path.exists() {
            Keys::generate()?.save(&key_path)?;
        }
        let mut lines = String::new();
        log.read_to_string(&mut lines)?;
        // A line that a crash has cut off was never signed.
        lines.truncate(lines.rfind('\n').map_or(0, |end| end + 1));
        log.set_len(lines.len() as u64)?;
        let signed =
            lines.lines().map(serde_json::from_str::<(Slot, Statement)>).collect::<Result<_, _>>();
        let signed = signed.with_context(|| format!("{} is damaged", log_path.display()))?;
        Ok(Self { key: Keys::load(key_path)?.signer(), signed, log })
    }

    /// The outer error is the disk's, after which the log cannot be relied on. The inner one is a
    /// refusal.
    fn sign(&mut self, request: &SignRequest) -> io::Result<Result<Signature, String>> {
        let promise = promise_in(request);
        let slot = match request {
            SignRequest::Vote { chain, epoch, vertex, .. } => {
                Some(Slot::Vote(*chain, *epoch, *vertex))
            }
            SignRequest::Checkpoint { chain, checkpoint, .. } => {
                Some(Slot::Checkpoint(*chain, checkpoint.epoch, checkpoint.commit))
            }
            // An operator may give any number of orders.
            SignRequest::StagingOrder { .. } => None,
            _ => return Ok(Err("this kind of request is unknown here".into())),
        };
        match slot.map(|slot| (slot, self.signed.get(&slot))) {
            Some((slot, Some(earlier))) if *earlier != promise => {
                return Ok(Err(format!("the key has signed something else for {slot:?}")));
            }
            Some((slot, None)) => {
                write_line(&self.log, &(slot, promise))?;
                self.log.sync_data()?;
                self.signed.insert(slot, promise);
            }
            // The same promise again is harmless, and a node asks for that after a restart.
            _ => {}
        }
        Ok(self.key.sign(&request.statement()).map_err(|error| error.0))
    }
}

fn hold(folder: &Path, socket: &Path) -> anyhow::Result<()> {
    let mut holder = Holder::open(folder)?;
    // An earlier run leaves its socket behind.
    if socket.metadata().is_ok_and(|found| found.file_type().is_socket()) {
        ensure!(UnixStream::connect(socket).is_err(), "{} is in use", socket.display());
        fs::remove_file(socket)?;
    }
    let listener = UnixListener::bind(socket).with_context(|| socket.display().to_string())?;
    let (public_key, proof) = (holder.key.public_key(), holder.key.proof_of_possession());
    println!("--public-key {public_key} --proof {proof}");
    loop {
        let (stream, _) = listener.accept()?;
        let answered = match read_line(&stream) {
            Ok(Question::PublicKey) => write_line(&stream, &Ok::<_, String>(public_key)),
            Ok(Question::Sign(request)) => write_line(&stream, &holder.sign(&request)?),
            Err(error) => Err(error),
        };
        // One client's trouble is no reason to stop serving.
        answered.unwrap_or_else(|error| eprintln!("warning: a request went unanswered: {error}"));
    }
}

pub(crate) fn main() -> ExitCode {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    if let [command, folder, socket] = &arguments[..]
        && command == "hold"
    {
        let Err(error) = hold(folder, socket) else { return ExitCode::SUCCESS };
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    let cli = Cli::new().signer(|config| {
        let socket = config.keys.with_file_name("signer.sock");
        Ok(RemoteKey { public_key: ask(&socket, &Question::PublicKey)?, socket })
    });
    cli.main()
}
