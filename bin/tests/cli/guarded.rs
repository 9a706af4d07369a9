//! TLS and tokens, in a node and in a proxy before it.

use std::fs;
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use futures::StreamExt;
use hammerhead_actors::config::Permission::{Administer, Read, Submit};
use hammerhead_actors::config::{Tls, TokenFile, free_addresses};
use hammerhead_actors::logging::LogLevel;
use hammerhead_net::{ClientBuilder, ClientError};
use hammerhead_protocol::CommitIndex;
use reqwest::Method;
use tokio::time::timeout;

use crate::network::{Network, PATIENCE, batch, eventually, transaction};
use crate::support::{Ran, Scratch};

const SECRET: &str = "a-secret-of-enough-length";

/// Writes `NAME.crt` and `NAME.key` for 127.0.0.1, and gives a builder that trusts them.
fn certify(scratch: &Scratch, name: &str) -> ClientBuilder {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(scratch.path(format!("{name}.crt")), made.cert.pem()).unwrap();
    fs::write(scratch.path(format!("{name}.key")), made.key_pair.serialize_pem()).unwrap();
    ClientBuilder::default().trust(&made.cert.pem()).unwrap()
}

/// One validator that knows the tokens `read`, `submit`, `administer` and `both`.
fn with_tokens() -> Network {
    let network = Network::new("--validators 1");
    let tokens = [
        ("read", &[Read][..]),
        ("submit", &[Submit]),
        ("administer", &[Administer]),
        ("both", &[Read, Submit]),
    ];
    for (name, may) in tokens {
        let file = network.scratch.path(format!("{name}.token"));
        fs::write(&file, format!("{SECRET}-{name}\r\n")).unwrap();
        network.configure(0, |config| {
            config.api.tokens.push(TokenFile::new(name, file, may.to_vec()))
        });
    }
    network
}

fn list_api(network: &Network, url: &str) {
    let file = network.scratch.path("net/committee.toml");
    let committee = fs::read_to_string(file).unwrap().replace(&network.url(0), url);
    fs::write(network.scratch.path("clients.toml"), committee).unwrap();
}

#[tokio::test]
async fn each_route_needs_its_own_permission() {
    let mut network = with_tokens();
    network.configure(0, |config| config.log.level = LogLevel::Debug);
    network.spawn(0);
    network.await_log(0, "serving clients").await;
    let id = "0".repeat(64);
    for (method, route, allowed) in [
        (Method::GET, "/healthz", "none read submit administer wrong"),
        (Method::GET, "/", "none read submit administer wrong"),
        (Method::GET, "/openapi.json", "none read submit administer wrong"),
        (Method::GET, "/metrics", "read"),
        (Method::HEAD, "/v1/status", "read"),
        (Method::GET, "/v1/%73tatus", "read"),
        (Method::GET, "/v1/schedule", "read submit"),
        (Method::GET, "/v1/commits", "read"),
        (Method::GET, "/v1/commits/stream", "read"),
        (Method::GET, "/v1/dag", "read"),
        (Method::GET, "/v1/query/value", "read"),
        (Method::GET, &format!("/v1/transactions/{id}"), "read"),
        (Method::GET, &format!("/v1/transactions/{id}/receipt"), "read"),
        (Method::GET, "/page/state", "read"),
        (Method::GET, "/page/dag", "read"),
        (Method::POST, "/v1/transactions", "submit"),
        (Method::POST, "/v1/batches", "submit"),
        (Method::POST, "/v1/reconfigure", "administer"),
    ] {
        for (name, denial) in
            [("none", 401), ("wrong", 401), ("read", 403), ("submit", 403), ("administer", 403)]
        {
            let request = network.request(0, method.clone(), route);
            let request = if name == "none" {
                request
            } else {
                request.bearer_auth(format!("{SECRET}-{name}"))
            };
            let response = request.send().await.unwrap();
            let status = response.status().as_u16();
            let denied = [401, 403].contains(&status).then_some(status);
            assert_eq!(denied, (!allowed.contains(name)).then_some(denial), "{name} at {route}");
            assert_eq!(response.headers().contains_key("www-authenticate"), status == 401);
        }
    }
    assert!(!network.log(0).contains(SECRET));
}

#[tokio::test]
async fn each_token_has_a_share_of_its_own() {
    let mut network = with_tokens();
    network.configure(0, |config| config.api.anonymous = Some(vec![Read]));
    network.start(&[0]).await;
    let holder = |name| {
        let builder = ClientBuilder::default().token(format!("{SECRET}-{name}").parse().unwrap());
        let client = builder.node(network.url(0)).unwrap().timeout(PATIENCE);
        assert!(!format!("{builder:?} {client:?}").contains(SECRET));
        client
    };
    let (greedy, mut streams) = (holder("read"), Vec::new());
    while let Ok(stream) = greedy.subscribe(CommitIndex(u64::MAX)).await {
        streams.push(stream);
    }
    assert_eq!(streams.len(), 64);
    assert!(holder("both").subscribe(CommitIndex(1)).await.is_ok());
    let anonymous = network.client(0).enqueue(&transaction(1, "x")).await;
    assert!(matches!(anonymous, Err(ClientError::Rejected { status: 401, .. })), "{anonymous:?}");
}

#[tokio::test]
async fn every_command_speaks_https_and_takes_a_token() {
    let mut network = with_tokens();
    certify(&network.scratch, "api");
    certify(&network.scratch, "stranger");
    let tls = Tls::new(network.scratch.path("api.crt"), network.scratch.path("api.key"));
    network.configure(0, |config| config.api.tls = Some(tls));
    network.spawn(0);
    network.await_log(0, "https://").await;
    list_api(&network, &network.url(0).replace("http:", "https:"));
    let scratch = &network.scratch;
    let run = |command: &str, token: &str| {
        let ran = scratch.run(&format!("{command} --ca-file api.crt --token-file {token}.token"));
        assert!(!format!("{ran:?}").contains(SECRET), "{ran:?}");
        ran
    };

    let submit = "submit --committee clients.toml --timeout 90s --json x";
    assert_eq!(run(submit, "submit").json()["result"], "1");
    run(submit, "read").assert_bad_input("the token `read` may not submit");
    let reconfigure =
        "reconfigure --config net/validator-0/node.toml --committee net/committee.toml";
    assert!(run(reconfigure, "administer").text().contains("endorses no change"));
    run(reconfigure, "both").assert_bad_input("may not administer");
    let load = "load --committee clients.toml --rate 20 --duration 1s --json";
    assert_eq!(run(load, "both").json()["committed"], 20);
    assert!(run(load, "submit").stderr.contains("may not read"));

    let status = "status --committee clients.toml --timeout 90s --ca-file";
    let mut from_variable = scratch.command(&format!("{status} api.crt"));
    Ran::of(from_variable.env("HAMMERHEAD_TOKEN", format!("{SECRET}-read"))).text();
    let distrusting = scratch.run(&format!("{status} stranger.crt --token-file read.token"));
    assert!(distrusting.stdout.contains("invalid peer certificate"), "{distrusting:?}");
    assert!(network.client(0).status().await.is_err(), "it answers plain HTTP as well");
}

#[test]
fn a_node_whose_guard_is_unusable_does_not_start() {
    let network = with_tokens();
    let scratch = &network.scratch;
    let refused = |cause| {
        let ran = scratch.run("run --config net/validator-0/node.toml");
        ran.assert_bad_input(cause);
        assert!(!ran.stderr.contains(SECRET), "{ran:?}");
    };
    for (token, cause) in [
        ("short".to_owned(), "at least 16 characters"),
        (format!("token = {SECRET}"), "one word"),
        (format!("{SECRET}-read"), "`read` and `both` have the same token"),
    ] {
        fs::write(scratch.path("both.token"), token).unwrap();
        refused(cause);
    }
    fs::write(scratch.path("both.token"), SECRET).unwrap();
    certify(scratch, "api");
    certify(scratch, "other");
    for (certificate, key, cause) in [
        ("api.key", "api.key", "no certificate"),
        ("api.crt", "both.token", "no unencrypted private key"),
        ("api.crt", "other.key", "does not go with"),
        ("api.crt", "missing.key", "no such file"),
    ] {
        let tls = Tls::new(scratch.path(certificate), scratch.path(key));
        network.configure(0, |config| config.api.tls = Some(tls));
        refused(cause);
    }
}

/// nginx with its defaults, adding TLS 1.2 in front of a node. Dropping it ends it.
struct Nginx(Child);

impl Nginx {
    fn start(network: &Network, address: SocketAddr) -> Self {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{
                 access_log off; {temporary}
                 server {{
                     listen {address} ssl; ssl_protocols TLSv1.2;
                     ssl_certificate proxy.crt; ssl_certificate_key proxy.key;
                     location / {{ proxy_pass {}; }}
                 }}
             }}",
            network.url(0)
        );
        fs::write(network.scratch.path("nginx.conf"), config).unwrap();
        let mut nginx = Command::new("nginx");
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(network.scratch.path(""));
        Self(nginx.stdin(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[tokio::test]
#[ignore = "needs `make test-proxy`"]
async fn behind_nginx_with_tls_lines_arrive_as_they_are_written() {
    let mut network = Network::new("--validators 2");
    network.start(&[0]).await;
    let port = free_addresses(1).unwrap()[0][0].split('/').nth(4).unwrap().parse().unwrap();
    let (builder, address) = (certify(&network.scratch, "proxy"), ([127, 0, 0, 1], port).into());
    let _nginx = Nginx::start(&network, address);
    let client = builder.node(format!("https://{address}")).unwrap().timeout(PATIENCE);
    eventually("nginx", async || client.status().await.ok()).await;

    // Without a quorum nothing follows the first line that could push it through a buffer.
    let sent = transaction(1, "through");
    let ticket = client.submit_batch(batch([sent.clone()])).await.unwrap();
    network.start(&[1]).await;
    let commit = ticket.executed().await.unwrap().commit;
    network.stop(1, nix::sys::signal::Signal::SIGKILL).await;
    let mut stream = client.subscribe(commit).await.unwrap();
    let first = timeout(PATIENCE, stream.next()).await.unwrap().unwrap().unwrap();
    assert_eq!(first.transactions[0].id, sent.id());

    network.start(&[1]).await;
    list_api(&network, client.url());
    let flags = "--committee clients.toml --ca-file proxy.crt --timeout 90s";
    assert!(network.scratch.run(&format!("status {flags}")).text().contains(client.url()));
    network.scratch.run(&format!("submit {flags} x")).text();
}
