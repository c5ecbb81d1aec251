//! Resolves a document's references to targets, and merges references to the same target.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use foldhash::{HashMap, HashSet};
use url::Url;

use super::element::Rel;
use crate::links::{Anchor, Asset, AssetKind, Links, Region, Relation};
use crate::target::{IgnoredParams, MAX_TARGET_BYTES, Target};

/// Only a page's first this many targets are kept. On a longer index, no link is likely enough to
/// be prefetched.
pub const MAX_ANCHORS: usize = 1000;

/// Only a document's first this many assets are kept. Later ones are far down the page.
pub const MAX_ASSETS: usize = 200;

/// The limit on the total length of a document's targets. A long `<base>` can make long URLs out of
/// short references.
pub const MAX_KEPT_BYTES: usize = 256 << 10;

/// The bytes of URL, base included, that are resolved for one document, each reference counting
/// as at least `MIN_REFERENCE_COST`. Without it, a long base and a million short references take seconds.
const MAX_RESOLVED_BYTES: usize = 16 << 20;
const MIN_REFERENCE_COST: usize = 256;

/// The limits on a page's `wildcard_params`, each of which lengthens all its hinted URLs.
const MAX_WILDCARD_PARAMS: usize = 12;
const MAX_PARAM_BYTES: usize = 32;

/// One link, before it is merged with the others to its target.
#[derive(Clone, Copy)]
pub struct Link {
    pub forbidden: bool,
    /// The link turns on again what its page has switched off.
    pub opted_in: bool,
    pub relation: Relation,
    pub region: Region,
    pub text: u32,
    pub style: u32,
}

impl Link {
    /// A link from a `<link>` element or `Link` header. `None` unless its `rel` is next, prev or
    /// up.
    pub fn invisible(rel: &Rel) -> Option<Self> {
        (rel.relation != Relation::None).then_some(Self {
            forbidden: rel.nofollow,
            opted_in: false,
            relation: rel.relation,
            region: Region::Head,
            text: 0,
            style: 0,
        })
    }
}

pub struct Collector {
    url: Url,
    own_target: Option<Target>,
    ignored: IgnoredParams,
    base: Option<Url>,
    encoding: &'static Encoding,
    /// `<base>` also governs the links before it, so they wait for it, up to `MAX_ANCHORS`.
    before_base: Option<Vec<(String, Link)>>,
    all_forbidden: bool,
    pub overrules_nofollow: bool,
    links_left_out: bool,
    opted_in: HashSet<Target>,
    links: Links,
    anchor_index: HashMap<Target, usize>,
    asset_index: HashMap<Target, usize>,
    kept_bytes: usize,
    resolved_bytes: usize,
}

impl Collector {
    pub fn new(url: Url, ignored: IgnoredParams) -> Self {
        Self {
            own_target: ignored.same_host(&url, &url),
            url,
            ignored,
            base: None,
            encoding: UTF_8,
            before_base: Some(Vec::new()),
            all_forbidden: false,
            overrules_nofollow: false,
            links_left_out: false,
            opted_in: HashSet::default(),
            links: Links::default(),
            anchor_index: HashMap::default(),
            asset_index: HashMap::default(),
            kept_bytes: 0,
            resolved_bytes: 0,
        }
    }

    pub fn set_encoding(&mut self, encoding: &'static Encoding) {
        self.encoding = encoding.output_encoding();
    }

    /// Only the first call counts. As in browsers, an invalid base leaves the document's URL in
    /// force.
    pub fn set_base(&mut self, reference: &str) {
        if self.base.is_none() {
            let base = self.resolve(reference);
            let base = base.filter(|base| !matches!(base.scheme(), "data" | "javascript"));
            self.base = Some(base.unwrap_or_else(|| self.url.clone()));
            self.stop_waiting_for_base();
        }
    }

    /// Takes note of a `nofollow` for the whole page.
    pub fn forbid_all(&mut self) {
        self.all_forbidden |= !self.overrules_nofollow;
    }

    /// Drops the page's links, earlier and later, except those that forbid their target or opt in.
    pub fn leave_out_links(&mut self) {
        self.links_left_out = true;
    }

    pub fn canonical(&mut self, reference: &str) {
        if self.links.canonical.is_none() {
            self.links.canonical = self.target(reference);
        }
    }

    pub fn link(&mut self, reference: String, link: Link) {
        match &mut self.before_base {
            Some(waiting) if waiting.len() < MAX_ANCHORS => waiting.push((reference, link)),
            _ => {
                self.stop_waiting_for_base();
                self.merge_link(&reference, link);
            }
        }
    }

    pub fn asset(&mut self, reference: &str, kind: AssetKind, optional: bool) {
        if is_only_fragment(reference) {
            return;
        }
        let Some(target) = self.other_target(reference) else {
            return;
        };
        if let Some(&index) = self.asset_index.get(&target) {
            self.links.assets[index].optional &= optional;
        } else if self.links.assets.len() < MAX_ASSETS && self.reserve(&target) {
            self.asset_index
                .insert(target.clone(), self.links.assets.len());
            self.links.assets.push(Asset {
                target,
                kind,
                optional,
            });
        }
    }

    /// Takes what was found.
    pub fn finish(&mut self) -> Links {
        self.stop_waiting_for_base();
        let mut links = std::mem::take(&mut self.links);
        for anchor in &mut links.anchors {
            anchor.forbidden |= self.all_forbidden;
        }
        if self.links_left_out {
            let is_kept = |a: &Anchor| a.forbidden || self.opted_in.contains(&a.target);
            links.anchors.retain(is_kept);
        }
        links.anchors.shrink_to_fit();
        links.assets.shrink_to_fit();
        links
    }

    fn stop_waiting_for_base(&mut self) {
        for (reference, link) in self.before_base.take().unwrap_or_default() {
            self.merge_link(&reference, link);
        }
    }

    /// Does not wait for a `<base>`, and so suits a `Link` header, which none governs.
    pub fn merge_link(&mut self, reference: &str, link: Link) {
        if self.base.is_none() && is_only_fragment(reference) {
            return;
        }
        let target = self.other_target(reference);
        if target.is_some() && !link.forbidden {
            self.note_wildcard_params(reference);
        }
        // Past the limit a forbidding link is not resolved. It could name any target, so all are
        // forbidden.
        self.all_forbidden |= link.forbidden && self.resolved_bytes > MAX_RESOLVED_BYTES;
        let Some(anchor) = target.and_then(|target| self.anchor(target)) else {
            return;
        };
        anchor.forbidden |= link.forbidden;
        anchor.relation = anchor.relation.max(link.relation);
        if link.region != Region::Head {
            if anchor.count == 0 {
                (anchor.region, anchor.text, anchor.style) = (link.region, link.text, link.style);
            }
            anchor.count = anchor.count.saturating_add(1);
        }
        if link.opted_in {
            let target = anchor.target.clone();
            self.opted_in.insert(target);
        }
    }

    fn note_wildcard_params(&mut self, reference: &str) {
        let Some((_, query)) = without_fragment(reference).split_once('?') else {
            return;
        };
        let noted = &mut self.links.wildcard_params;
        for name in self.ignored.other_names(query) {
            let fits = noted.len() < MAX_WILDCARD_PARAMS && name.len() <= MAX_PARAM_BYTES;
            if fits && noted.iter().all(|known| known != name) {
                noted.push(name.into());
            }
        }
    }

    /// The entry for `target`, which is made if there is room.
    fn anchor(&mut self, target: Target) -> Option<&mut Anchor> {
        if let Some(&index) = self.anchor_index.get(&target) {
            return self.links.anchors.get_mut(index);
        }
        if self.links.anchors.len() == MAX_ANCHORS || !self.reserve(&target) {
            return None;
        }
        self.anchor_index
            .insert(target.clone(), self.links.anchors.len());
        self.links.anchors.push(Anchor {
            region: Region::Head,
            count: 0,
            ..Anchor::new(target)
        });
        self.links.anchors.last_mut()
    }

    /// Counts `target` against `MAX_KEPT_BYTES`, if it fits. A target that did not fit never fits
    /// later, so it cannot be added without an earlier link's `forbidden` mark.
    fn reserve(&mut self, target: &Target) -> bool {
        let total = self.kept_bytes + target.as_str().len();
        if total <= MAX_KEPT_BYTES {
            self.kept_bytes = total;
        }
        total <= MAX_KEPT_BYTES
    }

    fn other_target(&mut self, reference: &str) -> Option<Target> {
        let target = self.target(reference)?;
        (self.own_target.as_ref() != Some(&target)).then_some(target)
    }

    fn target(&mut self, reference: &str) -> Option<Target> {
        let reference = without_fragment(reference);
        // A replacement character means that the charset was misjudged: the URL would be a guess.
        if reference.len() > MAX_TARGET_BYTES || reference.contains(char::REPLACEMENT_CHARACTER) {
            return None;
        }
        let base = self.base.as_ref().unwrap_or(&self.url);
        let cost = (base.as_str().len() + reference.len()).max(MIN_REFERENCE_COST);
        self.resolved_bytes = self.resolved_bytes.saturating_add(cost);
        if self.resolved_bytes > MAX_RESOLVED_BYTES {
            return None;
        }
        self.ignored.same_host(&self.url, &self.resolve(reference)?)
    }

    fn resolve(&self, reference: &str) -> Option<Url> {
        let options = Url::options().base_url(self.base.as_ref().or(Some(&self.url)));
        if self.encoding == UTF_8 {
            return options.parse(reference).ok();
        }
        let encoding = self.encoding;
        let encode: &dyn Fn(&str) -> Cow<'_, [u8]> = &|query| encode_query(encoding, query);
        let options = options.encoding_override(Some(encode));
        options.parse(reference).ok()
    }
}

/// Browsers send a character that the charset lacks as an escaped character reference.
fn encode_query(encoding: &'static Encoding, query: &str) -> Cow<'static, [u8]> {
    let mut escaped = String::with_capacity(query.len());
    for c in query.chars() {
        let (_, _, lacking) = encoding.encode(c.encode_utf8(&mut [0; 4]));
        if lacking {
            escaped.push_str(&format!("%26%23{}%3B", u32::from(c)));
        } else {
            escaped.push(c);
        }
    }
    encoding.encode(&escaped).0.into_owned().into()
}

fn without_fragment(reference: &str) -> &str {
    reference.split_once('#').map_or(reference, |(url, _)| url)
}

fn is_only_fragment(reference: &str) -> bool {
    let reference = reference.trim_ascii_start();
    reference.is_empty() || reference.starts_with('#')
}
