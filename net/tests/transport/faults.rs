//! Peers that are refused, restart, freeze or crowd in.

use std::io::{self, Read};
use std::net::TcpStream;
use std::pin::Pin;

use bytes::Bytes;
use futures::AsyncWriteExt;
use futures::future::poll_fn;
use hammerhead_net::{Guests, Lane, Link, WIRE_VERSION};
use hammerhead_protocol::ChainId;
use libp2p::core::muxing::StreamMuxer;
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::identity::Keypair;

use crate::relay::Relay;
use crate::support::{
    CHAIN, MAX_FRAME_BYTES, Medium, Node, PATIENCE, config, contact, expect_traffic, free_port,
    numbered, quic, tcp,
};

#[test]
fn both_sides_hear_that_their_chains_differ() {
    for address in [tcp, quic] {
        let ours = Node::open(config(0, &[&address(free_port())]));
        let mut foreign = config(1, &[]);
        foreign.chain = ChainId([8; 32]);
        let theirs = Node::open(foreign);
        ours.join(&[&theirs], Guests::default());
        theirs.join(&[&ours], Guests::default());
        for (node, peer) in [(&ours, &theirs), (&theirs, &ours)] {
            node.expect_refusal(peer.identity(), "keys, stakes or parameters");
            assert!(!node.links(peer.identity(), |_| true).contains(&Link::Up));
        }
    }
}

#[tokio::test]
async fn a_later_wire_version_is_refused_by_number() {
    let node = Node::open(config(0, &[&quic(free_port())]));
    let later = contact(1, &[]);
    node.join_at(vec![later.clone()], Guests::default());

    let keypair = Keypair::ed25519_from_bytes([1; 32]).unwrap();
    let mut sockets = libp2p::quic::tokio::Transport::new(libp2p::quic::Config::new(&keypair));
    let options = DialOpts { role: libp2p::core::Endpoint::Dialer, port_use: PortUse::New };
    let address = node.contact.addresses[0].parse().unwrap();
    let (_, mut muxer) =
        libp2p::Transport::dial(&mut sockets, address, options).unwrap().await.unwrap();
    let mut stream = poll_fn(|context| Pin::new(&mut muxer).poll_outbound(context)).await.unwrap();
    let selection = b"\x13/multistream/1.0.0\n\x11/hammerhead/link\n";
    let version = WIRE_VERSION + 1;
    stream.write_all(&[selection, &version.to_be_bytes()[..], &CHAIN.0].concat()).await.unwrap();

    let cause = format!("wire version {version} and this node {WIRE_VERSION}");
    let refused = move || node.expect_refusal(later.identity, &cause);
    tokio::task::spawn_blocking(refused).await.unwrap();
}

/// The order of two identities decides who gives the first verdict, so both orders are tried.
#[test]
fn both_sides_hear_why_a_guest_is_refused() {
    for (medium, seeds) in [(Medium::Tcp, [0, 1, 2]), (Medium::Quic, [1, 0, 2])] {
        let [host, stranger, invited] = seeds.map(|seed| medium.node(seed));
        host.join(&[], Guests::only([invited.identity()]));
        stranger.follow(&host);
        host.expect_refusal(stranger.identity(), "the peer is not in this node's committee");
        stranger.expect_refusal(host.identity(), "this node is not in the peer's committee");

        invited.follow(&host);
        host.expect_up(&invited);
        host.join(&[], Guests::any(1));
        host.expect_refusal(stranger.identity(), "this node has reached its limit");
        stranger.expect_refusal(host.identity(), "the peer has reached its limit");
        host.expect_links(&invited, &[Link::Up]);
    }
}

#[test]
fn a_guests_broadcasts_are_ignored() {
    let [host, guest] = [0, 1].map(|seed| Medium::Tcp.node(seed));
    host.join(&[], Guests::any(1));
    guest.join(&[&host], Guests::default());
    guest.expect_up(&host);
    guest.transport.broadcast("broadcast".into());
    let direct: Vec<_> = (0..8).map(|number| numbered(number, MAX_FRAME_BYTES)).collect();
    direct
        .iter()
        .for_each(|frame| guest.transport.send(host.identity(), Lane::Bulk, frame.clone()));
    host.expect_frames(&guest, &direct);
}

#[test]
fn another_key_at_a_contacts_address_is_reported() {
    let [node, squatter] = [0, 1].map(|seed| Medium::Tcp.node(seed));
    squatter.join(&[], Guests::default());
    let expected = contact(2, &[&squatter.contact.addresses[0]]);
    node.join_at(vec![expected.clone()], Guests::default());
    node.expect_refusal(expected.identity, "another network key");
}

#[test]
fn an_oversized_frame_is_neither_sent_nor_taken() {
    let [sender, receiver] = Medium::Tcp.committee();
    let fitting = Bytes::from("fits");
    sender.transport.send(receiver.identity(), Lane::Bulk, numbered(0, MAX_FRAME_BYTES + 4));
    sender.transport.send(receiver.identity(), Lane::Bulk, fitting.clone());
    receiver.expect_frames(&sender, &[fitting]);

    let mut lax = config(2, &[]);
    lax.max_frame_bytes *= 2;
    let lax = Node::open(lax);
    receiver.join(&[&lax], Guests::default());
    lax.join(&[&receiver], Guests::default());
    lax.expect_up(&receiver);
    lax.transport.send(receiver.identity(), Lane::Bulk, numbered(0, MAX_FRAME_BYTES + 4));
    receiver.links(lax.identity(), |links| links.contains(&Link::Down));
    receiver.expect_frames(&lax, &[]);
}

#[test]
fn a_broken_broadcast_stream_does_not_leave_a_deaf_link_behind() {
    let mut lax = config(1, &[]);
    lax.max_frame_bytes *= 2;
    let (receiver, lax) = (Medium::Tcp.node(0), Node::open(lax));
    receiver.join(&[&lax], Guests::default());
    lax.join(&[&receiver], Guests::default());
    lax.expect_up(&receiver);
    // The receiver cannot decode this.
    lax.transport.broadcast(numbered(0, 2 * MAX_FRAME_BYTES));
    for (node, peer) in [(&receiver, &lax), (&lax, &receiver)] {
        node.links(peer.identity(), |links| matches!(links, [.., Link::Down, Link::Up]));
    }
    expect_traffic(&receiver, &lax);
}

#[test]
fn a_peer_that_returns_is_dialled_again() {
    for address in [tcp(free_port()), quic(free_port())] {
        let node = Node::open(config(0, &[]));
        let mut expected = Vec::new();
        for _ in 0..2 {
            let peer = Node::open(config(1, &[&address]));
            node.join(&[&peer], Guests::default());
            peer.join(&[&node], Guests::default());
            expected.push(Link::Up);
            node.expect_links(&peer, &expected);
            peer.expect_up(&node);
            expect_traffic(&node, &peer);
            peer.close();
            expected.push(Link::Down);
            node.expect_links(&peer, &expected);
        }
    }
}

/// A validator, and another that reaches it through a relay.
fn relayed_pair([seed, relayed_seed]: [u8; 2]) -> io::Result<(Node, Relay, Node)> {
    let port = free_port();
    let node = Node::open(config(seed, &[&tcp(port)]));
    let relay = Relay::to(port)?;
    let relayed = Node::open(config(relayed_seed, &[]));
    node.join(&[&relayed], Guests::default());
    relayed.join_at(vec![contact(seed, &[&relay.address])], Guests::default());
    node.expect_up(&relayed);
    relayed.expect_up(&node);
    expect_traffic(&node, &relayed);
    Ok((node, relay, relayed))
}

#[test]
fn a_restart_replaces_a_half_open_connection() {
    for seeds in [[0, 1], [1, 0]] {
        let (node, relay, former) = relayed_pair(seeds).unwrap();
        relay.set_frozen(true);
        former.close();
        let restarted = Node::open(config(seeds[1], &[]));
        restarted.join(&[&node], Guests::default());
        node.expect_links(&restarted, &[Link::Up, Link::Up]);
        restarted.expect_up(&node);
        expect_traffic(&node, &restarted);
    }
}

#[test]
fn a_frozen_peer_is_dropped_and_an_idle_one_is_not() {
    let [idle, other_idle] = Medium::Quic.committee();
    let (node, relay, frozen) = relayed_pair([0, 1]).unwrap();
    relay.set_frozen(true);
    node.expect_links(&frozen, &[Link::Up, Link::Down]);
    frozen.expect_links(&node, &[Link::Up, Link::Down]);
    relay.set_frozen(false);
    node.expect_up(&frozen);
    frozen.expect_up(&node);
    expect_traffic(&node, &frozen);
    expect_traffic(&idle, &other_idle);
    idle.expect_links(&other_idle, &[Link::Up]);
}

#[test]
fn a_frozen_peer_holds_a_bounded_amount_and_blocks_nobody() {
    const FRAME_BYTES: usize = 256 << 10;
    let (node, relay, frozen) = relayed_pair([0, 1]).unwrap();
    let healthy = Medium::Tcp.node(2);
    node.join(&[&frozen, &healthy], Guests::default());
    healthy.join(&[&node], Guests::default());
    node.expect_up(&healthy);
    relay.set_frozen(true);

    let mut sent = Vec::new();
    for _ in 0..4 {
        for _ in 0..64 {
            let frame = numbered(sent.len(), FRAME_BYTES);
            node.transport.broadcast(frame.clone());
            sent.push(frame);
        }
        healthy.expect_frames(&node, &sent);
    }
    let held = sent.iter().filter(|frame| !frame.is_unique()).count();
    assert!(held * FRAME_BYTES <= (40 << 20) + FRAME_BYTES, "{held} frames are held");
}

#[test]
fn idle_sockets_do_not_lock_a_member_out() {
    let port = free_port();
    let (node, member) = (Node::open(config(0, &[&tcp(port)])), Node::open(config(1, &[])));
    node.join(&[&member], Guests::default());
    let mut idle: Vec<_> =
        (0..300).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    member.join(&[&node], Guests::default());
    node.expect_up(&member);
    member.expect_up(&node);
    expect_traffic(&node, &member);
    idle[0].set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0, "the oldest socket is closed");
}
