//! For whom a site is warmed: its hosts, and the schemes and few variants that visitors use there.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlink::LinkedHashMap;
use http::HeaderValue;
use http::header::{ACCEPT, ACCEPT_ENCODING};

use crate::cache::is_keyed_forwarding;
use crate::model::Visitors;
use crate::observation::{Variant, VisitorId};
use crate::target::host_name;

const MAX_NAMED_HOSTS: usize = 16;
const MAX_PER_HOST: usize = 6;
/// When the table is full, the least used variant leaves it.
const MAX_COUNTED: usize = 256;
/// A variant needs this share of the visitors of its host's most used one.
const MIN_SHARE: f32 = 0.1;
/// What is being warmed counts for this much more, so that a close race does not change the choice.
const INCUMBENCY: f32 = 1.25;
/// The counts are halved after this many visitors, so that they follow changes.
const HALF_LIFE: u32 = 1024;
/// After the first few visitors, the choice is made once for this many.
const CHOICE_INTERVAL: u32 = 32;

const BROWSER_ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const BROWSER_CODINGS: &str = "gzip, deflate, br, zstd";

struct Usage {
    count: f32,
    visitors: Visitors,
    last: Option<VisitorId>,
}

pub struct Variants {
    named: Vec<Box<str>>,
    /// The scheme and host to assume where there has been no visitor.
    guess: Option<Variant>,
    /// The origin redirects to `https`, whatever the guess was.
    needs_https: bool,
    /// Named hosts whose home page redirects to another host.
    aliases: Vec<Box<str>>,
    used: LinkedHashMap<Arc<Variant>, Usage>,
    counted: u32,
    /// The main variant is first.
    chosen: Arc<[Arc<Variant>]>,
    has_grown: bool,
}

impl Variants {
    pub fn new(hosts: &[String]) -> Self {
        let exact = hosts.iter().filter(|host| !host.starts_with('*'));
        Self {
            named: (exact.take(MAX_NAMED_HOSTS).map(|host| host.as_str().into())).collect(),
            guess: None,
            needs_https: false,
            aliases: Vec::new(),
            used: LinkedHashMap::new(),
            counted: 0,
            chosen: Arc::default(),
            has_grown: false,
        }
    }

    pub fn chosen(&self) -> &Arc<[Arc<Variant>]> {
        &self.chosen
    }

    /// The main variant, if it comes from visitors.
    pub fn most_used(&self) -> Option<&Arc<Variant>> {
        self.chosen.first().filter(|_| !self.used.is_empty())
    }

    /// Whether a variant has been added since the last call.
    pub fn take_growth(&mut self) -> bool {
        std::mem::take(&mut self.has_grown)
    }

    pub fn assume(&mut self, place: &Variant) {
        let https = place.https || self.needs_https;
        self.guess = Some(Variant {
            https,
            ..place.clone()
        });
        self.choose();
    }

    /// Learns that a variant's home page is on another host, or else in another scheme.
    pub fn home_moved(&mut self, variant: &Variant, to_other_host: bool) {
        let name: Box<str> = host_name(&variant.host).into();
        if !to_other_host {
            self.needs_https = true;
            self.guess.iter_mut().for_each(|guess| guess.https = true);
        } else if self.named.contains(&name) && !self.aliases.contains(&name) {
            self.aliases.push(name);
        }
        self.choose();
    }

    /// Counts a person who got a cacheable page.
    pub fn count(&mut self, variant: &Arc<Variant>, visitor: VisitorId) {
        if self.used.len() == MAX_COUNTED && !self.used.contains_key(variant) {
            let least = (self.used.iter()).min_by(|a, b| a.1.count.total_cmp(&b.1.count));
            if let Some(least) = least.map(|(variant, _)| Arc::clone(variant)) {
                self.used.remove(&least);
            }
        }
        let usage = self.used.entry(Arc::clone(variant)).or_insert(Usage {
            count: 0.0,
            visitors: Visitors::None,
            last: None,
        });
        if usage.last.replace(visitor) == Some(visitor) {
            return;
        }
        usage.count += 1.0;
        usage.visitors.add(visitor);
        self.counted = self.counted.wrapping_add(1);
        if self.counted.is_multiple_of(HALF_LIFE) {
            self.used.values_mut().for_each(|usage| usage.count /= 2.0);
        }
        if self.counted < CHOICE_INTERVAL || self.counted.is_multiple_of(CHOICE_INTERVAL) {
            self.choose();
        }
    }

    fn choose(&mut self) {
        let guessed = self.guess.as_ref().map(|guess| host_name(&guess.host));
        let Some(main) = self.most_visited_host().or(guessed) else {
            return;
        };
        let others = self.named.iter().map(|name| &**name);
        let hosts = [main].into_iter().chain(others.filter(|h| *h != main));
        let chosen: Arc<[_]> = hosts.flat_map(|host| self.of_host(host, main)).collect();
        self.has_grown |= chosen.iter().any(|new| !self.chosen.contains(new));
        self.chosen = chosen;
    }

    fn most_visited_host(&self) -> Option<&str> {
        let mut totals = BTreeMap::<&str, f32>::new();
        for (variant, usage) in &self.used {
            *totals.entry(host_name(&variant.host)).or_default() += usage.count;
        }
        let current = self.chosen.first().map(|main| host_name(&main.host));
        if let Some(total) = current.and_then(|host| totals.get_mut(host)) {
            *total *= INCUMBENCY;
        }
        let most = totals.into_iter().max_by(|a, b| a.1.total_cmp(&b.1));
        most.map(|(host, _)| host)
    }

    fn of_host(&self, host: &str, main: &str) -> Vec<Arc<Variant>> {
        let weight = |(variant, usage): &(&Arc<Variant>, &Usage)| {
            let is_chosen = self.chosen.contains(variant);
            usage.count * if is_chosen { INCUMBENCY } else { 1.0 }
        };
        let is_here = |(variant, _): &(&Arc<Variant>, _)| host_name(&variant.host) == host;
        let mut used: Vec<_> = self.used.iter().filter(is_here).collect();
        used.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
        let Some(&(most_used, _)) = used.first() else {
            let is_alias = host != main && self.aliases.iter().any(|alias| **alias == *host);
            return Vec::from_iter(self.guess_for(host).filter(|_| !is_alias));
        };
        let least = MIN_SHARE * weight(&used[0]);
        // One visitor's odd headers must not shape the copies of a whole site.
        used.retain(|each| each.1.visitors == Visitors::Three && weight(each) >= least);
        if used.is_empty() {
            return vec![as_a_browser(most_used)];
        }
        let common = used.into_iter().take(MAX_PER_HOST);
        common.map(|(variant, _)| Arc::clone(variant)).collect()
    }

    fn guess_for(&self, host: &str) -> Option<Arc<Variant>> {
        let mut guess = self.guess.clone()?;
        if host_name(&guess.host) != host {
            guess.host = host.into();
        }
        Some(as_a_browser(&guess))
    }
}

/// The same scheme and host, with a browser's usual headers.
fn as_a_browser(place: &Variant) -> Arc<Variant> {
    let usual = [(ACCEPT, BROWSER_ACCEPT), (ACCEPT_ENCODING, BROWSER_CODINGS)];
    let mut variant = place.clone();
    (variant.headers).retain(|(name, _)| is_keyed_forwarding(name));
    (variant.headers).extend(usual.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Arc::new(variant)
}
