//! Making execution take time, which under the simulator's clock it otherwise does not.

use std::time::Duration;

use hammerhead_actors::actix::fut::wrap_future;
use hammerhead_actors::actix::{Actor, AsyncContext, Context, Handler};
use hammerhead_actors::messages::Applied;
use hammerhead_actors::{NodeBuilder, Outlet};

/// Has the Executor of `node` take `each` for every transaction that is no duplicate.
pub(super) fn charge(node: NodeBuilder, each: Duration) -> NodeBuilder {
    if each.is_zero() { node } else { node.intercept(move |next, _| Meter { next, each }) }
}

/// Holds back the Executor's answers. History waits for them, so its clients and its next commit
/// wait too, while consensus goes on.
struct Meter {
    next: Outlet<Applied>,
    each: Duration,
}

impl Actor for Meter {
    type Context = Context<Self>;
}

impl Handler<Applied> for Meter {
    type Result = ();

    fn handle(&mut self, applied: Applied, context: &mut Context<Self>) {
        let count = applied.is_fresh.iter().filter(|is_fresh| **is_fresh).count();
        if count == 0 {
            return self.next.send(applied);
        }
        let count = count.try_into().unwrap_or(u32::MAX);
        let (time, next) = (self.each.saturating_mul(count), self.next.clone());
        // `wait` closes the mailbox meanwhile, as one executing thread would.
        context.wait(wrap_future(async move {
            tokio::time::sleep(time).await;
            next.send(applied);
        }));
    }
}
