//! What a node can make others do, and how often.

use std::collections::BTreeSet;

use super::*;
use crate::relay::limits::{RECEIPTS_PER_SECOND, STRANGER_UNITS_PER_SECOND};
use crate::relay::tree::Tree;

#[test]
fn a_flood_of_probes_is_not_answered_in_kind() {
    let net = Net::new(2, [(0, 1)]);
    let notary = frame::Notary { key: Arc::new(key(0)), chain: ChainId([1; 32]) };
    net.log(1).sent.clear();
    for number in 1000..1100 {
        let probe = frame::Envelope {
            origin: id(0),
            incarnation: frame::Incarnation(1000),
            lane: Lane::Urgent,
            number,
            hops: Tree::of(&[(&id(1)).into()]).hops,
            content: frame::Content::Probe { calling: false },
        };
        net.node(0).probe.send(
            id(1),
            Lane::Urgent,
            notary.write(&frame::Head::Envelope(probe), b""),
        );
    }
    assert_eq!(net.log(1).sent.len() as u64, RECEIPTS_PER_SECOND);
}

#[test]
fn invented_relays_share_one_rate_and_one_place_in_the_queue() {
    // Relay 2 has made up the nodes behind it.
    let invented = 3..9;
    let net =
        Net::new(2, [(0, 1), (0, 2)].into_iter().chain(invented.clone().map(|node| (2, node))));
    net.wait(1000);
    for node in invented.clone() {
        (0..40)
            .for_each(|_| net.node(node).router.send(id(0), Lane::Bulk, vec![0; 160 << 10].into()));
    }
    // Each of these frames is eleven units.
    let taken = net.log(0).frames.len() as u64;
    assert!((1..=STRANGER_UNITS_PER_SECOND.div_ceil(11)).contains(&taken), "{taken}");
    assert_eq!([net.deliveries(1, 0), net.deliveries(2, 0)], [1, 1]);

    net.log(0).accounts.clear();
    assert!(invented.clone().all(|node| net.deliveries(0, node) == 1));
    let accounts = net.log(0).accounts.clone();
    assert_eq!((accounts.len(), BTreeSet::from_iter(accounts).len()), (invented.len(), 1));
    assert_eq!(
        [1, 2, 3].map(|node| net.node(0).router.is_stranger(&id(node))),
        [false, false, true]
    );
}

#[test]
fn a_repeat_is_held_back_while_the_first_may_be_on_its_way() {
    let net = Net::new(3, [(0, 1), (1, 2)]);
    let copies_sent = || {
        net.log(0).sent.clear();
        (0..3).for_each(|_| net.node(0).router.send(id(2), Lane::Urgent, "again".into()));
        net.log(0).sent.len()
    };
    assert_eq!(copies_sent(), 3);
    *net.node(1).probe.mischief.lock() = DROPS_ALL;
    net.wait(1500);
    assert_eq!(copies_sent(), 1);
    *net.node(1).probe.mischief.lock() = HONEST;
    net.wait(1000);
    assert_eq!(copies_sent(), 3);
}

#[test]
fn a_node_that_keeps_moving_is_followed_ever_more_slowly() {
    let network = MemoryNetwork::default();
    let nodes = [(0, 1), (1, 0)]
        .map(|(node, other)| Node::start(&network, node, 1, WireVersion::V2, among(&[other])));
    let notary = frame::Notary { key: Arc::new(key(1)), chain: ChainId([1; 32]) };
    let mut dialled = BTreeSet::new();
    for second in 0..120 {
        let announcement = frame::Head::Announcement(frame::Announcement {
            origin: id(1),
            version: frame::Version(1000 + u64::from(second)),
            incarnation: frame::Incarnation(1),
            neighbours: vec![(&id(0)).into()],
            addresses: vec![address(second)],
        });
        nodes[1].probe.send(id(0), Lane::Urgent, notary.write(&announcement, b""));
        (0..millis(1000)).for_each(|_| nodes[0].router.tick());
        let advertised = nodes[0].probe.log.lock().topology.advertised.clone();
        dialled.extend(advertised.into_iter().flat_map(|contact| contact.addresses));
    }
    assert_eq!(dialled.len(), 6, "{dialled:?}");
}
