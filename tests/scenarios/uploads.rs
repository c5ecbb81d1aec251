//! Request bodies that come slowly, stall, are refused, or outlive their sender.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread::sleep;
use std::time::Duration;

use crate::harness::*;

/// Too long to be read before a worker is taken.
const LARGE: usize = 2 << 20;

fn start_limited(limits: &str, backend: &str, site: &str) -> (Origin, Proxy) {
    let origin = Origin::start();
    origin.route("/echo*", |request| Reply::status(200).then(&request.body));
    let proxy = Proxy::start(&format!(
        "limits: {{ {limits} }}\nsites: [{{ {site} backends: [{{ {backend} url: '{origin}' }}] }}]"
    ));
    (origin, proxy)
}

/// Sends the head of a `POST` whose body is still to be written.
fn announce(proxy: &Proxy, target: &str, length: usize) -> Exchange {
    let request = proxy.request(target).method("POST");
    request.header("content-length", &length.to_string()).open()
}

#[test]
pub fn a_small_body_is_read_before_a_worker_is_taken() {
    let (origin, proxy) = start_limited("", "workers: 1,", "");
    let bodies = [2, 50_000, 65_536, 65_537, 256 << 10].map(noise);
    let mut sized = bodies.each_ref().map(|body| {
        let mut exchange = announce(&proxy, "/echo", body.len());
        exchange.write(&body[..body.len() / 2]);
        exchange
    });
    let form = proxy.request("/echo").method("PUT");
    let form = form.header("content-type", "multipart/form-data; boundary=x");
    let mut form = form.header("transfer-encoding", "chunked").open();
    form.write_chunk("first");
    proxy.settle_at(6, 0);
    assert_eq!(proxy.request("/page").open().finish().status, 404);
    assert_eq!(origin.count("/echo"), 0);
    for (exchange, body) in sized.iter_mut().zip(&bodies) {
        exchange.write(&body[body.len() / 2..]);
        assert!(exchange.finish().body == *body, "{}", body.len());
    }
    form.write_chunk(" second");
    form.write_chunk("");
    assert_eq!(form.finish().text(), "first second");
}

#[test]
pub fn a_form_without_a_length_arrives_whole_at_any_size() {
    let (_origin, proxy) = start_limited("", "", "");
    for pieces in [
        &[][..],
        &[49_152],
        &[49_153],
        &[49_000, 60_000],
        &[70_000; 9],
    ] {
        let request = proxy.request("/echo").method("POST");
        let request = request.header("content-type", "application/json");
        let mut exchange = request.header("transfer-encoding", "chunked").open();
        let mut sent = String::new();
        for (length, letter) in pieces.iter().zip('a'..) {
            let piece = letter.to_string().repeat(*length);
            exchange.write_chunk(&piece);
            sent += &piece;
        }
        exchange.write_chunk("");
        assert!(exchange.finish().text() == sent, "{pieces:?}");
    }
}

#[test]
fn a_sender_who_expects_100_continue_is_asked_for_a_small_body() {
    let (origin, proxy) = start_limited("", "", "");
    let request = proxy.request("/echo").method("POST");
    let request = request.header("expect", "100-continue");
    let mut exchange = request.header("content-length", "4").open();
    assert!(exchange.raw_head().starts_with("HTTP/1.1 100"));
    exchange.write("body");
    assert_eq!(exchange.finish().text(), "body");
    assert_eq!(origin.last("/echo").header("expect"), "");
}

#[test]
pub fn a_whole_request_reaches_the_origin_after_its_sender_has_left() {
    let ((origin, proxy), gate) = (start_limited("", "workers: 1,", ""), Gate::default());
    origin.serve("/busy", Reply::page("").held_by(&gate));
    let _busy = proxy.request("/busy").open();
    origin.last("/busy");
    let lengths = [0, 10, 50_000, 200_000];
    let senders = lengths.map(|length| {
        let request = proxy.request(&format!("/hook/{length}")).method("POST");
        request.body(noise(length)).open()
    });
    let stream = proxy.request("/hook/stream").method("PUT");
    let mut stream = stream.header("transfer-encoding", "chunked").open();
    stream.write_chunk("all");
    stream.write_chunk("");
    eventually("all wait for the worker", || {
        proxy.metric("visitors_queued") == 5.0
    });
    drop((senders, stream));
    if Protocols::current().visitor == Protocol::Http2 {
        eventually("they have left", || proxy.metric("connections") == 1.0);
    }
    gate.open();
    for length in lengths {
        eventually(&format!("{length} bytes arrive"), || {
            let request = origin.last(&format!("/hook/{length}"));
            request.answered.is_some() && request.body == noise(length)
        });
    }
    eventually("the stream arrives", || {
        origin.last("/hook/stream").body == b"all"
    });
    proxy.settle();
}

#[test]
pub fn a_steady_upload_may_outlast_the_read_timeout() {
    let (origin, proxy) = start_limited("", "", "timeouts: { read: 1s },");
    let body = noise(LARGE);
    let mut exchange = announce(&proxy, "/echo", LARGE);
    for piece in body.chunks(LARGE / 8) {
        exchange.write(piece);
        sleep(Duration::from_millis(250));
    }
    assert!(exchange.finish().body == body);
    // The timeout runs from the body's end.
    origin.serve("/silent", Reply::page("").held_by(&Gate::default()));
    let silent = proxy.request("/silent").method("POST").body(&body).send();
    assert_eq!(silent.status, 504);
}

#[test]
pub fn stalled_uploads_get_408_and_the_backend_is_not_blamed() {
    let (_origin, proxy) = start_limited("idle_timeout: 2s", "", "timeouts: { read: 500ms },");
    let stalled = [9, LARGE, LARGE, LARGE].map(|length| {
        let mut exchange = announce(&proxy, "/echo", length);
        exchange.write("part");
        exchange
    });
    assert_eq!(stalled.map(|mut each| each.finish().status), [408; 4]);
    assert_eq!(proxy.metric("backend_errors_total"), 0.0);
    assert_eq!(proxy.metric("backend_up"), 1.0);
}

#[test]
pub fn an_early_answer_reaches_a_visitor_who_sends_the_whole_body_first() {
    let (origin, proxy) = start();
    let body = vec![b'x'; 30 << 20];
    for (status, text) in [(413, "Too large"), (401, ""), (200, "Already here")] {
        let reply = Reply::status(status).then(text);
        origin.serve_early("/upload", reply.then_wait(&Gate::default()));
        let response = proxy.request("/upload").method("PUT").body(&body).send();
        assert_eq!((response.status, response.text()), (status, text.into()));
    }
    assert_eq!(proxy.metric("backend_errors_total"), 0.0);
}

#[test]
pub fn an_answer_that_comes_while_the_upload_is_blocked_is_passed_on() {
    let (origin, proxy) = start();
    origin.route_early("/upload", |_| {
        // Nothing shows when every buffer on the way is full.
        sleep(Duration::from_millis(700));
        Reply::status(413)
            .then("Too large")
            .then_wait(&Gate::default())
    });
    let request = proxy.request("/upload").method("POST");
    assert_eq!(request.body(vec![0; 30 << 20]).send().text(), "Too large");
}

#[test]
fn a_backend_that_neither_reads_nor_answers_gives_504() {
    let (origin, proxy) = start_with("timeouts: { write: 500ms }");
    origin.serve_early("/upload", Reply::page("").held_by(&Gate::default()));
    let request = proxy.request("/upload").method("POST");
    assert_eq!(request.body(vec![0; 30 << 20]).send().status, 504);
    assert_eq!(proxy.metric("backend_errors_total"), 1.0);
}

#[test]
fn line_ends_after_a_body_are_ignored() {
    let (_origin, proxy) = start_limited("header_timeout: 1s, idle_timeout: 2s", "", "");
    let post = "POST /echo HTTP/1.1\r\nhost: a\r\n";
    let sized = format!("{post}content-length: 1\r\n\r\nx\r\n");
    let chunked = format!("{post}transfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n\n\r\n");
    let mut exchange = Exchange::raw(proxy.address, [&*sized, &chunked, &sized].concat());
    assert_eq!([(); 3].map(|()| exchange.finish().text()), ["x"; 3]);
    // The connection ends as an idle one does, without a word.
    assert!(exchange.try_finish().is_err());
}

#[test]
pub fn a_stream_of_json_messages_is_not_read_ahead() {
    let (origin, proxy) = start_limited("", "", "");
    for kind in ["grpc+json", "connect+json", "stream+json"] {
        let request = proxy.request(&format!("/{kind}")).method("POST");
        let request = request.header("content-type", &format!("application/{kind}"));
        let mut exchange = request.header("transfer-encoding", "chunked").open();
        exchange.write_chunk("{}");
        eventually("the first message arrives", || {
            origin.last(&format!("/{kind}")).body == b"{}"
        });
    }
}

#[test]
pub fn a_streamed_body_ends_once_and_leaves_its_connection_fit_for_the_next() {
    let (origin, proxy) = start_limited("", "", "");
    let request = proxy.request("/echo").method("PUT");
    let mut exchange = request.header("transfer-encoding", "chunked").open();
    exchange.write_chunk("first");
    eventually("it arrives", || origin.last("/echo").body == b"first");
    exchange.write_chunk("");
    assert_eq!(exchange.finish().text(), "first");
    proxy.settle();
    assert_eq!(
        proxy
            .request("/echo")
            .method("POST")
            .body("next")
            .send()
            .text(),
        "next"
    );
    assert_eq!(origin.count("/echo"), 2);
}

#[test]
pub fn the_response_to_a_post_ends_when_its_reader_leaves() {
    let (origin, proxy) = start_limited("", "", "");
    let stream = Reply::file("application/x-ndjson", "{}").chunked();
    origin.serve("/", stream.then_wait(&Gate::default()));
    proxy
        .request("/")
        .method("POST")
        .body("ask")
        .open()
        .read_until("{}");
    proxy.settle();
}

#[test]
fn a_connection_outlives_a_100_continue() {
    let (origin, proxy) = start_limited("", "", "");
    let head =
        "POST /echo HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 4\r\n\r\n";
    let mut exchange = Exchange::raw(proxy.address, "");
    for _ in 0..2 {
        exchange.write(format!("{head}body"));
        assert_eq!(exchange.finish().text(), "body");
    }
    // An answer that comes before the body's end still closes it.
    origin.serve_early(
        "/echo",
        Reply::status(413).preceded_by("HTTP/1.1 100 Continue\r\n\r\n"),
    );
    exchange.write(head.replace('4', &LARGE.to_string()));
    assert_eq!(exchange.finish().header("connection"), "close");
}

#[test]
fn a_backend_that_reads_slowly_and_steadily_is_given_its_time() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: ['http://{}'], timeouts: {{ read: 2s, write: 2s }} }}]",
        listener.local_addr().unwrap()
    ));
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut piece = [0; 8 << 10];
            while let Ok(length @ 1..) = stream.read(&mut piece) {
                if piece[length - 1] == b'$' {
                    stream.write_all(b"HTTP/1.1 204 Read\r\n\r\n").unwrap();
                }
                sleep(Duration::from_millis(15));
            }
        }
    });
    let body = [vec![0; LARGE], vec![b'$']].concat();
    assert_eq!(
        proxy.request("/").method("PUT").body(body).send().status,
        204
    );
}

#[test]
fn an_early_success_whose_body_comes_while_the_upload_is_blocked_is_passed_on() {
    let (origin, proxy) = start();
    for is_chunked in [false, true] {
        let gate = Gate::default();
        let reply = Reply::status(200)
            .then("Already")
            .then_wait(&gate)
            .then(" here");
        let reply = if is_chunked { reply.chunked() } else { reply };
        origin.serve_early("/upload", reply.finally_wait(&Gate::default()));
        let mut exchange = announce(&proxy, "/upload", 30 << 20);
        exchange.read_until("Already");
        std::thread::spawn(move || {
            // Nothing shows when every buffer on the way is full.
            sleep(Duration::from_millis(700));
            gate.open();
        });
        exchange.write(vec![0; 30 << 20]);
        assert_eq!(exchange.finish().text(), "Already here");
    }
}
