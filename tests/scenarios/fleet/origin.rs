//! The origin's workers and the budget are the fleet's, not each node's.

use super::*;

fn with_workers(workers: u32) -> Fleet {
    let origin = Origin::start();
    let site = format!(
        "backends: [{{ url: '{origin}', workers: {workers} }}], prefetch: {{ robots_txt: false }}"
    );
    Fleet::with_origin(origin, LONG_TIMEOUTS, &site)
}

#[test]
#[ignore = "needs redis-server"]
fn workers_that_are_busy_for_one_node_are_not_idle_for_another() {
    let (
        Fleet {
            nodes: [a, b, _],
            origin,
            ..
        },
        gate,
    ) = (&with_workers(4), Gate::default());
    origin.serve("/slow", Reply::status(204).held_by(&gate));
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::page(""));
    let _waiting = [0; 3].map(|_| a.request("/slow").method("POST").body("").open());
    eventually("the other node knows", || {
        b.metric("backend_idle_workers") == 1.0
    });
    b.get("/1");
    assert_eq!(origin.count("/2"), 0);
    gate.open();
    eventually("it is prefetched once they are free", || {
        b.get("/1").is_hit() && origin.count("/2") == 1
    });
}

#[test]
#[ignore = "needs redis-server"]
fn the_fleets_prefetches_leave_a_worker_free_and_a_dead_nodes_slots_expire() {
    let (Fleet { nodes, origin, .. }, gate) = (&with_workers(3), Gate::default());
    origin.serve("/img/*", Reply::file("image/png", "").held_by(&gate));
    origin.route("/page/*", |request| {
        Reply::page(
            (0..3)
                .map(|n| format!("<img src=/img{}/{n}>", request.target))
                .collect::<String>(),
        )
    });
    let mut views: Vec<_> = (0..3)
        .map(|n| nodes[n].request(&format!("/page/{n}")).open())
        .collect();
    views.iter_mut().for_each(|view| drop(view.finish()));
    let at_rest = |node: &Proxy| node.metric("learner_backlog") == 0.0;
    let in_flight = || {
        nodes
            .iter()
            .map(|node| node.metric("prefetches_in_flight"))
            .sum::<f64>()
    };
    eventually("two are under way", || {
        origin.count("/img/*") >= 2 && nodes.iter().all(at_rest) && in_flight() == 2.0
    });
    assert_eq!(origin.count("/img/*"), 2);

    let (holders, others): (Vec<_>, Vec<_>) = nodes
        .iter()
        .partition(|node| node.metric("backend_requests_total") > 1.0);
    holders
        .iter()
        .for_each(|node| node.process.signal(rustix::process::Signal::KILL));
    eventually("a survivor gets the workers", || {
        others[0].request("/page/last").open().finish();
        origin.count("/img/*") > 2
    });
    gate.open();
}

#[test]
#[ignore = "needs redis-server"]
fn the_budget_is_earned_and_spent_once_for_the_whole_fleet() {
    let fleet = with_workers(32);
    fleet.origin.route("/*", |request| {
        Reply::page(
            (0..4)
                .map(|n| format!("<a href={}/{n}>{n}</a>", request.target))
                .collect::<String>(),
        )
    });
    for page in 0..20 {
        for node in &fleet.nodes {
            node.request(&format!("/{page}")).visitor(page).send();
            fleet.settle();
        }
    }
    let fetches = fleet.origin.count("*");
    // Twice a plain cache's, the starting loan, and what was in flight when the last token went.
    assert!((25..=2 * 20 + 10 + 4).contains(&fetches), "{fetches}");
    eventually("all keep the same account", || {
        let [a, b, c] = fleet
            .nodes
            .each_ref()
            .map(|node| node.metric("budget_tokens"));
        (a - b).abs() < 1.0 && (b - c).abs() < 1.0
    });
}

#[test]
#[ignore = "needs redis-server"]
fn retry_after_on_one_node_pauses_prefetching_on_all() {
    let Fleet {
        nodes: [a, b, _],
        origin,
        ..
    } = &with_workers(8);
    origin.serve("/", Reply::status(429).header("retry-after", "600"));
    a.get("/");
    eventually("the other pauses", || {
        b.metric("prefetch_limit{limit=paused}") == 1.0
    });
}

#[test]
#[ignore = "needs redis-server"]
fn without_redis_each_node_prefetches_with_its_share_of_the_workers() {
    let (mut fleet, gate) = (with_workers(7), Gate::default());
    fleet.redis.kill();
    eventually("they notice", || {
        fleet.sum("fleet_joined") == 0.0 && fleet.sum("fleet_nodes") == 3.0
    });
    fleet
        .origin
        .serve("/img/*", Reply::file("image/png", "").held_by(&gate));
    fleet.origin.serve(
        "/",
        Reply::page(
            (0..6)
                .map(|n| format!("<img src=/img/{n}>"))
                .collect::<String>(),
        ),
    );
    fleet.nodes[0].request("/").open().finish();
    eventually("two are under way", || fleet.origin.count("/img/*") >= 2);
    fleet.nodes[0].settle_at(0, 2);
    gate.open();
}
