//! Checks that a node can listen where it says, and can reach its peers.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use hammerhead_actors::config::NodeConfig;
use hammerhead_protocol::{Committee, Identity};

use super::findings::{Findings, Subject};
use crate::address::Address;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many peers are tried side by side.
const PEERS_AT_ONCE: usize = 32;

pub(super) fn own_addresses(
    config: &NodeConfig,
    committee: &Committee,
    me: Identity,
    is_running: bool,
    findings: &mut Findings,
) {
    let listeners: Vec<Address> = config.listen.iter().flat_map(|text| text.parse()).collect();
    for listener in &listeners {
        // A running node holds its ports, which shows that it could bind them.
        match if is_running { Ok(()) } else { listener.try_listening() } {
            Ok(()) => findings.pass(Subject::Addresses, format!("it can listen on {listener}")),
            Err(cause) => findings.fail(
                Subject::Addresses,
                format!(
                    "it cannot listen on {listener}: {cause:#}; free the port, or change `listen`"
                ),
            ),
        }
    }
    let member = committee.validator(&me).and_then(|id| committee.member(id));
    for text in member.iter().flat_map(|member| &member.addresses) {
        let fault = match Address::dialable(text) {
            Err(cause) => format!("{cause:#}"),
            Ok(public)
                if listeners
                    .iter()
                    .any(|own| (own.port, own.is_tcp) == (public.port, public.is_tcp)) =>
            {
                continue;
            }
            Ok(_) => "`listen` has no such port; add it, unless a proxy forwards it".to_owned(),
        };
        findings
            .warn(Subject::Addresses, format!("the committee lists this node at {text}: {fault}"));
    }
    let Some(http) = config.http else { return };
    if let Err(error) = config.api.check_files() {
        findings.fail(Subject::Files, error.to_string());
    }
    let is_guarded = config.api.tls.is_some() && !config.api.tokens.is_empty();
    let bound = if is_running { Ok(()) } else { TcpListener::bind(http).map(drop) };
    if listeners.iter().any(|listener| listener.collides_with(http)) {
        findings
            .fail(Subject::Addresses, format!("`http` and `listen` both take {http}; change one"));
    } else if let Err(cause) = bound {
        let fault =
            format!("it cannot serve HTTP on {http}: {cause}; free the port, or change `http`");
        findings.fail(Subject::Addresses, fault);
    } else if http.ip().is_loopback() || is_guarded {
        findings.pass(Subject::Addresses, format!("it can serve HTTP on {http}"));
    } else {
        let risk = format!("{http} lacks TLS or tokens; set them in `[api]`, or guard that port");
        findings.warn(Subject::Addresses, risk);
    }
}

/// Tries the nodes that the config names, and the members of the committee file if this is one.
pub(super) fn peers(
    config: &NodeConfig,
    committee: &Committee,
    me: Identity,
    findings: &mut Findings,
) {
    let mut named = config.upstreams();
    let dials_members = match committee.validator(&me) {
        Some(_) => !config.only_peers,
        None => config.peers.is_empty() && (config.join || named.is_empty()),
    };
    // A peer without addresses is meant to dial in, so there is nothing to try.
    named.extend(
        config.peers.iter().filter(|peer| !peer.addresses.is_empty()).cloned().map(Into::into),
    );
    let is_named = |peer: Identity| {
        named.iter().any(|each| each.identity == peer)
            || config.peers.iter().any(|each| each.identity == peer)
    };
    let members = (committee.members().iter().enumerate())
        .filter(|(_, member)| dials_members && member.identity != me && !is_named(member.identity))
        .map(|(number, member)| (format!("validator {number}"), &member.addresses));
    let upstreams = named.iter().map(|each| (format!("node {}", each.identity), &each.addresses));
    let peers: Vec<_> = members.chain(upstreams).collect();
    for group in peers.chunks(PEERS_AT_ONCE) {
        std::thread::scope(|scope| {
            let probes: Vec<_> =
                group.iter().map(|(_, addresses)| scope.spawn(|| reach(addresses))).collect();
            for ((name, _), probe) in group.iter().zip(probes) {
                match probe.join().expect("a probe does not panic") {
                    Ok(how) => findings.pass(Subject::Peers, format!("{name} {how}")),
                    Err(cause) => {
                        findings.warn(Subject::Peers, format!("{name} is out of reach: {cause}"))
                    }
                }
            }
        });
    }
}

/// How the first usable one of `addresses` answered, or else what is wrong with each.
fn reach(addresses: &[String]) -> Result<String, String> {
    let (mut faults, mut untried) = (Vec::new(), None);
    for text in addresses {
        match probe(text) {
            Ok(true) => return Ok(format!("takes connections at {text}")),
            Ok(false) => untried = Some(text),
            Err(cause) => faults.push(format!("{text}: {cause:#}")),
        }
    }
    match untried {
        _ if !faults.is_empty() => Err(faults.join("; ")),
        Some(text) => Ok(format!("is at {text}, which resolves; QUIC is not tried")),
        None => Err("it has no address, so it has to dial this node".into()),
    }
}

/// Whether a connection was made. Only TCP can be tried without the node's keys.
fn probe(text: &str) -> anyhow::Result<bool> {
    let address = Address::dialable(text)?;
    let sockets = address.resolve()?;
    let mut outcome = Ok(false);
    for socket in sockets.iter().filter(|_| address.is_tcp) {
        outcome = TcpStream::connect_timeout(socket, CONNECT_TIMEOUT).map(|_| true);
        if outcome.is_ok() {
            break;
        }
    }
    Ok(outcome?)
}
