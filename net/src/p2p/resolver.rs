//! Looking up one address again and again, without waiting on a resolver that hangs.

use std::io;

use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::address::Endpoint;
use super::limits::LOOKUP_PATIENCE;

type Answer = io::Result<Vec<Endpoint>>;

#[derive(Default)]
pub(super) struct Resolver {
    /// A lookup blocks a thread until it ends, so no second one starts beside it.
    pending: Option<JoinHandle<Answer>>,
    last: Vec<Endpoint>,
}

impl Resolver {
    /// The newest answer. While lookups fail or hang, that is the last one that came.
    pub(super) async fn resolve<F>(&mut self, look_up: impl FnOnce() -> F) -> Answer
    where
        F: Future<Output = Answer> + Send + 'static,
    {
        let is_stuck = self.pending.as_ref().is_some_and(|earlier| !earlier.is_finished());
        let lookup = self.pending.get_or_insert_with(|| tokio::spawn(look_up()));
        let ended = if is_stuck { None } else { timeout(LOOKUP_PATIENCE, lookup).await.ok() };
        let answer = match ended {
            Some(answer) => {
                self.pending = None;
                answer.unwrap_or_else(|error| Err(error.into()))
            }
            None => Err(io::Error::new(io::ErrorKind::TimedOut, "the resolver has not answered")),
        };
        match answer {
            Ok(endpoints) => self.last = endpoints,
            Err(error) if self.last.is_empty() => return Err(error),
            Err(_) => {}
        }
        Ok(self.last.clone())
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::sync::oneshot;

    use super::super::address::Carrier;
    use super::*;

    #[tokio::test]
    async fn a_lookup_that_fails_or_hangs_gives_the_last_answer_and_is_waited_for_once() {
        let at =
            |port| vec![Endpoint { socket: ([127, 0, 0, 1], port).into(), carrier: Carrier::Tcp }];
        let mut resolver = Resolver::default();
        let fail = || async { Err(io::Error::other("no such name")) };
        assert!(resolver.resolve(fail).await.is_err());
        assert_eq!(resolver.resolve(|| async move { Ok(at(1)) }).await.unwrap(), at(1));
        assert_eq!(resolver.resolve(fail).await.unwrap(), at(1));

        let (answer, late) = oneshot::channel();
        assert_eq!(resolver.resolve(|| async { Ok(late.await.unwrap()) }).await.unwrap(), at(1));
        assert_eq!(resolver.resolve(fail).now_or_never().unwrap().unwrap(), at(1));
        answer.send(at(2)).unwrap();
        tokio::task::yield_now().await;
        assert_eq!(resolver.resolve(fail).await.unwrap(), at(2));
    }
}
