//! A fleet warms a site once, within one budget.

use super::*;

#[test]
#[ignore = "needs redis-server"]
fn three_nodes_divide_the_budget_and_fetch_each_page_once() {
    let origin = Origin::start();
    let pages: Vec<_> = (0..30).map(|n| format!("/p/{}/{n}", n % 3)).collect();
    let anchor = |page| format!("<a href={page}>A link</a>");
    origin.serve("/p/*", Reply::page("no links"));
    origin.serve("/", Reply::page("nothing yet"));
    let warm = "warm: { enabled: true, workers: 3, max_rate: 300, sitemaps: [] }";
    let site = format!("hosts: [{HOST}], {warm}, {NO_PREFETCH}");
    let fleet = Fleet::with_origin(origin, LONG_TIMEOUTS, &site);
    eventually("each node has a third of the budget", || {
        (fleet.nodes.iter()).all(|node| node.metric("warm_budget_workers") == 1.0)
    });

    let home = Reply::page(pages.iter().map(anchor).collect::<String>());
    fleet.origin.serve("/", home);
    fleet.nodes[0].command("purge", &["--all"]).unwrap();
    eventually("every node has every page", || {
        fleet.sum("warm_fresh_pages") == 3.0 * 31.0
    });
    for (node, page) in fleet.nodes.iter().cycle().zip(&pages) {
        assert!(node.get(page).is_hit());
        assert_eq!(fleet.origin.count(page), 1, "{page}");
    }
}
