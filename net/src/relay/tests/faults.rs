//! Relays that drop, alter, repeat and vanish.

use super::*;

const DROPS_LONG: Mischief = |frame| Vec::from_iter((frame.len() < LONG).then_some(frame));
/// Drops frames, and has other links suspected: of a scout's answers, it passes only the nearest's.
const MISLEADS: Mischief = |frame| match frame::parse(&frame) {
    Some((frame::Head::Envelope(envelope), _))
        if matches!(envelope.content, frame::Content::Sighting(_)) && envelope.hops.len() > 3 =>
    {
        Vec::new()
    }
    _ => DROPS_LONG(frame),
};

#[test]
fn a_relay_that_drops_all_or_only_the_long_frames_is_routed_round() {
    for mischief in [DROPS_ALL, DROPS_LONG] {
        let net = Net::ring(6);
        assert_eq!(net.route(0, 2), Some(Route::Relayed { via: vec![id(1)] }));
        *net.node(1).probe.mischief.lock() = mischief;
        assert_eq!([net.deliveries(0, 2), net.deliveries_after(5, 0, 2)], [0, 1]);
        assert_eq!(net.route(0, 2), Some(Route::Relayed { via: [5, 4, 3].map(id).into() }));
    }
}

/// How long node 0 takes to find the one honest route of the 256 that lead to node 1, through four
/// layers of four relays, each linked to all of the next layer.
fn seconds_to_find(honest: [u8; 4], mischief: Mischief) -> u64 {
    let relays = |layer: u8| Vec::from_iter(2 + 4 * layer..6 + 4 * layer);
    let layers = [vec![0], relays(0), relays(1), relays(2), relays(3), vec![1]];
    let across = |pair: &[Vec<u8>]| {
        Vec::from_iter(pair[0].iter().flat_map(|one| pair[1].iter().map(|other| (*one, *other))))
    };
    let net = Net::new(2, layers.windows(2).flat_map(across));
    for faulty in (2..18).filter(|relay| !honest.contains(relay)) {
        *net.node(faulty).probe.mischief.lock() = mischief;
    }
    let found = Some(Route::Relayed { via: honest.map(id).into() });
    let is_found_in_a_second = |_: &u64| {
        for _ in 0..10 {
            net.deliveries(0, 1);
            net.wait(100);
        }
        net.route(0, 1) == found
    };
    let seconds = (1..600).find(is_found_in_a_second).expect("the search ends");
    assert_eq!(net.deliveries_after(3, 0, 1), 1);
    seconds
}

#[test]
fn the_one_honest_route_is_found_in_seconds_among_hundreds_that_drop_everything() {
    for honest in [[2, 7, 12, 17], [5, 6, 11, 14], [3, 9, 10, 16]] {
        assert!(seconds_to_find(honest, DROPS_ALL) <= 10, "{honest:?}");
    }
}

#[test]
fn the_one_honest_route_is_found_among_hundreds_that_pass_probes_and_drop_frames() {
    assert!(seconds_to_find([2, 7, 12, 17], DROPS_LONG) <= 40);
}

#[test]
fn a_relay_that_has_honest_links_suspected_is_routed_round() {
    let net = Net::new(2, [(0, 2), (0, 3), (2, 4), (3, 4), (4, 5), (4, 6), (5, 7), (6, 7), (7, 1)]);
    let Some(Route::Relayed { via }) = net.route(0, 1) else { panic!("there is no route") };
    let first = if via[0] == id(2) { 2 } else { 3 };
    *net.node(first).probe.mischief.lock() = MISLEADS;
    assert_eq!([net.deliveries(0, 1), net.deliveries_after(8, 0, 1)], [0, 1]);
}

#[test]
fn a_relay_that_still_drops_is_not_given_the_route_again() {
    let net = Net::ring(5);
    *net.node(1).probe.mischief.lock() = DROPS_ALL;
    net.wait(2000);
    assert!((0..60).all(|_| net.deliveries_after(0, 0, 2) + net.deliveries_after(1, 0, 2) == 2));
}

#[test]
fn what_a_relay_alters_is_never_delivered_and_only_the_relay_is_blamed() {
    let net = Net::ring(7);
    *net.node(1).probe.mischief.lock() = |frame| {
        let mut altered = frame.to_vec();
        altered[frame.len() - 65] ^= 1;
        vec![altered.into()]
    };
    assert_eq!([net.deliveries(0, 3), net.deliveries_after(3, 0, 3)], [0, 1]);
    assert!(net.log(2).forgers.contains(&id(1)));
    assert!((0..7).all(|node| net.log(node).forgers.iter().all(|forger| *forger == id(1))));
}

#[test]
fn a_relay_cannot_repeat_a_frame_even_after_its_origin_has_restarted() {
    let mut net = Net::new(3, [(0, 1), (1, 2)]);
    *net.node(1).probe.mischief.lock() = |frame| vec![frame; 3];
    assert_eq!(net.deliveries(0, 2), 1);
    let (_, old) = net.log(1).sent.last().cloned().unwrap();

    // Its clock has gone back, so its first announcement looks older than its last.
    drop(net.node(0).router.close());
    net.nodes[0] = net.start(0, 5);
    assert_eq!(net.deliveries_after(3, 0, 2), 1);
    assert_eq!(net.links(2, 0).last(), Some(&Link::Up));
    net.node(1).probe.send(id(2), Lane::Bulk, old);
    assert_eq!(net.log(2).frames, []);
}

#[test]
fn a_peer_is_down_once_it_does_not_answer_whatever_the_map_says() {
    let net = Net::new(3, [(0, 1), (1, 2)]);
    *net.node(1).probe.mischief.lock() = DROPS_ALL;
    net.wait(3500);
    assert_eq!((net.links(0, 2), net.route(0, 2)), (vec![Link::Up, Link::Down], None));
    *net.node(1).probe.mischief.lock() = HONEST;
    net.wait(1500);
    assert_eq!(net.links(0, 2), [Link::Up, Link::Down, Link::Up]);
}

#[test]
fn the_second_sentry_takes_over_without_the_link_going_down() {
    for dying in [2, 3] {
        let net = Net::new(2, [(0, 2), (0, 3), (1, 2), (1, 3)]);
        drop(net.node(dying).router.close());
        net.wait(200);
        assert_eq!([net.deliveries(0, 1), net.deliveries(1, 0)], [1, 1]);
        assert_eq!(net.links(0, 1), [Link::Up]);
    }
}

#[test]
fn a_relay_that_withdraws_its_link_does_not_win_the_route_back_at_once() {
    let mut net = Net::ring(5);
    drop(net.node(1).router.close());
    net.wait(500);
    net.nodes[1] = net.start(1, 2000);
    for (seconds, relays) in [(5, vec![4, 3]), (20, vec![1])] {
        net.wait(1000 * seconds);
        let via = relays.into_iter().map(id).collect();
        assert_eq!(net.route(0, 2), Some(Route::Relayed { via }));
    }
}
