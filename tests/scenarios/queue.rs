//! When every known worker is busy, visitors wait at the proxy, in turn and within a bound.

use crate::harness::*;

/// One worker, and a proxy that believes the addresses which requests claim.
fn one_worker(queue: &str) -> (Origin, Proxy) {
    let origin = Origin::start();
    let backends = format!("backends: [{{ url: '{origin}', workers: 1 }}]");
    let proxy = Proxy::start(&format!(
        "trusted_proxies: 127.0.0.1\nsites: [{{ {backends}, queue: {{ {queue} }} }}]"
    ));
    origin.serve("/q/*", Reply::page(""));
    (origin, proxy)
}

fn occupy(origin: &Origin, proxy: &Proxy) -> (Gate, Exchange) {
    let gate = Gate::default();
    origin.serve("/slow", Reply::page("").held_by(&gate));
    let exchange = proxy.request("/slow").open();
    origin.last("/slow");
    (gate, exchange)
}

fn ask(proxy: &Proxy, target: &str, client: u8) -> Exchange {
    let address = format!("192.0.2.{client}");
    let request = proxy.request(target);
    request.header("x-forwarded-for", &address).open()
}

fn enqueue(proxy: &Proxy, target: &str, client: u8) -> Exchange {
    let before = proxy.metric("visitors_queued");
    let exchange = ask(proxy, target, client);
    eventually("it is queued", || proxy.metric("visitors_queued") > before);
    exchange
}

#[track_caller]
fn assert_turned_away(response: &Response) {
    assert_eq!(response.status, 503);
    assert!(response.header("retry-after").parse::<u32>().is_ok());
}

#[test]
fn addresses_take_turns_and_a_full_queue_costs_the_one_that_floods_it() {
    let (origin, proxy) = one_worker("size: 4");
    let (gate, _slow) = occupy(&origin, &proxy);
    let mut flood = ["/q/a1", "/q/a2", "/q/a3", "/q/a4"].map(|target| enqueue(&proxy, target, 1));
    assert_turned_away(&ask(&proxy, "/q/a5", 1).finish());
    let mut other = ask(&proxy, "/q/b", 2);
    assert_turned_away(&flood[3].finish());
    gate.open();
    for exchange in flood[..3].iter_mut().chain([&mut other]) {
        assert_eq!(exchange.finish().status, 200);
    }
    let order = origin.requests("/q/*").into_iter().map(|r| r.target);
    let order: Vec<String> = order.collect();
    assert_eq!(order, ["/q/a1", "/q/b", "/q/a2", "/q/a3"]);
    assert_eq!(origin.peak(), 1);
    assert_eq!(proxy.metric("visitors_turned_away_total"), 2.0);
}

#[test]
fn a_visitor_who_waits_too_long_is_turned_away_and_the_backend_never_hears_of_it() {
    let (origin, proxy) = one_worker("timeout: 50ms");
    let (gate, _slow) = occupy(&origin, &proxy);
    assert_turned_away(&ask(&proxy, "/q/late", 1).finish());
    assert_eq!(proxy.metric("visitors_queued"), 0.0);
    gate.open();
    proxy.settle();
    assert_eq!(origin.count("/q/late"), 0);
    assert_eq!(proxy.get("/q/late").status, 200);
}

#[test]
fn past_the_queue_a_visitor_gets_a_stale_copy_if_one_is_allowed() {
    let (origin, proxy) = one_worker("size: 0");
    for (path, directive) in [
        ("/lenient", "stale-if-error=600"),
        ("/strict", "must-revalidate"),
    ] {
        let page = Reply::page("old").cache_control(&format!("max-age=1, {directive}"));
        origin.serve(path, page.header("etag", "\"1\""));
        proxy.get(path);
    }
    let (gate, _slow) = occupy(&origin, &proxy);
    eventually("the copies expire", || {
        ask(&proxy, "/strict", 1).finish().status != 200
    });
    assert_turned_away(&ask(&proxy, "/strict", 1).finish());
    let before = proxy.metric("visitors_turned_away_total");
    let stale = ask(&proxy, "/lenient", 1).finish();
    assert_eq!((stale.status, stale.text()), (200, "old".into()));
    assert_eq!(proxy.metric("visitors_turned_away_total"), before + 1.0);
    gate.open();
}

#[test]
fn websockets_and_event_streams_leave_the_workers_to_others() {
    let ((origin, proxy), gate) = (one_worker(""), Gate::default());
    let upgrade = Reply::status(101).header("connection", "Upgrade");
    let upgrade = upgrade.header("upgrade", "websocket");
    origin.serve("/chat", upgrade.then("open").then_echo());
    let events = Reply::file("text/event-stream; charset=utf-8", "open").then_wait(&gate);
    origin.serve("/events", events.chunked());
    let mut open = Vec::new();
    for _ in 0..3 {
        let socket = proxy.request("/chat").header("connection", "Upgrade");
        for request in [
            socket.header("upgrade", "websocket"),
            proxy.request("/events"),
        ] {
            let mut exchange = request.open();
            exchange.read_until("open");
            open.push(exchange);
        }
    }
    origin.serve("/1", Reply::leading_to("/q/2"));
    assert_eq!(ask(&proxy, "/1", 1).finish().status, 200);
    assert!(origin.last("/q/2").is_prefetch());
    gate.open();
}

#[track_caller]
fn assert_abandoned(proxy: &Proxy, count: u32) {
    eventually("they are counted as abandoned", || {
        proxy.metric("requests_total{outcome=abandoned}") == f64::from(count)
    });
}

#[test]
pub fn visitors_who_hang_up_leave_the_queue_and_cause_no_fetch() {
    let (origin, proxy) = one_worker("timeout: 1h");
    let (gate, mut slow) = occupy(&origin, &proxy);
    let mut visitors = vec![
        proxy.request("/q/shared").open(),
        proxy.request("/q/shared").open(),
        proxy.request("/q/own").header("cookie", "sid=A").open(),
        proxy.request("/q/body").body("query").open(),
    ];
    visitors.push(match Protocols::current().visitor {
        Protocol::Http1 => {
            let socket = proxy.request("/q/chat").header("connection", "Upgrade");
            socket.header("upgrade", "websocket").open()
        }
        Protocol::Http2 => {
            let upload = proxy.request("/q/half").method("POST");
            let mut upload = upload.header("transfer-encoding", "chunked").open();
            upload.write_chunk("half");
            upload
        }
    });
    proxy.settle_at(6, 0);
    eventually("all wait", || proxy.metric("visitors_queued") == 4.0);
    drop(visitors);
    assert_abandoned(&proxy, 5);
    eventually("none waits", || proxy.metric("visitors_queued") == 0.0);
    gate.open();
    slow.finish();
    proxy.settle();
    assert_eq!(origin.count("/q/*"), 0);
    assert_eq!(proxy.metric("requests_total{outcome=error}"), 0.0);
}

#[test]
pub fn a_fetch_keeps_its_place_while_any_of_its_visitors_stays() {
    let (origin, proxy) = one_worker("timeout: 1h");
    let (gate, _slow) = occupy(&origin, &proxy);
    let leader = enqueue(&proxy, "/q/first", 1);
    let mut joiner = ask(&proxy, "/q/first", 1);
    let mut later = enqueue(&proxy, "/q/later", 1);
    proxy.settle_at(4, 0);
    drop(leader);
    assert_abandoned(&proxy, 1);
    gate.open();
    assert_eq!([joiner.finish().status, later.finish().status], [200; 2]);
    assert_eq!(origin.requests("/q/*")[0].target, "/q/first");
}

#[test]
pub fn a_joiner_who_queues_for_a_fetch_of_their_own_can_leave_too() {
    let (origin, proxy) = one_worker("timeout: 1h");
    let (gate, _slow) = occupy(&origin, &proxy);
    drop(enqueue(&proxy, "/slow", 1));
    assert_abandoned(&proxy, 1);
    assert_eq!(proxy.metric("visitors_queued"), 0.0);
    gate.open();
}

#[test]
fn those_who_joined_a_queued_fetch_do_not_queue_a_second_time() {
    let (origin, proxy) = one_worker("timeout: 4s");
    let _held = occupy(&origin, &proxy);
    let began = std::time::Instant::now();
    let mut visitors = [1, 2, 3].map(|client| ask(&proxy, "/q/same", client));
    assert!(
        visitors
            .iter_mut()
            .all(|visitor| visitor.finish().status == 503)
    );
    assert!(
        began.elapsed().as_secs() < 7,
        "they waited out two timeouts"
    );
}
