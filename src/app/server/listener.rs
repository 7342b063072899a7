//! A network's listener. It is built from actix's parts, because `HttpServer` shows a connection only after
//! its handshake or first bytes, and an address must be counted and charged from the accept.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix_http::{HttpService, Protocol};
use actix_service::{Service, ServiceFactory, fn_factory, fn_service, map_config};
use actix_web::dev::{AppConfig, Extensions, Server};
use actix_web::{App, web};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::request;
use super::stream::Stream;
use crate::broker::gateway::{Gateway, Network};
use crate::crypto::tls::PeerCertificates;
use crate::platform::rate_limit::Pacer;

/// What one serving thread holds.
pub struct Worker {
    pub gateway: Arc<Gateway>,
    pub network: Arc<Network>,
    pub pacer: Pacer,
    tls: Option<TlsAcceptor>,
}

type Connection = (Stream, Protocol, Option<SocketAddr>);

pub fn bind(gateway: &Arc<Gateway>, network: &Arc<Network>, tls: Option<TlsAcceptor>) -> io::Result<Server> {
    let server = Server::build()
        .disable_signals()
        .shutdown_timeout(10)
        .backlog(1024)
        .max_concurrent_connections(CONNECTIONS_PER_CORE);
    let stopping = server.graceful_shutdown_signal();
    let shared = (Arc::clone(gateway), Arc::clone(network), tls, stopping);
    let start_worker = move || {
        let (gateway, network, tls, stopping) = shared.clone();
        async move {
            let pacer =
                Pacer::new(Arc::clone(&gateway.limits.activity), gateway.metrics.delays(&network.name));
            let worker = Rc::new(Worker { gateway, network, pacer, tls });
            let stopped = move || {
                let stopping = stopping.clone();
                async move { stopping.notified().await }
            };
            let http = Rc::new(http_service(Rc::clone(&worker), stopped).await?);
            Ok::<_, ()>(fn_service(move |socket: TcpStream| {
                serve(Rc::clone(&worker), Rc::clone(&http), socket)
            }))
        }
    };
    Ok(server.bind(&network.name, network.settings.listen, move || fn_factory(start_worker.clone()))?.run())
}

async fn http_service<F: Future<Output = ()> + 'static>(
    worker: Rc<Worker>,
    stopped: impl Fn() -> F + 'static,
) -> Result<impl Service<Connection>, ()> {
    let handler = move |request, payload| request::handle(Rc::clone(&worker), request, payload);
    let app = map_config(App::new().default_service(web::to(handler)), |()| AppConfig::default());
    let factory = HttpService::build()
        .graceful_shutdown_signal(stopped)
        .client_request_timeout(HEAD_TIME)
        .client_disconnect_timeout(Duration::from_secs(1))
        .h2_max_concurrent_streams(STREAMS_PER_CONNECTION)
        .h2_max_header_list_size(MAX_HEAD)
        .on_connect_ext(|stream: &Stream, data: &mut Extensions| {
            data.insert(stream.reading.clone());
            if let Some(certificates) = &stream.certificates {
                data.insert(certificates.clone());
            }
        })
        .finish(app);
    ServiceFactory::<Connection>::new_service(&factory, ()).await
}

async fn serve(worker: Rc<Worker>, http: Rc<impl Service<Connection>>, socket: TcpStream) -> io::Result<()> {
    let peer = socket.peer_addr()?;
    let gateway = &worker.gateway;
    let converse = async {
        let (stream, protocol) = timeout(HEAD_TIME, open(socket, worker.tls.as_ref())).await??;
        if protocol == Protocol::Http2 {
            stream.reading.resume(usize::MAX);
        }
        // How a connection ends is the client's affair.
        let _ = http.call((stream, protocol, Some(peer))).await;
        Ok(())
    };
    // Its clients are told apart request by request.
    if gateway.config.is_trusted_proxy(peer.ip().to_canonical()) {
        return converse.await;
    }
    match gateway.limits.connection(peer.ip().into()) {
        Ok(_permit) => worker.pacer.share(peer.ip().into(), Instant::now()).paced(converse).await,
        Err(limit) => {
            gateway.metrics.refusal(&worker.network.name, limit.check());
            if let Some(refusal) = gateway.limits.refusal_to_log(limit, gateway.clock.now()) {
                refusal.log(&worker.network.name);
            }
            Ok(())
        }
    }
}

/// Shakes hands, and finds out which version of HTTP the client speaks.
async fn open(socket: TcpStream, tls: Option<&TlsAcceptor>) -> io::Result<(Stream, Protocol)> {
    socket.set_nodelay(true)?;
    // Or a client that never reads its answers would keep its place for ever.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(Duration::from_secs(30)));
    let Some(tls) = tls else {
        let mut start = [0; HTTP2_PREFACE.len()];
        socket.peek(&mut start).await?;
        let protocol = if start == HTTP2_PREFACE { Protocol::Http2 } else { Protocol::Http1 };
        return Ok((Stream::new(socket, None), protocol));
    };
    let transport = Box::pin(tls.accept(socket)).await?;
    let session = transport.get_ref().1;
    let protocol = if session.alpn_protocol() == Some(b"h2") { Protocol::Http2 } else { Protocol::Http1 };
    let certificates = session
        .peer_certificates()
        .map(|chain| PeerCertificates(chain.iter().map(|certificate| certificate.to_vec()).collect()));
    Ok((Stream::new(transport, certificates), protocol))
}

const CONNECTIONS_PER_CORE: usize = 4096;
const STREAMS_PER_CONNECTION: u32 = 128;
/// For the handshake, and again for each request's head.
const HEAD_TIME: Duration = Duration::from_secs(5);
/// What actix allows in HTTP/1.
const MAX_HEAD: u32 = 128 << 10;
/// Its start; RFC 9113, section 3.4.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2";
