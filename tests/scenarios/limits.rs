//! The optional limits on each address, and on an upload's size.

use crate::harness::*;

fn limited(limits: &str, keys: &str) -> (Origin, Proxy) {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "limits: {{ {limits} }}\n{keys}\nsites: [{{ backends: '{origin}', prefetch: {{ enabled: false }} }}]"
    ));
    origin.serve("/*", Reply::page("page"));
    (origin, proxy)
}

#[test]
fn an_address_or_an_ipv6_prefix_is_held_to_its_rate_but_still_gets_hits() {
    let limits = "per_address: { origin_rate: 0.01, origin_burst: 2, exempt: 10.0.0.0/8 }";
    let (origin, proxy) = limited(limits, "trusted_proxies: 127.0.0.1");
    let ask = |target, address| proxy.get_with(target, "x-forwarded-for", address);
    assert_eq!(
        [
            ask("/1", "2001:db8::1").status,
            ask("/2", "2001:db8::2").status
        ],
        [200; 2]
    );
    let refusal = ask("/3", "2001:db8::3");
    assert_eq!(refusal.status, 429);
    assert!((50..=100).contains(&refusal.header("retry-after").parse::<u32>().unwrap()));
    assert_eq!(origin.count("/3"), 0);
    assert!(ask("/1", "2001:db8::3").is_hit());
    assert_eq!(ask("/3", "2001:db8:0:1::1").status, 200);
    assert_eq!(
        ["/4", "/5", "/6"].map(|target| ask(target, "10.0.0.1").status),
        [200; 3]
    );
    let counts = [
        "limited_total{limit=origin_rate}",
        "requests_total{outcome=limited}",
        "requests_total{outcome=error}",
    ];
    assert_eq!(counts.map(|name| proxy.metric(name)), [1.0, 1.0, 0.0]);
}

#[test]
fn an_address_is_held_to_its_connections_unless_it_is_a_trusted_proxy() {
    for (keys, status) in [("", 429), ("trusted_proxies: 127.0.0.1", 200)] {
        let (_origin, proxy) = limited("per_address: { connections: 2 }", keys);
        let mut open = [0; 2].map(|_| proxy.request("/").open());
        assert!(
            open.iter_mut()
                .all(|exchange| exchange.finish().status == 200)
        );
        assert_eq!(proxy.get("/").status, status);
        drop(open);
        eventually("there is room again", || proxy.get("/").status == 200);
    }
}

#[test]
fn an_upload_past_the_limit_never_reaches_the_origin_whole() {
    let (origin, proxy) = limited("upload_size: 1KiB", "");
    let post = |target| proxy.request(target).method("POST");
    assert_eq!(post("/fits").body([0; 1024]).send().status, 200);
    assert_eq!(
        post("/announced")
            .header("content-length", "1025")
            .send()
            .status,
        413
    );
    for (target, kind) in [("/document", "application/json"), ("/stream", "video/mp4")] {
        let mut upload = post(target)
            .header("content-type", kind)
            .header("transfer-encoding", "chunked")
            .open();
        [&"a".repeat(1000), &"b".repeat(1000), ""]
            .into_iter()
            .for_each(|chunk| upload.write_chunk(chunk));
        assert_eq!(upload.finish().status, 413, "{target}");
    }
    proxy.settle();
    assert_eq!(origin.count("/announced") + origin.count("/document"), 0);
    assert!(
        origin
            .requests("/stream")
            .iter()
            .all(|request| request.body.len() <= 1024 && request.answered.is_none())
    );
    assert_eq!(proxy.metric("limited_total{limit=upload_size}"), 3.0);
}
