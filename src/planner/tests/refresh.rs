//! Refresh-ahead.

use super::*;
use crate::config::PredictorName;

const SECOND: Duration = Duration::from_secs(1);

/// A site whose copies all last equally long, stepped in twentieths of that.
struct Stepped {
    rig: Rig,
    lifetime: Duration,
    visitors: u64,
    refreshed: Vec<(String, Arc<Variant>)>,
}

impl Stepped {
    fn new(lifetime: Duration, configure: impl FnOnce(&mut Site)) -> Self {
        Self {
            rig: Rig::with(configure),
            lifetime,
            visitors: 0,
            refreshed: Vec::new(),
        }
    }

    fn copy(&self, target: &Target) -> CopyInfo {
        CopyInfo {
            lifetime: self.lifetime,
            fresh_until: self.rig.cache.0[target],
            ..copy(target.as_str(), None)
        }
    }

    /// Returns whether the visitor waited.
    fn serve(&mut self, mut seen: Observation) -> bool {
        let now = self.rig.now;
        let expiry = self.rig.cache.0.entry(seen.target.clone()).or_default();
        if *expiry > now {
            seen.served = Served::Hit;
        } else {
            *expiry = now + self.lifetime;
        }
        (seen.at, seen.copy) = (now, Some(self.copy(&seen.target)));
        let rig = &mut self.rig;
        rig.planner.observe(&seen, &mut rig.shadow, &rig.cache).wait
    }

    fn step(&mut self, steps: u32) {
        for _ in 0..steps {
            self.rig.now = self.rig.now + self.lifetime / 20;
            while let Some(plan) = self.rig.next() {
                let Rig { now, cache, .. } = &mut self.rig;
                cache.0.insert(plan.target.clone(), *now + self.lifetime);
                self.refreshed
                    .push((plan.target.to_string(), Arc::clone(&plan.variant)));
                let (kind, copy) = (plan.kind, self.copy(&plan.target));
                self.rig.finish(plan, Prefetched::Stored { kind, copy });
            }
        }
    }

    /// Two visitors a lifetime come straight to `target`. Returns how many of them waited.
    fn arrivals(
        &mut self,
        lifetimes: usize,
        target: &str,
        change: impl Fn(&mut Observation),
    ) -> usize {
        let arrive = |_: &usize| {
            self.visitors += 1;
            let waited = self.serve(get(self.visitors, target).with(&change));
            self.step(11);
            waited
        };
        (0..2 * lifetimes).filter(arrive).count()
    }
}

#[test]
fn an_entry_page_is_kept_fresh_until_its_traffic_ends_whatever_its_lifetime() {
    for seconds in [5, 300, 86_400] {
        let mut site = Stepped::new(seconds * SECOND, |_| {});
        site.arrivals(5, "/", |_| {});
        site.refreshed.clear();
        assert_eq!(site.arrivals(20, "/", |_| {}), 0, "{seconds}");
        assert!((21..=26).contains(&site.refreshed.len()), "{seconds}");
        site.refreshed.clear();
        site.step(20 * 5);
        assert!((1..=5).contains(&site.refreshed.len()), "{seconds}");
        assert_eq!(site.rig.planner.next_refresh(), None);
    }
}

#[test]
fn a_copy_is_renewed_before_it_expires() {
    let mut site = Stepped::new(LIFETIME, |_| {});
    for visitor in 0..3 {
        site.serve(get(visitor, "/"));
    }
    let expiry = site.rig.cache.0["/"];
    site.rig.now = expiry - 10 * SECOND;
    assert!(site.rig.next().is_none());
    site.rig.now = expiry - SECOND;
    assert_eq!(site.rig.next().unwrap().target.as_str(), "/");
}

#[test]
fn a_page_that_is_no_longer_wanted_is_dropped_while_the_site_stays_busy() {
    let mut site = Stepped::new(LIFETIME, |_| {});
    site.arrivals(50, "/old", |_| {});
    site.arrivals(120, "/new", |_| {});
    site.refreshed.clear();
    site.arrivals(5, "/new", |_| {});
    assert!(!site.refreshed.is_empty());
    assert!(site.refreshed.iter().all(|(target, _)| target == "/new"));
}

#[test]
fn a_refresh_has_the_variant_of_its_copy() {
    let mut site = Stepped::new(LIFETIME, |_| {});
    site.arrivals(3, "/a", |seen| seen.variant = variant("a.test"));
    site.arrivals(3, "/b", |seen| seen.variant = variant("b.test"));
    let found: HashSet<_> = site.refreshed.into_iter().collect();
    let expected = [
        ("/a".into(), variant("a.test")),
        ("/b".into(), variant("b.test")),
    ];
    assert_eq!(found, HashSet::from_iter(expected));
}

#[test]
fn a_refresh_obeys_the_settings_and_the_deny_list() {
    let refreshes = |target, configure: fn(&mut Site)| {
        let mut site = Stepped::new(LIFETIME, configure);
        site.arrivals(10, target, |_| {});
        site.refreshed.len()
    };
    assert!(refreshes("/", |_| {}) > 0);
    assert_eq!(refreshes("/logout", |_| {}), 0);
    assert_eq!(refreshes("/", |s| s.prefetch.enabled = false), 0);
    assert_eq!(refreshes("/", |s| s.prefetch.max_origin_load = 1.0), 0);
    assert_eq!(refreshes("/", |s| s.prefetch.threshold = Some(0.9)), 0);
    assert_eq!(
        refreshes("/", |s| s.prefetch.predictor = PredictorName::Dps),
        0
    );
}

#[test]
fn only_several_peoples_requests_make_a_copy_wanted() {
    let changes: [fn(&mut Observation); 4] = [
        |seen| seen.agent = Agent::Bot,
        |seen| seen.agent = Agent::Speculative,
        |seen| seen.kind = Kind::Data,
        |seen| seen.visitor.0 = 7,
    ];
    for change in changes {
        let mut site = Stepped::new(LIFETIME, |_| {});
        site.rig.planner.assume_linked();
        site.arrivals(10, "/", change);
        assert_eq!(site.refreshed, []);
    }
}
