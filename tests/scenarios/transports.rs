//! Backends are reached by name, over TLS, over HTTP/2 and through Unix sockets.

use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsAcceptor;

use crate::harness::*;

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// A backend on `port` that the scriptable origin cannot be. It serves until dropped.
struct Server {
    port: u16,
    _runtime: Runtime,
}

fn runtime() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_io().build().unwrap()
}

impl Server {
    /// Passes connections on to `origin`, or speaks HTTP/2 itself if there is none.
    fn start(identity: Option<&Identity>, origin: Option<&Origin>) -> Self {
        let (runtime, origin) = (runtime(), origin.map(|origin| origin.address));
        let tls = identity.map(|identity| {
            let mut config = identity.server_config();
            config.alpn_protocols = vec![origin.map_or("h2", |_| "http/1.1").into()];
            TlsAcceptor::from(Arc::new(config))
        });
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let port = listener.local_addr().unwrap().port();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let tls = tls.clone();
                tokio::spawn(async move {
                    let mut stream: Box<dyn Stream> = match tls {
                        Some(tls) => Box::new(tls.accept(stream).await?),
                        None => Box::new(stream),
                    };
                    match origin {
                        Some(origin) => pass_on(&mut stream, origin).await,
                        None => echo_over_http2(stream).await,
                    }
                });
            }
        });
        Self {
            port,
            _runtime: runtime,
        }
    }
}

async fn pass_on(stream: &mut impl Stream, origin: std::net::SocketAddr) -> anyhow::Result<()> {
    copy_bidirectional(stream, &mut TcpStream::connect(origin).await?).await?;
    Ok(())
}

/// Passes connections at `path` on to `origin`, until the runtime is dropped.
fn unix_socket(path: &Path, origin: &Origin) -> Runtime {
    let (runtime, address) = (runtime(), origin.address);
    let listener = runtime
        .block_on(async { UnixListener::bind(path) })
        .unwrap();
    runtime.spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move { pass_on(&mut stream, address).await });
        }
    });
    runtime
}

/// Answers with a page that quotes the request and leads to `/next`.
async fn echo_over_http2(stream: impl Stream) -> anyhow::Result<()> {
    let mut connection = h2::server::handshake(stream).await?;
    while let Some((request, mut respond)) = connection.accept().await.transpose()? {
        tokio::spawn(async move {
            let (head, mut body) = request.into_parts();
            let (host, path) = (head.uri.host().unwrap_or_default(), head.uri.path());
            let mut page = format!("<a rel=next href=/next></a>{} {host}{path} ", head.method);
            while let Some(data) = body.data().await {
                page += std::str::from_utf8(&data?)?;
            }
            let response = http::Response::builder()
                .header("content-type", "text/html")
                .header("cache-control", "max-age=600");
            let mut sending = respond.send_response(response.body(())?, false)?;
            anyhow::Ok(sending.send_data(page.into(), true)?)
        });
    }
    Ok(())
}

fn proxy_for(backend: &str) -> Proxy {
    Proxy::start(&format!("sites: [{{ backends: [{{ {backend} }}] }}]"))
}

fn trusting(authority: &Authority, host: &str, server: &Server) -> String {
    let (port, file) = (server.port, authority.file.display());
    format!("url: 'https://{host}:{port}', ca_file: '{file}'")
}

#[track_caller]
fn assert_serves_and_prefetches(origin: &Origin, proxy: &Proxy) {
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::page("two"));
    assert_eq!(proxy.get("/1").status, 200);
    assert_eq!(origin.last("/1").header("host"), HOST);
    assert!(proxy.get("/2").is_hit());
}

#[test]
fn a_backend_is_reached_by_name_and_again_after_an_outage() {
    let mut origin = Origin::start();
    let proxy = proxy_for(&format!(
        "url: 'http://localhost:{}'",
        origin.address.port()
    ));
    assert_serves_and_prefetches(&origin, &proxy);
    origin.stop();
    assert_eq!(proxy.get("/3").status, 502);
    origin.restart();
    assert_eq!(proxy.get("/3").status, 404);
}

#[test]
fn a_backend_is_reached_through_a_unix_socket() {
    let (origin, folder) = (Origin::start(), tempfile::tempdir().unwrap());
    let path = folder.path().join("my app.sock");
    let proxy = proxy_for(&format!("url: 'unix:{}'", path.display()));
    assert_eq!(proxy.get("/early").status, 502);
    let _socket = unix_socket(&path, &origin);
    assert_serves_and_prefetches(&origin, &proxy);
}

#[test]
fn https_works_with_a_custom_authority_by_name_by_address_and_by_server_name() {
    let authority = Authority::generate();
    for (certified, host, more) in [
        ("localhost", "localhost", ""),
        ("127.0.0.1", "127.0.0.1", ""),
        ("app.test", "127.0.0.1", ", server_name: app.test"),
    ] {
        let origin = Origin::start();
        let server = Server::start(Some(&authority.issue(&[certified])), Some(&origin));
        let proxy = proxy_for(&(trusting(&authority, host, &server) + more));
        assert_serves_and_prefetches(&origin, &proxy);
    }
}

#[test]
fn nothing_is_sent_to_a_backend_whose_certificate_is_not_trusted() {
    let (origin, right, wrong) = (
        Origin::start(),
        Authority::generate(),
        Authority::generate(),
    );
    let server = Server::start(Some(&right.issue(&["localhost"])), Some(&origin));
    for backend in [
        trusting(&wrong, "localhost", &server),
        trusting(&right, "localhost", &server) + ", server_name: other.test",
        format!("url: 'https://localhost:{}'", server.port),
    ] {
        let proxy = proxy_for(&backend);
        assert_eq!(proxy.get("/").status, 502, "{backend}");
        let log = proxy.process.log();
        assert!(log.contains("certificate"), "{log}");
    }
    assert_eq!(origin.count("*"), 0);
}

#[test]
fn a_connection_that_one_site_trusts_is_not_lent_to_a_site_that_does_not() {
    let (origin, right, wrong) = (
        Origin::start(),
        Authority::generate(),
        Authority::generate(),
    );
    let server = Server::start(Some(&right.issue(&["localhost"])), Some(&origin));
    let [right, wrong] = [&right, &wrong].map(|each| trusting(each, "localhost", &server));
    let proxy = Proxy::start(&format!(
        "sites: [{{ hosts: a.test, backends: [{{ {right} }}] }}, {{ backends: [{{ {wrong} }}] }}]"
    ));
    let statuses = ["a.test", "b.test"].map(|host| proxy.get_with("/", "host", host).status);
    assert_eq!(statuses, [404, 502]);
}

#[test]
fn http2_is_spoken_with_and_without_tls() {
    let authority = Authority::generate();
    let secure = Server::start(Some(&authority.issue(&["localhost"])), None);
    let plain = Server::start(None, None);
    for backend in [
        trusting(&authority, "localhost", &secure),
        format!("url: 'http://127.0.0.1:{}'", plain.port),
    ] {
        let proxy = proxy_for(&format!("{backend}, http2: true, workers: 1"));
        assert!(proxy.get("/1").text().ends_with("GET site.test/1 "));
        assert!(proxy.get("/next").is_hit(), "{backend}");
        let posted = proxy.request("/form").method("POST").body("a=1").send();
        assert!(posted.text().ends_with("POST site.test/form a=1"));
    }
}

#[test]
fn an_early_answer_is_seen_through_tls_and_through_a_unix_socket() {
    let (origin, authority) = (Origin::start(), Authority::generate());
    origin.route_early("/", |_| {
        // Nothing shows when every buffer on the way is full.
        sleep(Duration::from_millis(700));
        Reply::status(413)
            .then("Too large")
            .then_wait(&Gate::default())
    });
    let server = Server::start(Some(&authority.issue(&["localhost"])), Some(&origin));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.sock");
    let _socket = unix_socket(&path, &origin);
    for backend in [
        trusting(&authority, "localhost", &server),
        format!("url: 'unix:{}'", path.display()),
    ] {
        let proxy = proxy_for(&backend);
        let request = proxy.request("/").method("POST").body(vec![0; 30 << 20]);
        assert_eq!(request.send().text(), "Too large", "{backend}");
    }
}

#[test]
fn no_request_fails_on_a_connection_that_the_backend_has_given_up() {
    let (origin, proxy) = start();
    origin.serve("/*", Reply::status(200).header("keep-alive", "timeout=1"));
    origin.drop_requests_after_idling(Duration::from_secs(1));
    let statuses =
        || ["GET", "POST", "DELETE"].map(|method| proxy.request("/").method(method).send().status);
    assert_eq!(statuses(), [200; 3]);
    sleep(Duration::from_millis(1100));
    assert_eq!(
        proxy.request("/").method("POST").body("1").send().status,
        200
    );
    assert_eq!(statuses(), [200; 3]);
    assert_eq!(proxy.metric("backend_errors_total"), 0.0);
}

#[test]
#[ignore = "needs nginx"]
fn what_nginx_sends_over_http2_is_stored() {
    let origin = Origin::start();
    let nginx = Nginx::start(&format!(
        "location / {{ proxy_pass {origin}; proxy_buffering off; }}"
    ));
    let proxy = Proxy::start(&nginx.site());
    for length in [0, 1, 20_000, 3 << 20] {
        let file = Reply::file("image/png", noise(length)).cache_control("public, max-age=600");
        origin.serve("/*", file);
        // The first is fetched by a fill, and the second is passed.
        for (name, cookie) in [("anonymous", "_ga=1"), ("personal", "session=1")] {
            let target = format!("/{name}/{length}.png");
            let miss = proxy.get_with(&target, "cookie", cookie);
            assert!(miss.cache_status().contains("; stored"), "{target}");
            let hit = proxy.get(&target);
            assert!(hit.is_hit() && hit.body == noise(length), "{target}");
        }
    }
}

#[test]
#[ignore = "needs nginx"]
fn nginx_refuses_a_large_upload_at_once_over_http2() {
    let nginx = Nginx::start("location / { client_max_body_size 1m; }");
    let proxy = Proxy::start(&nginx.site());
    for _ in 0..4 {
        let request = proxy.request("/").method("POST").body(vec![0; 30 << 20]);
        assert_eq!(request.send().status, 413);
    }
    assert_eq!(proxy.metric("backend_errors_total"), 0.0);
}

#[test]
#[ignore = "needs nginx"]
fn when_nginx_retires_an_http2_connection_refused_requests_are_resent_and_none_is_repeated() {
    let origin = Origin::start();
    origin.route("/*", |request| Reply::status(200).then(&request.body));
    let nginx = Nginx::start(&format!(
        "keepalive_requests 5; location / {{ proxy_pass {origin}; }}"
    ));
    let proxy = Proxy::start(&nginx.site());
    for body in ["", "once"] {
        for round in 0..20 {
            let target = |post| format!("/{body}/{round}/{post}");
            let open = |post| {
                proxy
                    .request(&target(post))
                    .method("POST")
                    .body(body)
                    .open()
            };
            for (post, mut exchange) in (0..8).map(open).collect::<Vec<_>>().into_iter().enumerate()
            {
                // If the stream closes while a body is being written, Pingora does not say why.
                let (status, count) = (exchange.finish().status, origin.count(&target(post)));
                assert!(
                    (status, count) == (200, 1) || (status, count, body) == (502, 0, "once"),
                    "{status} {count}"
                );
            }
        }
    }
}
