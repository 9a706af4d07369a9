//! A committee of `hammerhead run` processes on loopback.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use hammerhead_actors::Bytes;
use hammerhead_actors::config::NodeConfig;
use hammerhead_net::NodeClient;
use hammerhead_protocol::{Nonce, Transaction};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use reqwest::{Method, RequestBuilder};
use serde_json::Value;

use crate::support::Scratch;

/// Far longer than anything takes, even on a loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The files that `genesis` wrote to `net`, and the nodes that run from them. Dropping it kills
/// those.
pub(crate) struct Network {
    pub(crate) scratch: Scratch,
    configs: Vec<PathBuf>,
    running: BTreeMap<usize, Child>,
    http: reqwest::Client,
}

impl Network {
    pub(crate) fn empty() -> Self {
        // A kept connection could be one that its node has since closed.
        let http = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0);
        let http = http.timeout(PATIENCE).build().unwrap();
        Self { scratch: Scratch::new(), configs: Vec::new(), running: BTreeMap::new(), http }
    }

    /// Runs `genesis` with `flags`, and starts nothing.
    pub(crate) fn new(flags: &str) -> Self {
        let mut network = Self::empty();
        let made = network.scratch.run(&format!("genesis --dir net --json {flags}")).json();
        for node in made.as_array().unwrap() {
            network.add(network.scratch.path(node["config"].as_str().unwrap()));
        }
        network
    }

    /// Runs `genesis` with `flags`, starts every validator, and waits until all are healthy.
    pub(crate) async fn started(flags: &str) -> Self {
        Self::new(flags).all_started().await
    }

    /// Like [`new`](Self::new), with quick rounds while idle, so that health is soon known.
    pub(crate) fn brisk(flags: &str) -> Self {
        let network = Self::new(&format!("{flags} --leader-timeout 500ms"));
        for node in 0..network.configs.len() {
            network.configure(node, |config| config.tuning.idle_round_delay /= 10);
        }
        network
    }

    pub(crate) async fn all_started(mut self) -> Self {
        let all: Vec<usize> = (0..self.configs.len()).collect();
        self.start(&all).await;
        self.await_health(&all).await;
        self
    }

    /// Takes in a node whose files were made apart, and gives its number.
    pub(crate) fn add(&mut self, config: PathBuf) -> usize {
        self.configs.push(config);
        self.configs.len() - 1
    }

    pub(crate) fn config_path(&self, node: usize) -> &Path {
        &self.configs[node]
    }

    pub(crate) fn config(&self, node: usize) -> NodeConfig {
        NodeConfig::load(&self.configs[node]).unwrap()
    }

    pub(crate) fn configure(&self, node: usize, change: impl FnOnce(&mut NodeConfig)) {
        let mut config = self.config(node);
        change(&mut config);
        fs::write(&self.configs[node], config.to_toml().unwrap()).unwrap();
    }

    /// Starts a node with a fresh log, and does not wait for it.
    pub(crate) fn spawn(&mut self, node: usize) {
        self.spawn_under(&[], node);
    }

    /// The same through a `launcher` that prepares its process.
    pub(crate) fn spawn_under(&mut self, launcher: &[&str], node: usize) {
        let log = File::create(self.log_path(node)).unwrap();
        let mut run = self.scratch.command_under(launcher, "run --config");
        let child = run.arg(&self.configs[node]).stdin(Stdio::null()).stderr(log).spawn().unwrap();
        assert!(self.running.insert(node, child).is_none(), "node {node} already runs");
    }

    /// Starts `nodes`, and waits until they answer.
    pub(crate) async fn start(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|node| self.spawn(*node));
        for node in nodes {
            let client = self.client(*node);
            eventually("an answer", async || client.status().await.ok()).await;
        }
    }

    pub(crate) async fn await_health(&self, nodes: &[usize]) {
        for client in nodes.iter().map(|node| self.client(*node)) {
            eventually("health", async || client.status().await.unwrap().healthy.then_some(()))
                .await;
        }
    }

    pub(crate) fn pid(&self, node: usize) -> Pid {
        Pid::from_raw(self.running[&node].id().try_into().unwrap())
    }

    pub(crate) fn signal(&self, node: usize, signal: Signal) {
        kill(self.pid(node), signal).unwrap();
    }

    pub(crate) fn has_ended(&mut self, node: usize) -> bool {
        self.running.get_mut(&node).unwrap().try_wait().unwrap().is_some()
    }

    /// Waits until a node has ended, and gives its exit status.
    pub(crate) async fn ended(&mut self, node: usize) -> Option<i32> {
        let child = self.running.get_mut(&node).unwrap();
        let status = eventually("the end of a node", async || child.try_wait().unwrap()).await;
        self.running.remove(&node);
        status.code()
    }

    pub(crate) async fn stop(&mut self, node: usize, signal: Signal) -> Option<i32> {
        self.signal(node, signal);
        self.ended(node).await
    }

    fn log_path(&self, node: usize) -> PathBuf {
        self.scratch.path(format!("{node}.log"))
    }

    pub(crate) fn log(&self, node: usize) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path(node)).unwrap_or_default()).into_owned()
    }

    pub(crate) async fn await_log(&self, node: usize, words: &str) {
        eventually(words, async || self.log(node).contains(words).then_some(())).await;
    }

    pub(crate) fn url(&self, node: usize) -> String {
        format!("http://{}", self.config(node).http.unwrap())
    }

    pub(crate) fn client(&self, node: usize) -> NodeClient {
        NodeClient::new(self.url(node)).unwrap().timeout(PATIENCE)
    }

    pub(crate) fn request(&self, node: usize, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{route}", self.url(node)))
    }

    pub(crate) fn get(&self, node: usize, route: &str) -> RequestBuilder {
        self.request(node, Method::GET, route)
    }

    pub(crate) fn post(&self, node: usize, route: &str, body: impl Into<Bytes>) -> RequestBuilder {
        self.request(node, Method::POST, route).body(body.into())
    }

    /// The value of a node's `counter`.
    pub(crate) async fn count(&self, node: usize) -> u64 {
        let value = self.client(node).query("value").await.unwrap().unwrap();
        str::from_utf8(&value).unwrap().parse().unwrap()
    }

    /// Waits until a node's `counter` has reached `expected`, and asserts that it is no higher.
    pub(crate) async fn await_count(&self, node: usize, expected: u64) {
        let reached = async || Some(self.count(node).await).filter(|count| *count >= expected);
        assert_eq!(eventually("the count", reached).await, expected, "on node {node}");
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for child in self.running.values_mut() {
            child.kill().and_then(|()| child.wait()).ok();
        }
        if std::thread::panicking() {
            (0..self.configs.len()).for_each(|node| eprintln!("node {node}:\n{}", self.log(node)));
        }
    }
}

/// Asks `probe` until it gives something.
pub(crate) async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// The JSON of an answer that must have `status`.
pub(crate) async fn answer(request: RequestBuilder, status: u16) -> Value {
    let response = request.send().await.unwrap();
    let (url, found) = (response.url().clone(), response.status());
    let body = response.text().await.unwrap();
    assert_eq!(found, status, "{url}: {body}");
    serde_json::from_str(&body).unwrap()
}

/// Asserts an error with `status` and `cause`.
pub(crate) async fn assert_refused(request: RequestBuilder, status: u16, cause: &str) {
    let body = answer(request, status).await;
    assert!(body["error"].as_str().unwrap().contains(cause), "expected {cause:?}, got {body}");
}

/// The same number and payload give the same transaction.
pub(crate) fn transaction(number: u128, payload: impl Into<Bytes>) -> Transaction {
    Transaction::new(Nonce(number.to_le_bytes()), payload)
}

pub(crate) fn batch(transactions: impl IntoIterator<Item = Transaction>) -> Bytes {
    let mut body = Vec::new();
    transactions.into_iter().for_each(|transaction| transaction.encode_into(&mut body));
    body.into()
}
