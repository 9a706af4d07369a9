//! Addresses, ports, and opening and closing.

use std::collections::BTreeSet;
use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;

use hammerhead_net::{
    Contact, Guests, Libp2pTransport, Link, NetworkKey, Topology, Transport, check_address, peer_id,
};

use crate::support::{
    Medium, Node, PATIENCE, Recorder, config, contact, expect_traffic, free_port, quic, tcp,
};

pub(crate) fn open_error(listen: &[&str]) -> String {
    let opened = Libp2pTransport::new(config(9, listen)).open(Arc::new(Recorder::default()));
    opened.expect_err("the address is unusable").0
}

/// The first test vector of RFC 8032.
#[test]
fn a_key_shows_its_public_half_only() {
    let mut seed = [0; 32];
    let secret = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
    hex::decode_to_slice(secret, &mut seed).unwrap();
    let key = NetworkKey::from_seed(&seed);
    let public = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
    assert_eq!(key.identity().to_string(), public);
    assert_eq!(format!("{key:?}"), "NetworkKey { identity: d75a9801 }");
    let known_as = peer_id(&key.identity()).unwrap();
    assert_eq!(known_as, "12D3KooWQK1wnefoLrcVHbbnf5tLzbopUd3K3bFAoJpA7YJgL5pV");
}

#[test]
fn addresses_are_checked() {
    for host in ["/ip4/192.0.2.1", "/ip6/::1", "/dns/a.example", "/dns4/a", "/dns6/a"] {
        for port in ["/tcp/7000", "/udp/7000/quic-v1"] {
            assert_eq!(check_address(&format!("{host}{port}")), Ok(()));
        }
    }
    let bad = ["", "a:7000", "/ip4/192.0.2.1", "/dns/a/udp/1", "/dns/a/tcp/70000", "/dns//tcp/1"];
    for address in bad.into_iter().chain(["/dns/a/tcp/1/ws", "/dns/a/udp/1/quic", "/tcp/1"]) {
        let error = check_address(address).unwrap_err().0;
        assert!(error.contains(&format!("{address:?}")) && error.contains("/tcp/7000"), "{error}");
    }
}

#[test]
fn a_port_in_use_is_an_error_until_it_is_closed() {
    for address in [tcp(free_port()), quic(free_port())] {
        let first = Node::open(config(0, &[&address]));
        let error = open_error(&[&address]);
        assert!(error.contains(&address) && error.contains("in use"), "{error}");
        first.close();
        assert!(open_error(&[&address, &address]).contains("twice"));
        drop(Node::open(config(0, &[&address])));
        Node::open(config(0, &[&address]));
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    assert!(open_error(&[&tcp(listener.local_addr().unwrap().port())]).contains("in use"));
}

#[test]
fn names_resolve_and_dead_addresses_are_passed_over() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let silent = quic(silent.local_addr().unwrap().port());
    let port = free_port();
    let listener = Node::open(config(0, &[&format!("/dns4/localhost/tcp/{port}")]));
    let dialler = Node::open(config(1, &[]));
    listener.join(&[&dialler], Guests::default());
    let named = format!("/dns/localhost/tcp/{port}");
    dialler.join_at(vec![contact(0, &[&silent, &named])], Guests::default());
    listener.expect_up(&dialler);
    dialler.expect_up(&listener);
    expect_traffic(&listener, &dialler);
}

#[test]
fn an_address_may_end_in_the_peer_id_of_its_node_and_of_no_other() {
    let [listener, dialler] = [0, 1].map(|seed| Medium::Tcp.node(seed));
    let address =
        format!("{}/p2p/{}", listener.contact.addresses[0], peer_id(&listener.identity()).unwrap());
    listener.join(&[], Guests::any(1));
    dialler.join_at(vec![Contact::at(&address).unwrap()], Guests::default());
    dialler.expect_up(&listener);
    assert!(contact(2, &[&address]).check().unwrap_err().0.contains("but is given for node"));
}

#[test]
fn an_advertised_address_on_this_machine_is_dialled_only_for_a_node_that_is_listed_here() {
    let port = free_port();
    let (mover, dialler) = (Node::open(config(0, &[&tcp(port)])), Node::open(config(1, &[])));
    mover.join(&[&dialler], Guests::default());
    let (new, old) = (format!("/dns4/localhost/tcp/{port}"), tcp(free_port()));
    let dial = |addresses: &[&str]| {
        let mut topology = Topology::default();
        topology.validators = vec![contact(0, addresses)];
        topology.advertised = vec![contact(0, &[&new])];
        dialler.transport.connect(topology).unwrap();
    };
    dial(&[&new]);
    let cause = dialler.failed_dial(&mover);
    assert!(cause.contains("advertised but not public"), "{cause}");
    mover.expect_links(&dialler, &[]);
    dial(&[&new, &old]);
    dialler.expect_up(&mover);
}

#[test]
fn dead_quic_peers_are_all_dialled_from_one_socket() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    let address = quic(silent.local_addr().unwrap().port());
    let node = Node::open(config(0, &[]));
    node.join_at((1..9).map(|seed| contact(seed, &[&address])).collect(), Guests::default());
    let senders = (0..16).map(|_| silent.recv_from(&mut [0; 2048]).unwrap().1);
    assert_eq!(BTreeSet::from_iter(senders).len(), 1);
}

#[test]
fn misuse_is_an_error() {
    let unopened = Libp2pTransport::new(config(0, &[]));
    assert!(unopened.connect(Topology::default()).unwrap_err().0.contains("not open"));

    let node = Node::open(config(0, &[]));
    assert!(node.transport.open(Arc::new(Recorder::default())).is_err());
    for (contact, cause) in [(contact(1, &["a:1"]), "\"a:1\""), (contact(0, &[]), "own contact")] {
        let mut topology = Topology::default();
        topology.validators.push(contact);
        assert!(node.transport.connect(topology).unwrap_err().0.contains(cause));
    }
    node.close();
    assert!(node.transport.connect(Topology::default()).unwrap_err().0.contains("not open"));
}

#[tokio::test]
async fn it_opens_and_drops_inside_a_runtime() {
    let [node, Node { transport, contact, .. }] = Medium::Quic.committee();
    drop(transport);
    assert_eq!(node.links(contact.identity, |links| links.len() > 1), [Link::Up, Link::Down]);
    node.transport.close().await;
}
