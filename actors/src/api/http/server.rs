//! Speaking HTTP/1.1 on each connection, in TLS if that is set up.
//!
//! actix-web's own server stops accepting once it is full, which shuts out operators as well. So
//! [`Connections`] accepts, and hands each connection to the same dispatcher.

use std::cell::Cell;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;

use actix_http::{HttpMessage, HttpService, Request};
use actix_service::{
    IntoServiceFactory, Service, ServiceFactory, ServiceFactoryExt, apply_fn_factory, map_config,
};
use actix_web::dev::AppConfig;
use actix_web::http::header;
use actix_web::middleware::{DefaultHeaders, from_fn};
use actix_web::{App, web};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::backlog::{Backlog, Metered};
use super::connections::{self, Activity, Connections};
use super::guard::Guard;
use super::limits::{HEAD_TIMEOUT, IDLE_TIMEOUT, LINGER_TIMEOUT, MAX_BACKLOG_BYTES};
use super::{Api, routes, submission};
use crate::Node;
use crate::base::budget::Budget;

/// A client's connection, whether encrypted or not.
type AnyWire = Box<dyn Wire>;

trait Wire: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Wire for T {}

/// Serves `node` until `stop`. The port is free when this returns.
pub(super) async fn serve(
    node: Node,
    listener: TcpListener,
    (guard, tls): (Guard, Option<TlsAcceptor>),
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let (capacity, logger) = (connections::capacity(), node.context().logger().clone());
    let app = App::new()
        .app_data(web::Data::new(Api::new(node, guard, capacity)))
        .wrap(from_fn(submission::count_refusals))
        .wrap(DefaultHeaders::new().add((header::X_CONTENT_TYPE_OPTIONS, "nosniff")))
        .configure(routes::mount);
    let app = app.into_factory().map_err(|error| error.error_response());
    let app = apply_fn_factory(app, |request, app| app.call(begin(request)));

    // `call` runs `on_connect_ext` before it returns, so this carries one connection's at a time.
    let arriving = Rc::new(Cell::new(None::<(Activity, Backlog)>));
    let handed_over = arriving.clone();
    let http = HttpService::build()
        .client_request_timeout(HEAD_TIMEOUT)
        .client_disconnect_timeout(LINGER_TIMEOUT)
        .keep_alive(IDLE_TIMEOUT)
        // Otherwise a client that has left keeps its connection for as long as no commit comes.
        .h1_allow_half_closed(false)
        .on_connect_ext(move |_: &Metered<AnyWire>, data| {
            if let Some(connection) = handed_over.take() {
                data.insert(connection);
            }
        })
        .h1(map_config(app, |()| AppConfig::default()));
    let http = http.new_service(()).await.map_err(|()| io::Error::other("the routes are wrong"))?;
    let (http, backlogs) = (Rc::new(http), Budget::new(MAX_BACKLOG_BYTES));

    let serve_one = |stream, peer, activity| {
        let (http, tls, arriving) = (http.clone(), tls.clone(), arriving.clone());
        let (backlog, backlogs) = (Backlog::default(), backlogs.clone());
        async move {
            let Some(wire) = shake_hands(stream, tls).await else { return };
            arriving.set(Some((activity, backlog.clone())));
            // How a client's connection ends is its own business.
            backlog.within(&backlogs, http.call((backlog.meter(wire), Some(peer)))).await;
        }
    };
    let (listener, mut connections) = (listener.try_into()?, Connections::default());
    tokio::select! {
        never = connections.accept(listener, capacity, &logger, serve_one) => match never {},
        () = stop => {}
    }
    connections.close().await;
    Ok(())
}

/// Hands what is known of its connection to a request whose turn has come.
fn begin(mut request: Request) -> Request {
    if let Some(data) = request.take_conn_data()
        && let Some((activity, backlog)) = data.get::<(Activity, Backlog)>().cloned()
    {
        backlog.begin_request(data);
        request.extensions_mut().insert(activity);
        request.extensions_mut().insert(backlog);
    }
    request
}

async fn shake_hands(stream: TcpStream, tls: Option<TlsAcceptor>) -> Option<AnyWire> {
    Some(match tls {
        Some(tls) => Box::new(timeout(HEAD_TIMEOUT, tls.accept(stream)).await.ok()?.ok()?),
        None => Box::new(stream),
    })
}
