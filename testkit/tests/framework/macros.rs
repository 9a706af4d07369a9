//! Shorthand for the actors that tests write.

/// Makes `$actor` an actor with these handlers, and with a method to call when it starts.
macro_rules! actor {
    ($actor:ty $(, started: $started:path,)? {
        $($message:ty => |$this:ident, $value:pat_param| $body:expr;)*
    }) => {
        impl hammerhead_actors::actix::Actor for $actor {
            type Context = hammerhead_actors::actix::Context<Self>;

            $(fn started(&mut self, context: &mut Self::Context) {
                $started(self, context);
            })?
        }
        $(impl hammerhead_actors::actix::Handler<$message> for $actor {
            type Result = ();

            fn handle(&mut self, $value: $message, _: &mut Self::Context) {
                let $this = self;
                $body;
            }
        })*
    };
}
