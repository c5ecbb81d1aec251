//! The URL pool: each URL once, under a small id, with what is known about it.
//!
//! An id carries the generation of its slot. Once a URL is evicted its id finds nothing, even when
//! the slot is used again, so other tables may keep old ids without being told.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};
use slotmap::SlotMap;

use super::count::{Count, DECAY_FLOOR};
use super::demand::Demand;
use super::index::Index;
use super::lru::LruList;
use crate::cluster::{ClusterMap, REMAINDER, top_directory};
use crate::observation::{Kind, VisitorId};
use crate::target::Target;

/// The pool's limit on URL text is this many bytes times `max_urls`.
const TEXT_BYTES_EACH: usize = 128;

slotmap::new_key_type! {
    pub struct UrlId;
}

/// A hash of a top-level directory's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Directory(u32);

impl Directory {
    pub fn number(self) -> u32 {
        self.0
    }

    pub fn of(path: &str) -> Self {
        Self(FixedState::default().hash_one(top_directory(path)) as u32)
    }
}

#[derive(Debug)]
pub struct Url {
    pub target: Target,
    pub directory: Directory,
    /// How many public documents link to it, embed it, and forbid fetching it.
    pub linked_by: u32,
    pub embedded_by: u32,
    pub forbidden_by: u32,
    /// How many of the documents that embed it do not leave it optional.
    pub required_by: u32,
    /// A page that has since left the graph forbade it, or a forbidden alias redirects here.
    pub stays_forbidden: bool,
    /// A public page links to an alias that redirects here, so this URL counts as linked.
    pub counts_as_linked: bool,
    /// It is in the site's sitemap.
    pub listed: bool,
    pub visitors: Visitors,
    pub demand: Demand,
    /// Where it sent the last request, if that was redirected.
    pub redirect: Option<UrlId>,
    pub requests: Count<DECAY_FLOOR>,
    /// Its PageRank; a cluster's mean is 1.
    pub rank: f32,
}

impl Url {
    /// Whether it is a page or an asset, judged without a response.
    pub fn likely_kind(&self) -> Kind {
        match self.embedded_by {
            0 => Kind::of(None, None, self.target.path()),
            _ => Kind::Asset,
        }
    }

    pub fn is_forbidden(&self) -> bool {
        self.forbidden_by > 0 || self.stays_forbidden
    }
}

/// Tells whether three different visitors got a URL. It keeps 16 bits of each, too few to name
/// anyone, and two visitors who share them count as one, which errs on the safe side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visitors {
    None,
    One(u16),
    Two(u16, u16),
    Three,
}

impl Visitors {
    pub fn add(&mut self, visitor: VisitorId) {
        let new = FixedState::default().hash_one(visitor) as u16;
        *self = match *self {
            Self::None => Self::One(new),
            Self::One(a) if a != new => Self::Two(a, new),
            Self::Two(a, b) if a != new && b != new => Self::Three,
            same => same,
        };
    }
}

#[derive(Default)]
pub struct Pool {
    urls: SlotMap<UrlId, Url>,
    index: Index,
    lru: LruList,
    aliases: HashMap<UrlId, UrlId>,
    text_bytes: usize,
    evictions: u64,
    directories: HashMap<Box<str>, usize>,
    clusters: HashSet<Box<str>>,
    cluster_size: usize,
    max_urls: usize,
}

impl Pool {
    pub fn new(cluster_size: usize, max_urls: usize) -> Self {
        Self {
            cluster_size,
            max_urls,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.urls.len()
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    pub fn get(&self, id: UrlId) -> Option<&Url> {
        self.urls.get(id)
    }

    /// Least recently used first.
    pub fn iter(&self) -> impl Iterator<Item = (UrlId, &Url)> {
        self.lru.iter().filter_map(|id| Some((id, self.get(id)?)))
    }

    pub fn get_mut(&mut self, id: UrlId) -> Option<&mut Url> {
        self.urls.get_mut(id)
    }

    pub fn find(&self, target: &Target) -> Option<UrlId> {
        self.index
            .find(self.index.hash(target), |id| self.is(id, target))
    }

    fn is(&self, id: UrlId, target: &Target) -> bool {
        self.get(id).is_some_and(|url| url.target == *target)
    }

    /// Never evicts, so ids stay good until [`Self::evict_excess`].
    pub fn intern(&mut self, target: &Target) -> UrlId {
        let id = self.find(target).unwrap_or_else(|| self.add(target));
        self.lru.touch(id);
        id
    }

    /// Gives the same result as calling [`Self::intern`] on each target.
    pub fn intern_all(&mut self, targets: &[&Target]) -> Vec<UrlId> {
        // Each step runs over all targets before the next begins, so that CPU cache misses overlap.
        let hashes: Vec<_> = targets.iter().map(|t| self.index.hash(t)).collect();
        let guess = |hash| self.index.find(hash, |_| true);
        let guesses: Vec<_> = hashes.into_iter().map(guess).collect();
        let spelled = |id: Option<UrlId>| Some((id?, &self.get(id?)?.target));
        let guesses: Vec<_> = guesses.into_iter().map(spelled).collect();
        let check = |(guess, target): (Option<(UrlId, &Target)>, &&Target)| {
            guess.filter(|(_, own)| own == target).map(|(id, _)| id)
        };
        let known: Vec<_> = guesses.into_iter().zip(targets).map(check).collect();
        let intern = |(id, target): (Option<UrlId>, &&Target)| {
            id.inspect(|id| self.lru.touch(*id))
                .unwrap_or_else(|| self.intern(target))
        };
        known.into_iter().zip(targets).map(intern).collect()
    }

    fn add(&mut self, target: &Target) -> UrlId {
        let id = self.urls.insert(Url {
            target: target.clone(),
            directory: Directory::of(target.path()),
            linked_by: 0,
            embedded_by: 0,
            forbidden_by: 0,
            required_by: 0,
            stays_forbidden: false,
            counts_as_linked: false,
            listed: false,
            visitors: Visitors::None,
            demand: Demand::default(),
            redirect: None,
            requests: Count::default(),
            rank: 1.0,
        });
        self.index.insert(self.index.hash(target), id);
        self.text_bytes += target.as_str().len();
        let directory = top_directory(target.path());
        let size = self.directories.entry(directory.into()).or_default();
        *size += 1;
        if *size == self.cluster_size && directory != REMAINDER {
            self.clusters.insert(directory.into());
        }
        id
    }

    /// Evicts the least recently used URL, if the pool is over a bound.
    pub fn evict_excess(&mut self) -> Option<UrlId> {
        let over = self.len() > self.max_urls || self.text_bytes > self.max_urls * TEXT_BYTES_EACH;
        let id = over.then(|| self.lru.pop_oldest())??;
        let target = self.urls.remove(id)?.target;
        self.index.remove(self.index.hash(&target), id);
        self.aliases.remove(&id);
        self.text_bytes -= target.as_str().len();
        self.evictions += 1;
        let directory = top_directory(target.path());
        if let Some(size) = self.directories.get_mut(directory) {
            *size -= 1;
            if *size < self.cluster_size {
                self.clusters.remove(directory);
            }
            if *size == 0 {
                self.directories.remove(directory);
            }
        }
        Some(id)
    }

    /// The id under which the page at `id` is learned.
    pub fn page(&self, id: UrlId) -> UrlId {
        let alias = self.aliases.get(&id).copied();
        alias.filter(|a| self.urls.contains_key(*a)).unwrap_or(id)
    }

    pub fn aliases(&self) -> &HashMap<UrlId, UrlId> {
        &self.aliases
    }

    /// Records that `id` is an alias of `claimed`, the target of its redirect or canonical link.
    /// The two must be spelled alike, because sign-in redirects and site-wide canonical links name
    /// one URL from many unrelated pages.
    pub fn set_alias(&mut self, id: UrlId, claimed: Option<&Target>) -> Option<UrlId> {
        self.aliases.remove(&id);
        let own = &self.urls.get(id)?.target;
        let claimed = claimed.filter(|c| *c != own && spelled_alike(own, c))?;
        let claimed = self.intern(claimed);
        let page = self.page(claimed);
        if page != id {
            self.aliases.insert(id, page);
        }
        Some(claimed)
    }

    pub fn clusters(&self) -> ClusterMap {
        let size = |name: &str| self.directories.get(name).copied().unwrap_or(0);
        let named = self.clusters.iter().map(|name| (name.clone(), size(name)));
        let rest = self.len() - named.clone().map(|(_, size)| size).sum::<usize>();
        named.chain([(REMAINDER.into(), rest)]).collect()
    }
}

fn spelled_alike(a: &Target, b: &Target) -> bool {
    a.query() == b.query() && stem(a.path()).eq_ignore_ascii_case(stem(b.path()))
}

/// `/a` for `/a/`, `/a.html` and `/a/index.php`.
fn stem(path: &str) -> &str {
    let extensions = [".html", ".htm", ".php", ".aspx", ".asp", ".jsp"];
    let bare = extensions.iter().find_map(|end| path.strip_suffix(end));
    let bare = bare.unwrap_or(path);
    let directory = bare.strip_suffix("/index");
    directory.unwrap_or(bare).trim_end_matches('/')
}
