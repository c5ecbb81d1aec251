//! The readers' seeded walks, planned in advance so that every side is given the same ones.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Context;
use fastrand::Rng;
use url::{Position, Url};

use super::folder::Folder;
use super::markup::{self, Markup};
use foresail::bench::trial::{Asset, AssetKind, Click, Content, Visit};

const READERS: u32 = 50;
const ARRIVAL_GAP: Duration = Duration::from_millis(300);
/// The clicks that a reader makes after the first page.
const CLICKS: u32 = 8;
const CLICK_GAP: Duration = Duration::from_millis(700);
const NEXT_SHARE: f64 = 0.6;

pub fn plan(folder: &Folder, seed: u64) -> anyhow::Result<Vec<Visit>> {
    // Only a base for resolving references: nothing is sent there.
    let root = Url::parse("http://folder.invalid/")?;
    let pages = folder.pages();
    let mut rng = Rng::with_seed(seed);
    let mut visits = Vec::new();
    for reader in 0..READERS {
        let mut url = root.join(rng.choice(&pages).context("no pages")?)?;
        let mut visit = Visit::new();
        for click in 0..=CLICKS {
            let page = Page::read(folder, &url).with_context(|| url.path().to_owned())?;
            visit.push(Click {
                at: ARRIVAL_GAP * reader + CLICK_GAP * click,
                page: target(&url).to_owned(),
                assets: page.assets,
            });
            let chosen = if rng.f64() < NEXT_SHARE {
                page.next
            } else {
                rng.choice(page.links)
            };
            // A page that links nowhere ends the visit.
            let Some(chosen) = chosen else { break };
            url = chosen;
        }
        visits.push(visit);
    }
    Ok(visits)
}

struct Page {
    next: Option<Url>,
    /// One for each anchor that leads to another page of the folder.
    links: Vec<Url>,
    assets: Vec<Vec<Asset>>,
}

impl Page {
    fn read(folder: &Folder, url: &Url) -> anyhow::Result<Self> {
        let document = folder.document(target(url)).context("no such page")?;
        let markup = Markup::read(&document.body)?;
        let base = markup.base.and_then(|base| url.join(&base).ok());
        let base = base.as_ref().unwrap_or(url);
        let resolve = |href: &str| base.join(href).ok().filter(|to| same_site(to, url));
        let other_page = |href: &str| {
            resolve(href).filter(|to| {
                target(to) != target(url)
                    && folder.document(target(to)).is_some_and(|d| d.is_page())
            })
        };

        let anchors = || markup.anchors.iter();
        let says_next = anchors().filter(|anchor| {
            let mut words = anchor.text.split(|c: char| !c.is_alphanumeric());
            words.any(|word| word.eq_ignore_ascii_case("next"))
        });
        let fallbacks = says_next.chain(anchors()).map(|anchor| &anchor.href);
        let mut candidates = markup.rel_next.iter().chain(fallbacks);
        let embedded = markup
            .assets
            .iter()
            .filter_map(|(href, kind)| Some(asset(&resolve(href)?, *kind, url)));
        Ok(Self {
            next: candidates.find_map(|href| other_page(href)),
            links: anchors().filter_map(|a| other_page(&a.href)).collect(),
            assets: rounds(folder, url, embedded.collect()),
        })
    }
}

/// Follows stylesheets' imports, round by round, until nothing new turns up.
fn rounds(folder: &Folder, page: &Url, mut round: Vec<Asset>) -> Vec<Vec<Asset>> {
    let mut seen = HashSet::new();
    let mut rounds = Vec::new();
    while !round.is_empty() {
        round.retain(|asset| seen.insert(asset.target.clone()));
        let mut imported = Vec::new();
        for sheet in &round {
            if let AssetKind::Style = sheet.kind
                && let Some(document) = folder.document(&sheet.target)
                && let Ok(url) = page.join(&sheet.target)
            {
                let imports = markup::imports(&document.body);
                let imports = imports.iter().filter_map(|href| url.join(href).ok());
                let imports = imports.filter(|import| same_site(import, page));
                imported.extend(imports.map(|import| asset(&import, AssetKind::Style, &url)));
            }
        }
        rounds.push(std::mem::replace(&mut round, imported));
    }
    rounds
}

fn asset(url: &Url, kind: AssetKind, referrer: &Url) -> Asset {
    Asset {
        target: target(url).to_owned(),
        kind,
        referrer: target(referrer).to_owned(),
    }
}

fn same_site(one: &Url, other: &Url) -> bool {
    one.origin() == other.origin()
}

fn target(url: &Url) -> &str {
    &url[Position::BeforePath..Position::AfterQuery]
}
