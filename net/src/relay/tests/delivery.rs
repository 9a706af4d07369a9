//! What is sent to whom, while all goes well.

use super::*;

#[test]
fn a_broadcast_reaches_every_validator_and_relay_and_crosses_no_link_twice() {
    let sentries = (0..4).map(|node| (node, node + 4));
    let between = (4..8).flat_map(|one| (one + 1..8).map(move |other| (one, other)));
    for net in [Net::ring(7), Net::new(4, sentries.chain(between))] {
        let (count, frame) = (net.nodes.len() as u8, Bytes::from(vec![7; LONG]));
        net.node(0).router.broadcast(frame.clone());
        for node in 1..count {
            assert_eq!(net.log(node).frames, [(id(0), frame.clone())], "node {node}");
            assert_eq!(net.links(0, node), [Link::Up]);
        }
        let sent = |node| net.log(node).sent.iter().filter(|(_, sent)| sent.len() >= LONG).count();
        assert_eq!((0..count).map(sent).sum::<usize>(), usize::from(count) - 1);
    }
}

#[test]
fn a_full_mesh_sends_frames_bare_and_signs_nothing_once_it_has_started() {
    let net = Net::new(4, (0..4).flat_map(|one| (one + 1..4).map(move |other| (one, other))));
    net.log(0).sent.clear();
    assert_eq!(net.deliveries_after(10, 0, 1), 1);
    let is_heartbeat = |sent| matches!(frame::parse(sent), Some((frame::Head::Heartbeat(_), _)));
    assert!(net.log(0).sent.iter().all(|(_, sent)| sent.len() == LONG || is_heartbeat(sent)));
}

#[test]
fn a_peer_of_the_first_release_is_sent_nothing_new() {
    let network = MemoryNetwork::default();
    let nodes = [(0, 1), (1, 0)]
        .map(|(node, other)| Node::start(&network, node, 1, WireVersion::V1, among(&[other])));
    (0..millis(6000)).for_each(|_| nodes.iter().for_each(|node| node.router.tick()));
    nodes[0].router.send(id(1), Lane::Urgent, "bare".into());
    assert_eq!(nodes[0].probe.log.lock().sent, [(id(1), "bare".into())]);
}

#[test]
fn a_guest_learns_signed_addresses_from_one_validator() {
    let network = MemoryNetwork::default();
    let following = Topology { upstreams: vec![contact(0), contact(1)], ..Topology::default() };
    let hidden = Topology { guests: Guests::default(), ..among(&[0]) };
    let nodes = [(0, among(&[1])), (1, hidden), (2, following)]
        .map(|(node, topology)| Node::start(&network, node, 1, WireVersion::V2, topology));
    (0..millis(6000)).for_each(|_| nodes.iter().for_each(|node| node.router.tick()));
    assert_eq!(nodes[2].router.connections(), 1);
    assert_eq!(nodes[2].probe.log.lock().topology.upstreams[1].addresses, [address(1)]);
}
