//! One reading of all of a site's sitemaps: it finds them, and hands their pages to the warmer.

use std::collections::{BTreeMap, HashSet, VecDeque};

use tokio::task::spawn_blocking;

use super::file::{self, Fault, Sitemap};
use super::hosts::Hosts;
use super::listing::{Listing, Update};
use super::requests::get;
use crate::coding::Coding;
use crate::config::{printable, shortened};
use crate::planner::deny_list;
use crate::prefetch::handle::SiteHandle;
use crate::prefetch::redirects::{Location, Unread};
use crate::prefetch::robots;
use crate::target::IgnoredParams;
use crate::time::Timestamp;

/// Where generators put a sitemap. They are tried in turn if `robots.txt` names none.
const USUAL_PATHS: [&str; 5] = [
    "/sitemap.xml",
    "/sitemap_index.xml",
    "/wp-sitemap.xml",
    "/sitemap.xml.gz",
    "/sitemap.txt",
];
const MAX_FILES: usize = 1000;
/// The protocol has no index within an index, but one such level is common.
const MAX_INDEX_DEPTH: u8 = 2;
/// Later problems are not reported.
const MAX_PROBLEMS: usize = 20;
/// The learner takes in this many pages at a time, between its other work.
const BATCH: usize = 512;

#[derive(Clone, Copy, PartialEq)]
enum Source {
    /// The file need not exist.
    Guess,
    /// It is named by the configuration or `robots.txt`, and then by this many indexes.
    Named(u8),
}

pub struct Reading<'a> {
    site: &'a SiteHandle,
    listing: &'a mut Listing,
    pub hosts: Hosts,
    queue: VecDeque<(Location, u8)>,
    seen: HashSet<Location>,
    /// What is wrong, by the file that it is wrong with.
    pub problems: BTreeMap<String, String>,
    /// The origin could not answer some request, or answered any.
    pub has_failed: bool,
    pub has_answered: bool,
    /// Some file listed pages of the site.
    pub has_pages: bool,
}

impl<'a> Reading<'a> {
    pub fn new(site: &'a SiteHandle, listing: &'a mut Listing, hosts: Hosts) -> Self {
        Self {
            site,
            listing,
            hosts,
            queue: VecDeque::new(),
            seen: HashSet::new(),
            problems: BTreeMap::new(),
            has_failed: false,
            has_answered: false,
            has_pages: false,
        }
    }

    pub async fn read_all(&mut self) {
        let robots_txt = self.hosts.at("/robots.txt");
        let named = match self.hosts.site.warm.sitemaps.clone() {
            Some(configured) => configured,
            None => self.named_by(&robots_txt).await,
        };
        named
            .iter()
            .for_each(|file| self.enqueue(&robots_txt, file, 0));
        self.read_queue().await;
        if self.hosts.site.warm.sitemaps.is_none() && !self.has_pages {
            for path in USUAL_PATHS {
                let file = self.hosts.at(path);
                if self.seen.insert(file.clone()) && self.read(file, Source::Guess).await {
                    break;
                }
            }
            self.read_queue().await;
        }
    }

    async fn named_by(&mut self, robots_txt: &Location) -> Vec<String> {
        let read = get(
            self.site,
            &self.hosts,
            robots_txt.clone(),
            robots::READ_BYTES,
        )
        .await;
        self.note_outcome(read.as_ref().err());
        let text = read.ok().and_then(|(fetched, _)| robots::text_of(&fetched));
        (robots::sitemaps(&text.unwrap_or_default()).map(String::from)).collect()
    }

    fn note_outcome(&mut self, unread: Option<&Unread>) {
        self.has_failed |= matches!(unread, Some(Unread::Failed(_)));
        self.has_answered |= !matches!(unread, Some(Unread::Failed(None)));
    }

    fn report(&mut self, file: &impl ToString, problem: impl ToString) {
        if self.problems.len() < MAX_PROBLEMS {
            let mut file = file.to_string();
            // The query of a configured sitemap may be a key to it.
            let named = self.hosts.site.warm.sitemaps.iter().flatten();
            let mut paths = named.filter_map(|url| Some(url.split_once('?')?.0));
            if let Some(end) = file.find('?')
                && paths.any(|path| file[..end].ends_with(path.rsplit('/').next().unwrap_or(path)))
            {
                file.replace_range(end.., "?…");
            }
            let file = printable(&shortened(&file));
            (self.problems.entry(file)).or_insert_with(|| printable(&problem.to_string()));
        }
    }

    fn enqueue(&mut self, from: &Location, reference: &str, depth: u8) {
        let found = from.join(reference).and_then(|url| self.hosts.file(&url));
        let Some(file) = found else {
            return self.report(&reference, "is not on one of the site's hosts");
        };
        let is_configured = depth == 0 && self.hosts.site.warm.sitemaps.is_some();
        if !is_configured && deny_list(&self.hosts.site)(&file.target) {
            self.report(&file, "is on a deny list");
        } else if self.seen.len() >= MAX_FILES {
            self.report(from, "goes past the limit of 1,000 sitemaps");
        } else if self.seen.insert(file.clone()) {
            self.queue.push_back((file, depth));
        }
    }

    async fn read_queue(&mut self) {
        while let Some((file, depth)) = self.queue.pop_front() {
            self.read(file, Source::Named(depth)).await;
        }
    }

    /// Returns whether there was a sitemap.
    async fn read(&mut self, file: Location, source: Source) -> bool {
        let read = get(self.site, &self.hosts, file.clone(), file::MAX_BYTES + 1).await;
        self.note_outcome(read.as_ref().err());
        let (fetched, at) = match read {
            Ok(found) => found,
            Err(Unread::Failed(None) | Unread::Missing(_) | Unread::Elsewhere(_))
                if source == Source::Guess =>
            {
                return false;
            }
            Err(unread) => {
                self.report(&file, unread);
                return false;
            }
        };
        let parse = move || Sitemap::parse(&fetched.body, Coding::of(&fetched.headers));
        let sitemap = spawn_blocking(parse).await.unwrap_or_default();
        match &sitemap.fault {
            // Many sites answer any path with a page.
            Some(Fault::NotASitemap) if source == Source::Guess => return false,
            Some(fault) => self.report(&file, fault),
            None => {}
        }
        match source {
            _ if !sitemap.is_index => self.take_pages(&at, sitemap).await,
            Source::Named(MAX_INDEX_DEPTH..) => self.report(&file, "is an index nested too deeply"),
            Source::Named(depth) => self.take_files(&at, &sitemap, depth + 1),
            Source::Guess => self.take_files(&at, &sitemap, 1),
        }
        true
    }

    fn take_files(&mut self, index: &Location, sitemap: &Sitemap, depth: u8) {
        for entry in sitemap.entries.iter().take(MAX_FILES + 1) {
            self.enqueue(index, &entry.location, depth);
        }
    }

    async fn take_pages(&mut self, file: &Location, sitemap: Sitemap) {
        let (mut hosts, base, may_adopt) = (self.hosts.clone(), file.clone(), !self.has_pages);
        let is_empty = sitemap.entries.is_empty();
        let sort_out = move || {
            let resolve = |entry: file::Entry| Some((base.join(&entry.location)?, entry.lastmod));
            let urls: Vec<_> = sitemap.entries.into_iter().filter_map(resolve).collect();
            if may_adopt {
                hosts.adopt_from(&urls.iter().map(|(url, _)| url).collect::<Vec<_>>());
            }
            let ignored = IgnoredParams::new(&hosts.site.cache.ignore_params);
            let own = urls
                .iter()
                .filter_map(|(url, time)| Some((hosts.page(url)?, *time)));
            let mut own = own.peekable();
            let place = own.peek().map(|(page, _)| page.variant.clone());
            let pages = own.map(|(page, time)| (ignored.strip(page.target.as_str()), time));
            let pages: Vec<_> = pages.collect();
            Some((hosts, place?, pages))
        };
        let Ok(Some((hosts, place, pages))) = spawn_blocking(sort_out).await else {
            if !is_empty {
                self.report(file, "lists no URL on the site's hosts");
            }
            return;
        };
        self.hosts = hosts;
        let update = self.listing.update(Timestamp::now(), pages);
        if !self.hand_over(update).await {
            let cure = "lists more pages than `prefetch.max_urls` has room for; raise that";
            self.report(file, cure);
        }
        if !std::mem::replace(&mut self.has_pages, true) {
            (self
                .site
                .ask(move |site| site.planner.warming().map(|mut w| w.assume(&place))))
            .await;
        }
    }

    /// Returns whether all pages were taken.
    async fn hand_over(&self, update: Update) -> bool {
        if let Some(fetcher) = self.site.fetcher().filter(|_| !update.changed.is_empty()) {
            fetcher.expire(update.changed).await;
        }
        let mut is_whole = !update.is_cut;
        for batch in update.pages.chunks(BATCH).map(<[_]>::to_vec) {
            let taken = self.site.ask(move |site| {
                let (mut warming, now) = (site.planner.warming()?, Timestamp::now());
                let list = |(page, new_since): &&(_, _)| !warming.list(now, page, *new_since);
                Some(batch.iter().filter(list).count() == 0)
            });
            is_whole &= taken.await.flatten().unwrap_or(true);
        }
        is_whole
    }
}
