//! What scanning one HTML page or stylesheet found. Every URL is on the document's own host.

use serde::{Deserialize, Serialize};

use crate::target::Target;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Links {
    /// Where a visitor can go next: one entry per target, in document order.
    pub anchors: Vec<Anchor>,
    /// What the document embeds: one entry per target, in document order.
    pub assets: Vec<Asset>,
    pub canonical: Option<Target>,
    /// The parameters that were dropped from the anchors' targets because a wildcard covers them.
    /// They only help hints to match, and are no part of any stored format.
    #[serde(skip)]
    pub wildcard_params: Vec<String>,
}

impl Links {
    /// Roughly the memory held, which is charged to the cached copy that keeps these links.
    pub fn weight(&self) -> usize {
        let anchors = self.anchors.iter().map(|a| &a.target);
        let assets = self.assets.iter().map(|a| &a.target);
        let each = size_of::<Anchor>() + 2 * size_of::<usize>();
        let targets = anchors.chain(assets).map(Target::as_str);
        let params = self.wildcard_params.iter().map(String::as_str);
        targets.chain(params).map(|text| each + text.len()).sum()
    }
}

/// All the links of a page to one target, merged.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Anchor {
    pub target: Target,
    /// A link to it says `nofollow` or `download`, opts out of prefetching, or acts when clicked.
    /// It is never prefetched.
    pub forbidden: bool,
    /// The strongest `rel` among the links, `<link>` elements included.
    pub relation: Relation,
    /// The part of the page that holds the first visible link.
    pub region: Region,
    /// A stable hash of the first visible link's text, trimmed and in lower case; 0 without text.
    pub text: u32,
    /// A stable hash of the first visible link's `class` and `accesskey`; 0 with neither.
    pub style: u32,
    /// How many visible links the page has to the target.
    pub count: u16,
}

impl Anchor {
    /// One plain link in the page's content.
    pub fn new(target: Target) -> Self {
        Self {
            target,
            forbidden: false,
            relation: Relation::None,
            region: Region::Content,
            text: 0,
            style: 0,
            count: 1,
        }
    }
}

/// Ordered by how strongly each predicts a click, weakest first.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub enum Relation {
    #[default]
    None,
    Up,
    Previous,
    Next,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Region {
    #[default]
    Content,
    Header,
    Navigation,
    Aside,
    Footer,
    /// Named only by a `<link>` element.
    Head,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Asset {
    pub target: Target,
    pub kind: AssetKind,
    /// A browser may never ask for it: one of a `srcset`, a lazy image, an icon, or a font or
    /// image in a stylesheet.
    pub optional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum AssetKind {
    Style,
    Script,
    Image,
    Font,
}
