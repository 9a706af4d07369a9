//! The HTTP API. It is a client of the [`Node`] handle like any other.

mod answers;
mod body;
mod error;
mod history;
mod limits;
mod page;
mod parameters;
mod reconfigure;
mod routes;
mod service;
mod standing;
mod submission;

use std::any::Any;
use std::io;
use std::net::{SocketAddr, TcpListener};

use actix_web::http::header;
use actix_web::middleware::{DefaultHeaders, from_fn};
use actix_web::{App, HttpServer, web};
use hammerhead_protocol::Timestamp;
use socket2::{Domain, Socket, Type};
use tokio::sync::Mutex;

pub(crate) use self::service::service;
use crate::Node;
use crate::base::budget::Budget;

/// What all requests share.
struct Api {
    node: Node,
    bodies: Budget,
    answers: Budget,
    streams: Budget,
    long_queries: Budget,
    /// The time of the last staging order. None from before the start is taken.
    last_order: Mutex<Timestamp>,
}

type Shared = web::Data<Api>;

/// Takes the port, so that a start fails if it cannot be had.
pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // A restart must not wait for the last run's connections to expire.
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(limits::MAX_WAITING_CONNECTIONS)?;
    Ok(socket.into())
}

/// Serves `node` until `stop`. The port is free when this returns.
pub(crate) async fn serve(
    node: Node,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let api = web::Data::new(Api {
        last_order: Mutex::new(node.context().clock().now()),
        node,
        bodies: Budget::new(limits::MAX_BODY_BYTES),
        answers: Budget::new(limits::MAX_ANSWER_BYTES),
        streams: Budget::new(limits::MAX_STREAMS),
        long_queries: Budget::new(limits::MAX_LONG_QUERIES),
    });
    let app = move || {
        let as_labelled = DefaultHeaders::new().add((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
        let app = App::new().app_data(api.clone()).wrap(from_fn(submission::count_refusals));
        app.wrap(as_labelled).configure(routes::mount)
    };
    let mut server = HttpServer::new(app)
        .workers(1)
        .worker_max_blocking_threads(1)
        .max_connections(limits::MAX_CONNECTIONS)
        .client_request_timeout(limits::HEAD_TIMEOUT)
        .client_disconnect_timeout(limits::LINGER_TIMEOUT)
        .keep_alive(limits::IDLE_TIMEOUT)
        .tcp_nodelay(true)
        // Otherwise a client that has left keeps its connection for as long as no commit comes.
        .h1_allow_half_closed(false)
        .on_connect(|connection, _| limit_unread_time(connection))
        .disable_signals()
        .listen(listener)?
        .run();
    let handle = server.handle();
    tokio::select! {
        ended = &mut server => ended.and(Err(io::Error::other("the server ended"))),
        () = stop => futures::join!(handle.stop(false), server).1,
    }
}

#[cfg(target_os = "linux")]
fn limit_unread_time(connection: &dyn Any) {
    if let Some(stream) = connection.downcast_ref::<tokio::net::TcpStream>() {
        // This fails only for a connection that is already gone.
        socket2::SockRef::from(stream).set_tcp_user_timeout(Some(limits::UNREAD_TIMEOUT)).ok();
    }
}

#[cfg(not(target_os = "linux"))]
fn limit_unread_time(_: &dyn Any) {}
