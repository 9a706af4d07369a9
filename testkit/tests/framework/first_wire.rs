//! What a peer of the first release is never sent.

use std::sync::{Arc, OnceLock};

use futures::future::BoxFuture;
use hammerhead_actors::config::Keys;
use hammerhead_actors::messages::{Destination, Outgoing, PeerMessage};
use hammerhead_actors::net::{Inbox, Lane, Link, Topology, Transport, TransportError, WireVersion};
use hammerhead_actors::protocol::{Committee, Epoch, Identity, Parameters, ProtocolVersion, Stake};
use hammerhead_actors::store::MemoryStore;
use hammerhead_actors::{Bytes, NodeBuilder};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::support::run;

/// Is linked to everyone, of whom one is `old`, and tells whom it sends votes for everyone.
struct Mixed {
    old: Identity,
    inbox: OnceLock<Arc<dyn Inbox>>,
    recipients: UnboundedSender<Identity>,
}

impl Transport for Mixed {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        self.inbox.get_or_init(|| inbox);
        Ok(())
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        let inbox = self.inbox.get().unwrap();
        topology.validators.iter().for_each(|peer| inbox.link(peer.identity, Link::Up));
        Ok(())
    }

    fn broadcast(&self, frame: Bytes) {
        self.send(self.old, Lane::Urgent, frame);
    }

    fn send(&self, to: Identity, _: Lane, frame: Bytes) {
        if matches!(PeerMessage::decode(&frame, Epoch(0)), Ok(PeerMessage::Votes(_))) {
            self.recipients.send(to).unwrap_or_default();
        }
    }

    fn wire_version(&self, peer: &Identity) -> Option<WireVersion> {
        Some(if *peer == self.old { WireVersion::V1 } else { WireVersion::V2 })
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        Box::pin(async {})
    }
}

#[test]
fn votes_for_everyone_pass_over_a_peer_on_the_first_wire_version() {
    run(async {
        let keys = [1, 2, 3].map(|seed| Keys::from_seed(&[seed; 32]));
        let [me, old, new] = keys.each_ref().map(Keys::identity);
        let mut parameters = Parameters::default();
        parameters.protocol = ProtocolVersion::V1;
        let members = keys.iter().map(|each| each.member("", Stake(1))).collect();
        let (recipients, mut heard) = unbounded_channel();
        let node = NodeBuilder::new(Committee::new(members, parameters).unwrap(), me)
            .signer(keys[0].signer())
            .store(MemoryStore::default())
            .transport(Mixed { old, inbox: OnceLock::new(), recipients })
            .intercept_fn(move |outgoing: Outgoing, next| {
                for to in [Destination::Peer(old), Destination::Everyone] {
                    next.send(Outgoing { to, message: PeerMessage::Votes([].into()) });
                }
                next.send(outgoing);
            });
        let node = node.start().await.unwrap();
        for _ in 0..4 {
            assert_eq!(heard.recv().await, Some(new));
        }
        node.shutdown().await.unwrap();
    });
}
