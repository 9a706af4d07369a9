//! Nodes without stake that are reached through relays take turns at being served. Anybody on the
//! map can invent such nodes, so together they get what one observer would.

use std::collections::VecDeque;

use hammerhead_protocol::Identity;

/// Holds one request `R` for each stranger at most, since each is served one request at a time.
pub(super) struct Turns<R> {
    served: Option<Identity>,
    waiting: VecDeque<(Identity, R)>,
}

impl<R> Turns<R> {
    pub(super) fn new() -> Self {
        Self { served: None, waiting: VecDeque::new() }
    }

    /// Returns `request` if it is its turn at once.
    pub(super) fn ask(&mut self, stranger: Identity, request: R) -> Option<R> {
        if self.served.is_some() {
            self.waiting.push_back((stranger, request));
            return None;
        }
        self.served = Some(stranger);
        Some(request)
    }

    /// The request whose turn it is, now that one of `peer` is done.
    pub(super) fn after(&mut self, peer: &Identity) -> Option<(Identity, R)> {
        self.served.take_if(|served| served == peer)?;
        self.waiting.pop_front().inspect(|(next, _)| self.served = Some(*next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_stranger_is_served_at_a_time_and_none_twice_while_another_waits() {
        let [one, other, validator] = [1, 2, 3].map(|byte| Identity([byte; 32]));
        let mut turns = Turns::new();
        assert_eq!([turns.ask(one, 'a'), turns.ask(other, 'b')], [Some('a'), None]);
        assert_eq!(turns.after(&validator), None);
        assert_eq!(turns.after(&one), Some((other, 'b')));
        assert_eq!(turns.ask(one, 'c'), None);
        assert_eq!([turns.after(&other), turns.after(&one)], [Some((one, 'c')), None]);
        assert_eq!(turns.ask(other, 'd'), Some('d'));
    }
}
