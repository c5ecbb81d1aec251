//! The safety rules: which URLs may be prefetched at all, however likely they are.

use percent_encoding::percent_decode_str;
use slotmap::SecondaryMap;

use super::{Skip, deny};
use crate::config::Site;
use crate::model::{Url, UrlId, Visitors};
use crate::target::Target;

/// What the configuration and the built-in list say about a URL.
#[derive(Clone, Copy)]
enum Ruling {
    Never(Skip),
    Allowed,
    Unlisted,
}

pub struct Eligibility {
    site: Site,
    /// Every URL without a query counts as publicly linked.
    pub assume_linked: bool,
    /// Caches the ruling for each URL that has been a candidate.
    rulings: SecondaryMap<UrlId, Ruling>,
}

impl Eligibility {
    pub fn new(site: &Site) -> Self {
        Self {
            site: site.clone(),
            assume_linked: false,
            rulings: SecondaryMap::new(),
        }
    }

    /// A site that prefetches no clicks may still fetch ahead. Its rules hold that back too.
    pub fn even_without_prefetching(site: &Site) -> Self {
        let mut rules = site.clone();
        rules.prefetch.enabled = true;
        Self::new(&rules)
    }

    /// Whether `prefetch.allow` names a URL, which then needs no link.
    pub fn allows_unknown(&self, target: &Target) -> bool {
        matches!(self.rule_on(target), Ruling::Allowed)
    }

    pub fn check(&mut self, id: UrlId, url: &Url) -> Result<(), Skip> {
        let ruling = self.rulings.get(id).copied().unwrap_or_else(|| {
            let ruling = self.rule_on(&url.target);
            self.rulings.insert(id, ruling);
            ruling
        });
        match ruling {
            Ruling::Never(skip) => Err(skip),
            _ if url.is_forbidden() => Err(Skip::Forbidden),
            Ruling::Allowed => Ok(()),
            Ruling::Unlisted if is_public(url, self.assume_linked) => Ok(()),
            Ruling::Unlisted => Err(Skip::TooFewVisitors),
        }
    }

    /// Whether a link from a public page would be enough to let `target` be fetched.
    pub fn allows_if_linked(&self, target: &Target) -> bool {
        match self.rule_on(target) {
            Ruling::Never(_) => false,
            Ruling::Allowed => true,
            Ruling::Unlisted => target.query().is_none(),
        }
    }

    fn rule_on(&self, target: &Target) -> Ruling {
        let settings = &self.site.prefetch;
        let (path, whole) = (target.path(), target.as_str());
        let decode = |text| percent_decode_str(text).decode_utf8_lossy();
        let spellings = [path.into(), whole.into(), decode(path), decode(whole)];
        let allowing = settings.allow.matching(whole);
        if !self.site.settings_for(path).prefetch {
            Ruling::Never(Skip::Disabled)
        } else if spellings.iter().any(|text| settings.deny.matches(text))
            || deny::is_denied(target, &allowing)
        {
            Ruling::Never(Skip::Denied)
        } else if allowing.iter().any(|own| covers_query(own, target)) {
            Ruling::Allowed
        } else {
            Ruling::Unlisted
        }
    }
}

/// Whether a pattern that matches `target` does so without a star in its query running on into
/// further parameters. Such a star would have to cover a separator that the pattern lacks.
fn covers_query(pattern: &str, target: &Target) -> bool {
    let separators = |query: &str| query.matches(['&', ';']).count();
    let given = separators(target.query().unwrap_or_default());
    (pattern.split_once('?')).is_none_or(|(_, query)| given <= separators(query))
}

/// Tells whether a URL is denied, even on a path where nothing is prefetched anyway.
pub fn deny_list(site: &Site) -> impl Fn(&Target) -> bool + use<> {
    let mut lists = Site::default();
    lists.prefetch.deny = site.prefetch.deny.clone();
    lists.prefetch.allow = site.prefetch.allow.clone();
    let rules = Eligibility::new(&lists);
    move |target| matches!(rules.rule_on(target), Ruling::Never(_))
}

/// Tells whether a URL that a public page links to may be fetched.
pub fn links_to_follow(site: &Site) -> impl Fn(&Target) -> bool + use<> {
    let rules = Eligibility::even_without_prefetching(site);
    move |target| rules.allows_if_linked(target)
}

/// Whether it is known not to be a one-time link.
pub fn is_public(url: &Url, assume_linked: bool) -> bool {
    let linked = assume_linked || url.linked_by > 0 || url.counts_as_linked;
    url.embedded_by > 0
        || url.listed
        || url.visitors == Visitors::Three
        || (linked && url.target.query().is_none())
}
