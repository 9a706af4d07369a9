//! The example whose signing key lives in another process.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::{Duration, Instant};

use hammerhead_actors::config::read_committee;
use hammerhead_net::NodeClient;
use hammerhead_net::api::Executed;
use hammerhead_protocol::crypto::SignRequest;
use hammerhead_protocol::{Checkpoint, ChunkDigest, StateDigest};
use serde_json::{Value, json};

use crate::programs::Program::RemoteSigner;
use crate::programs::Running;
use crate::support::Scratch;

const RUN: &str = "run --config ann/node.toml";
const PATIENCE: Duration = Duration::from_secs(90);

/// Starts the key's process, and returns it with the flags that it prints once it serves.
fn hold(scratch: &Scratch) -> (Running, String) {
    let mut command = RemoteSigner.command(scratch, "hold vault ann/signer.sock");
    let mut holder = Running(command.stdout(Stdio::piped()).spawn().unwrap());
    let flags = BufReader::new(holder.0.stdout.take().unwrap()).lines().next();
    (holder, flags.unwrap().unwrap())
}

fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

fn free_ports() -> [u16; 2] {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port())
}

/// Asks the key's process for variants of the checkpoint that covers `executed`.
fn assert_only_a_checkpoints_snapshot_may_differ(scratch: &Scratch, http: u16, executed: Value) {
    let Executed { id, commit, .. } = serde_json::from_value(executed).unwrap();
    let client = NodeClient::new(format!("127.0.0.1:{http}")).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let receipt = eventually("a receipt", || runtime.block_on(client.receipt(id, commit)).unwrap());
    let committee = read_committee(scratch.path("ann/committee.toml")).unwrap();
    let is_signed = |change: fn(&mut Checkpoint)| {
        let mut checkpoint = receipt.certified.checkpoint.clone();
        change(&mut checkpoint);
        let mut socket = UnixStream::connect(scratch.path("ann/signer.sock")).unwrap();
        writeln!(socket, "{}", json!({"Sign": SignRequest::checkpoint(&committee, checkpoint)}))
            .unwrap();
        serde_json::from_reader::<_, Value>(socket).unwrap().get("Ok").is_some()
    };
    assert!(is_signed(|checkpoint| checkpoint.snapshot = Some(ChunkDigest([1; 32]))));
    assert!(!is_signed(|checkpoint| checkpoint.state = Some(StateDigest([1; 32]))));
}

pub(crate) fn a_key_in_another_process_validates_reconfigures_and_never_signs_twice() {
    let scratch = Scratch::new();
    let run = |arguments: &str| RemoteSigner.run(&scratch, arguments);
    fs::create_dir(scratch.path("ann")).unwrap();
    let (holder, key) = hold(&scratch);
    let [peers, http] = free_ports();
    let places = format!("--address /ip4/127.0.0.1/tcp/{peers} --http 127.0.0.1:{http}");
    run(&format!("keygen --dir ann {places} {key}")).text();
    assert!(!fs::read_to_string(scratch.path("ann/keys.toml")).unwrap().contains("signing_seed"));
    run("genesis --members ann/member.toml --dir ann").text();
    scratch.run(RUN).assert_bad_input("a validator needs a signer");

    let start = || Running(RemoteSigner.command(&scratch, RUN).spawn().unwrap());
    let submit = || run(&format!("submit --url 127.0.0.1:{http} --timeout 90s --json x")).json();
    let node = start();
    assert_eq!(submit()["result"], "1");
    drop(node);
    let findings = run("check --config ann/node.toml");
    assert!(findings.stdout.contains("the keys and the committee agree"), "{findings:?}");
    let node = start();
    let executed = submit();
    assert_eq!(executed["result"], "2");
    assert_only_a_checkpoints_snapshot_may_differ(&scratch, http, executed);

    let first = fs::read_to_string(scratch.path("ann/committee.toml")).unwrap();
    fs::write(scratch.path("next.toml"), first.replace("stake = 1", "stake = 2")).unwrap();
    let reconfigure = "reconfigure --config ann/node.toml --committee next.toml";
    scratch.run(reconfigure).assert_bad_input("no `signing_seed`");
    run(reconfigure).text();
    // An epoch ends with a signed checkpoint, so by then the key has signed every kind of thing.
    let status = || run(&format!("status --url 127.0.0.1:{http} --timeout 90s --json")).json();
    eventually("the next epoch", || (status()["epoch"] == 1).then_some(()));
    assert_eq!(submit()["result"], "3");

    drop((node, holder));
    let unreachable = run(RUN);
    assert!(unreachable.status == Some(1) && unreachable.stderr.contains("signer.sock"));

    // A lone validator that has lost its disk has nobody to remind it of what it signed.
    fs::remove_dir_all(scratch.path("ann/data")).unwrap();
    let (_holder, same_key) = hold(&scratch);
    assert_eq!(same_key, key);
    let log = fs::File::create(scratch.path("log")).unwrap();
    let mut forgetful = Running(RemoteSigner.command(&scratch, RUN).stderr(log).spawn().unwrap());
    let ended = eventually("the node's end", || forgetful.0.try_wait().unwrap());
    let log = fs::read_to_string(scratch.path("log")).unwrap();
    assert!(!ended.success() && log.contains("has signed something else"), "{log}");
}
