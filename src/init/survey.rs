//! Reads a few of a site's pages, with the requests that a prefetch would be allowed to make.

use std::time::Duration;

use anyhow::anyhow;
use http::header::{ACCEPT, CONTENT_TYPE, HOST, LOCATION, USER_AGENT};
use http::{Method, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};
use url::Url;

use crate::agent::OWN_AGENT;
use crate::coding::Coding;
use crate::config::{Backend, Site, Timeouts};
use crate::fields::text;
use crate::links::Links;
use crate::observation::Kind;
use crate::origin::{Endpoint, describe, exchange};
use crate::planner::{deny_list, links_to_follow};
use crate::prefetch::RobotsTxt;
use crate::scan::{self, Scanner};
use crate::target::{IgnoredParams, Target};

const MAX_PAGES: usize = 5;
const MAX_REDIRECTS: usize = 5;
const MAX_PAGE_BYTES: u64 = 4 << 20;
const TIMEOUT: Duration = Duration::from_secs(20);
/// Files that only these applications have, which tell them apart where their pages do not.
const DJANGO_FILES: [&str; 2] = [
    "/static/wagtailadmin/css/core.css",
    "/static/admin/css/base.css",
];

pub struct Page {
    pub target: Target,
    pub head: ResponseHeader,
    pub text: String,
    pub links: Links,
}

pub struct Survey {
    endpoint: Endpoint,
    host: String,
    https: bool,
    /// The home page comes first, after the redirects that led to it.
    pub pages: Vec<Page>,
    /// The other host that the home page redirects to.
    pub moved_to: Option<String>,
    pub has_django_files: bool,
}

impl Survey {
    /// Reads the home page.
    pub async fn begin(origin: &Backend, host: Option<&str>) -> anyhow::Result<Self> {
        let own = Some(origin.url.authority()).filter(|own| !own.is_empty());
        let mut survey = Self {
            endpoint: Endpoint::new(&origin.url, origin, &Timeouts::default())?,
            host: host.or(own).unwrap_or("localhost").into(),
            https: false,
            pages: Vec::new(),
            moved_to: None,
            has_django_files: false,
        };
        let (mut target, is_denied) = (Target::from("/"), deny_list(&Site::default()));
        for _ in 0..=MAX_REDIRECTS {
            let page = survey.get(&target).await;
            let page = page
                .map_err(|error| anyhow!("cannot read {}: {}", origin.name(), describe(&error)))?;
            let location =
                text(&page.head.headers, LOCATION).filter(|_| page.head.status.is_redirection());
            let from = survey.url(&target);
            let to = from
                .as_ref()
                .zip(location)
                .and_then(|(from, to)| from.join(to).ok());
            survey.pages.push(page);
            let Some((from, to)) = from.zip(to) else {
                break;
            };
            match IgnoredParams::default().same_host(&from, &to) {
                Some(next) if next == target && survey.https == (to.scheme() == "https") => break,
                Some(next) if !is_denied(&next) => {
                    (target, survey.https) = (next, to.scheme() == "https")
                }
                Some(_) => break,
                None => {
                    survey.moved_to = Some(to.authority().into());
                    break;
                }
            }
        }
        Ok(survey)
    }

    /// Reads some of the pages that the home page links to, from all over its list of links.
    pub async fn follow_links(&mut self, site: &Site) {
        let robots = self.get(&"/robots.txt".into()).await.ok();
        let robots = robots.filter(|file| file.head.status == StatusCode::OK);
        let robots = RobotsTxt::parse(robots.map(|file| file.text).unwrap_or_default().as_bytes());
        let Some(home) = self.pages.last() else {
            return;
        };
        let (links, may_follow) = (
            self.scan(home, !site.prefetch.meta_nofollow),
            links_to_follow(site),
        );
        let targets = links
            .anchors
            .into_iter()
            .filter(|link| !link.forbidden)
            .map(|link| link.target);
        let targets: Vec<_> = targets
            .filter(|to| {
                may_follow(to) && robots.allows(to) && Kind::of(None, None, to.path()) == Kind::Page
            })
            .filter(|to| self.pages.iter().all(|page| page.target != *to))
            .collect();
        let step = targets.len().div_ceil(MAX_PAGES - 1).max(1);
        for target in targets.iter().step_by(step) {
            self.pages.extend(self.get(target).await.ok());
        }
    }

    /// Django's pages do not name it. If their headers are its defaults, this asks for its own styles.
    pub async fn look_for_django(&mut self) {
        for file in DJANGO_FILES {
            if self.has_django_headers() && !self.has_django_files {
                self.has_django_files = self.get(&file.into()).await.is_ok_and(|file| {
                    let kind = text(&file.head.headers, CONTENT_TYPE).unwrap_or_default();
                    file.head.status == StatusCode::OK && kind.starts_with("text/css")
                });
            }
        }
    }

    pub fn has_django_headers(&self) -> bool {
        self.has_header("x-frame-options", "deny")
            && self.has_header("referrer-policy", "same-origin")
    }

    /// Whether any page has a header that contains `part`, which is in lower case.
    pub fn has_header(&self, name: &str, part: &str) -> bool {
        let mut lines = self
            .pages
            .iter()
            .flat_map(|page| page.head.headers.get_all(name));
        lines.any(|line| {
            String::from_utf8_lossy(line.as_bytes())
                .to_ascii_lowercase()
                .contains(part)
        })
    }

    fn url(&self, target: &Target) -> Option<Url> {
        let scheme = if self.https { "https" } else { "http" };
        Url::parse(&format!("{scheme}://{}{target}", self.host)).ok()
    }

    async fn get(&self, target: &Target) -> pingora::Result<Page> {
        let mut request = RequestHeader::build(Method::GET, target.as_str().as_bytes(), None)?;
        request.insert_header(HOST, &self.host)?;
        request.insert_header(USER_AGENT, OWN_AGENT)?;
        request.insert_header(ACCEPT, "text/html,*/*;q=0.8")?;
        request.insert_header(
            "X-Forwarded-Proto",
            if self.https { "https" } else { "http" },
        )?;
        let (mut head, body) = exchange(&self.endpoint, request, TIMEOUT).await?;
        let plain = Coding::of(&head.headers)
            .and_then(|coding| coding.decode_start(&body, MAX_PAGE_BYTES).ok());
        head.remove_header("content-encoding");
        let text = String::from_utf8_lossy(&plain.unwrap_or_default()).into();
        let page = Page {
            target: target.clone(),
            head,
            text,
            links: Links::default(),
        };
        Ok(Page {
            links: self.scan(&page, false),
            ..page
        })
    }

    fn scan(&self, page: &Page, overrules_nofollow: bool) -> Links {
        let options = scan::Options {
            overrules_nofollow,
            ..scan::Options::default()
        };
        let scanner = self
            .url(&page.target)
            .and_then(|url| Scanner::new(url, &page.head.headers, options));
        scanner.map_or_else(Links::default, |mut scanner| {
            scanner.write(page.text.as_bytes());
            scanner.finish()
        })
    }
}
