//! What every transport does.

use bytes::Bytes;
use hammerhead_net::{Guests, Lane, Link, MemoryNetwork};

use crate::support::{MAX_FRAME_BYTES, Medium, expect_traffic, numbered};

macro_rules! on_every_medium {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[test]
            fn memory() {
                $test(&Medium::Memory(MemoryNetwork::default()));
            }

            #[test]
            fn tcp() {
                $test(&Medium::Tcp);
            }

            #[test]
            fn quic() {
                $test(&Medium::Quic);
            }
        }
    )*};
}

on_every_medium!(
    broadcasts_arrive_once_and_in_order,
    frames_of_every_size_pass,
    a_burst_arrives_whole,
    guests_get_direct_frames_only,
    a_new_topology_changes_who_is_linked,
    a_guest_takes_a_freed_place,
);

/// Everybody sends the same bytes, each twice, straight after dialling each other at once.
fn broadcasts_arrive_once_and_in_order(medium: &Medium) {
    let nodes = medium.committee::<4>();
    let frames: Vec<_> = (0..600).map(|number| numbered(number / 2, 300)).collect();
    for node in &nodes {
        frames.iter().for_each(|frame| node.transport.broadcast(frame.clone()));
    }
    for node in &nodes {
        for other in nodes.iter().filter(|other| other.identity() != node.identity()) {
            node.expect_frames(other, &frames);
            node.expect_links(other, &[Link::Up]);
        }
        node.expect_frames(node, &[]);
    }
}

fn frames_of_every_size_pass(medium: &Medium) {
    let [sender, receiver] = medium.committee();
    let lengths = [0, 4, MAX_FRAME_BYTES, MAX_FRAME_BYTES, 16 << 10, 64 << 10];
    let mut sent = Vec::new();
    for lane in [None, Some(Lane::Urgent), Some(Lane::Bulk)] {
        for length in lengths {
            let frame = numbered(sent.len(), length);
            sent.push(frame.clone());
            match lane {
                Some(lane) => sender.transport.send(receiver.identity(), lane, frame),
                None => sender.transport.broadcast(frame),
            }
        }
        receiver.expect_frames(&sender, &sent);
    }
}

fn a_burst_arrives_whole(medium: &Medium) {
    let [sender, receiver] = medium.committee();
    let burst: Vec<_> = (0..200).map(|number| numbered(number, (32 << 20) / 200)).collect();
    burst.iter().for_each(|frame| sender.transport.broadcast(frame.clone()));
    receiver.expect_frames(&sender, &burst);
}

fn guests_get_direct_frames_only(medium: &Medium) {
    let [host, validator] = medium.committee();
    let guest = medium.node(9);
    host.join(&[&validator], Guests::any(1));
    // The guest would take the host's broadcasts.
    guest.join(&[&host], Guests::default());
    host.expect_up(&guest);
    guest.expect_up(&host);

    let broadcast = [Bytes::from("for validators")];
    host.transport.broadcast(broadcast[0].clone());
    validator.expect_frames(&host, &broadcast);
    let direct = [numbered(1, MAX_FRAME_BYTES)];
    host.transport.send(guest.identity(), Lane::Bulk, direct[0].clone());
    guest.expect_frames(&host, &direct);
}

fn a_new_topology_changes_who_is_linked(medium: &Medium) {
    let [stayer, other, leaver] = medium.committee();
    let joiner = medium.node(9);
    joiner.join(&[&stayer], Guests::default());
    stayer.join(&[&other, &joiner], Guests::default());

    for (node, peer) in [(&stayer, &leaver), (&leaver, &stayer)] {
        let links = node.links(peer.identity(), |links| links.len() >= 2);
        assert_eq!(links[..2], [Link::Up, Link::Down]);
    }
    stayer.expect_up(&joiner);
    joiner.expect_up(&stayer);
    expect_traffic(&stayer, &joiner);
    expect_traffic(&stayer, &other);
    stayer.expect_links(&other, &[Link::Up]);
    leaver.expect_frames(&stayer, &[]);
}

fn a_guest_takes_a_freed_place(medium: &Medium) {
    let [host, first, second] = [0, 1, 2].map(|seed| medium.node(seed));
    host.join(&[], Guests::any(1));
    first.follow(&host);
    host.expect_up(&first);
    second.follow(&host);
    first.close();
    host.expect_links(&first, &[Link::Up, Link::Down]);
    second.expect_up(&host);
}
