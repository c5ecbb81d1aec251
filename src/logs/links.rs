//! A site's links from a file of `from<TAB>to` lines, in place of the pages that a log lacks.

use std::path::Path;
use std::sync::Arc;

use anyhow::bail;
use foldhash::{HashMap, HashSet};
use indicatif::ProgressBar;

use super::format::{split_url, wire_form};
use super::input::{self, Input, Next};
use crate::config::shortened;
use crate::links::{Anchor, Asset, AssetKind, Links};
use crate::observation::Kind;
use crate::scan::{MAX_ANCHORS, MAX_ASSETS};
use crate::target::{MAX_TARGET_BYTES, Target};

const MAX_LINKS: usize = 10_000_000;

#[derive(Default)]
pub struct LinkTable {
    pages: HashMap<Target, Arc<Links>>,
    linked: HashSet<Target>,
    pub warnings: Vec<String>,
}

impl LinkTable {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let mut table = Self::default();
        input::each(path, &ProgressBar::hidden(), |input| table.read(input))?;
        Ok(table)
    }

    fn read(&mut self, mut input: Input<'_>) -> anyhow::Result<()> {
        let name = input.name.clone();
        let (mut links, mut unreadable, mut first_fault) = (0, 0, None);
        loop {
            let number = input.number + 1;
            let text = match input.next()? {
                Next::Line(text) if text.is_empty() || text.starts_with('#') => continue,
                Next::Line(text) => text,
                Next::TooLong => "(longer than 64 KiB)".into(),
                Next::Broken(error) => {
                    let note = format!("{name} is cut short or damaged at line {number} ({error})");
                    self.warnings.push(note);
                    break;
                }
                Next::End => break,
            };
            let mut columns = text.split('\t').map(target);
            if let (Some(Some(from)), Some(Some(to))) = (columns.next(), columns.next()) {
                self.add(from, to);
                links += 1;
            } else {
                unreadable += 1;
                first_fault.get_or_insert_with(|| format!("line {number}: {}", shortened(&text)));
            }
            if links > MAX_LINKS {
                bail!("{name} has more than {MAX_LINKS} links");
            }
        }
        let expected = "expected two paths or URLs with a tab between them";
        match first_fault {
            Some(first) if links == 0 => bail!("{name} has no links; {expected} ({first})"),
            None if links == 0 => bail!("{name} has no links; {expected}"),
            Some(first) => self.warnings.push(format!(
                "{name}: {unreadable} of its lines could not be read; {expected} ({first})"
            )),
            None => {}
        }
        Ok(())
    }

    pub fn of(&self, page: &Target) -> Option<Arc<Links>> {
        self.pages.get(page).cloned()
    }

    pub fn links_to(&self, target: &Target) -> bool {
        self.linked.contains(target)
    }

    fn add(&mut self, from: Target, to: Target) {
        let target = self.linked.get(&to).cloned().unwrap_or(to);
        self.linked.insert(target.clone());
        let links = Arc::make_mut(self.pages.entry(from).or_default());
        if Kind::of(None, None, target.path()) == Kind::Asset {
            if links.assets.len() < MAX_ASSETS && links.assets.iter().all(|a| a.target != target) {
                links.assets.push(Asset {
                    kind: asset_kind(target.path()),
                    target,
                    optional: false,
                });
            }
        } else if let Some(anchor) = links.anchors.iter_mut().find(|a| a.target == target) {
            anchor.count = anchor.count.saturating_add(1);
        } else if links.anchors.len() < MAX_ANCHORS {
            links.anchors.push(Anchor::new(target));
        }
    }
}

fn target(column: &str) -> Option<Target> {
    let (_, target) = split_url(column.trim().trim_matches('"'))?;
    let target = wire_form(&target);
    (target.len() <= MAX_TARGET_BYTES).then(|| target.as_str().into())
}

fn asset_kind(path: &str) -> AssetKind {
    let extension = path.rsplit('.').next().unwrap_or_default();
    match &*extension.to_ascii_lowercase() {
        "css" => AssetKind::Style,
        "js" | "mjs" => AssetKind::Script,
        "eot" | "otf" | "ttf" | "woff" | "woff2" => AssetKind::Font,
        _ => AssetKind::Image,
    }
}
