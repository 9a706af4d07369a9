//! Settling on a wire version, with this build and with a peer that greets as the first release does.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

use std::pin::Pin;

use futures::future::poll_fn;
use futures::{AsyncReadExt, AsyncWriteExt};
use hammerhead_net::{Contact, Link, Topology, WireVersion};
use libp2p::core::muxing::StreamMuxer;
use libp2p::core::transport::{DialOpts, PortUse};
use libp2p::identity::Keypair;
use tokio::task::block_in_place;

use crate::support::{CHAIN, Medium, Node, contact};

const SELECTION: &[u8] = b"\x13/multistream/1.0.0\n\x11/hammerhead/link\n";

fn admit(node: &Node, peer: &Contact, oldest_wire: WireVersion) {
    let mut topology = Topology::default();
    (topology.validators, topology.oldest_wire) = (vec![peer.clone()], oldest_wire);
    node.transport.connect(topology).unwrap();
}

/// Greets `node` as the first release would, with a welcome. Gives the version at the head of the
/// node's own greeting, which that release needs to be 1, and what keeps the connection open.
async fn greet_as_first_release(node: &Node, seed: u8) -> (u32, impl Sized + use<>) {
    let keypair = Keypair::ed25519_from_bytes([seed; 32]).unwrap();
    let mut sockets = libp2p::quic::tokio::Transport::new(libp2p::quic::Config::new(&keypair));
    let options = DialOpts { role: libp2p::core::Endpoint::Dialer, port_use: PortUse::New };
    let address = node.contact.addresses[0].parse().unwrap();
    let (_, mut muxer) =
        libp2p::Transport::dial(&mut sockets, address, options).unwrap().await.unwrap();
    let mut stream = poll_fn(|context| Pin::new(&mut muxer).poll_outbound(context)).await.unwrap();
    let greeting = [SELECTION, &1u32.to_be_bytes(), &CHAIN.0, &[0xA7; 16], &[0]].concat();
    stream.write_all(&greeting).await.unwrap();

    let (mut echo, mut version) = ([0; SELECTION.len()], [0; 4]);
    stream.read_exact(&mut echo).await.unwrap();
    stream.read_exact(&mut version).await.unwrap();
    (u32::from_be_bytes(version), (sockets, muxer, stream))
}

#[test]
fn two_nodes_of_this_build_speak_the_newest() {
    for medium in [Medium::Tcp, Medium::Quic] {
        let [one, other] = medium.committee();
        assert_eq!(one.transport.wire_version(&other.identity()), Some(WireVersion::NEWEST));
        assert_eq!(other.transport.wire_version(&one.identity()), Some(WireVersion::NEWEST));
        assert_eq!(one.transport.wire_version(&contact(9, &[]).identity), None);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_release_is_spoken_to_in_its_own_version_until_the_topology_needs_more() {
    let (node, old) = (Medium::Quic.node(0), contact(1, &[]));
    admit(&node, &old, WireVersion::V1);
    let (heard, _connection) = greet_as_first_release(&node, 1).await;
    assert_eq!(heard, 1);
    block_in_place(|| node.links(old.identity, |links| links == [Link::Up]));
    assert_eq!(node.transport.wire_version(&old.identity), Some(WireVersion::V1));

    admit(&node, &old, WireVersion::V2);
    assert_eq!(node.links(old.identity, |_| true), [Link::Up, Link::Down]);
    let (heard, _connection) = greet_as_first_release(&node, 1).await;
    assert_eq!(heard, 2);
    block_in_place(|| node.expect_refusal(old.identity, "upgrade the peer"));
}
