//! Warming: a site's pages are in the cache before their first visitor.

mod crawling;
mod rounds;
mod sitemaps;

use serde_json::Value;

use crate::harness::*;

/// A budget that no scenario has to wait for.
const AMPLE: &str = "enabled: true, workers: 4, max_rate: 1000";

/// An origin whose every page exists and links nowhere, and which has no sitemap.
fn site() -> Origin {
    let origin = Origin::start();
    origin.serve("/*", Reply::page("no links"));
    for absent in ["/robots.txt", "/sitemap*", "/wp-sitemap.xml"] {
        origin.serve(absent, Reply::status(404));
    }
    origin
}

/// `warm` and `site` are the insides of YAML flow mappings.
fn yaml(origin: &Origin, warm: &str, site: &str) -> String {
    format!("sites: [{{ hosts: [{HOST}], backends: ['{origin}'], warm: {{ {warm} }}, {site} }}]")
}

/// A proxy whose first round is done.
#[track_caller]
fn warmed(origin: &Origin, warm: &str, site: &str) -> Proxy {
    let proxy = Proxy::start(&yaml(origin, &format!("{AMPLE}, {warm}"), site));
    await_round(&proxy);
    proxy
}

fn report(proxy: &Proxy) -> Value {
    serde_json::from_str::<Value>(&proxy.admin("/api/warm").text()).unwrap()["sites"][0].take()
}

#[track_caller]
fn await_round(proxy: &Proxy) {
    eventually("the round is done", || report(proxy)["done"] == true);
}

/// The pages and assets that were fetched ahead, sorted.
fn fetched(origin: &Origin) -> Vec<String> {
    let mut targets = origin.prefetched();
    targets.retain(|target| !target.contains("sitemap"));
    targets
}

fn linking(targets: &[&str]) -> Reply {
    let anchor = |target| format!("<a href='{target}'>A link</a>");
    Reply::page(targets.iter().map(anchor).collect::<String>())
}

/// Each entry is a path, which may be followed by a space and its `lastmod`.
fn xml(root: &str, tag: &str, entries: &[&str]) -> String {
    let element = |entry: &&str| {
        let (path, lastmod) = entry.split_once(' ').unwrap_or((entry, ""));
        format!("<{tag}><loc>http://{HOST}{path}</loc><lastmod>{lastmod}</lastmod></{tag}>")
    };
    let elements: String = entries.iter().map(element).collect();
    format!("<?xml version='1.0'?><{root}>{elements}</{root}>")
}

fn sitemap(entries: &[&str]) -> Reply {
    Reply::file("application/xml", xml("urlset", "url", entries))
}

fn index(entries: &[&str]) -> Reply {
    Reply::file("application/xml", xml("sitemapindex", "sitemap", entries))
}
