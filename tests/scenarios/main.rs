//! Scenarios that drive the real binary over real sockets, one module per topic.

#![cfg(test)]

mod abuse;
mod advice;
mod balancing;
mod cache_keys;
mod cache_status;
mod caching;
mod compression;
mod corners;
mod explain;
mod fast_path;
mod fleet;
mod generated;
mod harness;
mod health;
mod hints;
mod lifecycle;
mod metrics;
mod operating;
mod personal;
mod prefetch_restraint;
mod prefetch_safety;
mod prefetching;
mod protocols;
mod proxying;
mod purging;
mod queue;
mod ranges;
mod refreshing;
mod replay;
mod right_response;
mod robots;
mod running;
mod saved_model;
mod scanning;
mod secure;
mod shared_fetches;
mod staleness;
mod status;
mod status_pages;
mod streaming;
mod transports;
mod uploads;
mod visitors_first;
mod warming;
