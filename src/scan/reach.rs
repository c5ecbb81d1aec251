//! Which links an opt-out reaches.
//!
//! The parser reports only the end tags that are written, so an element such as `<li>` would seem
//! to hold all that follows it. The elements from an opt-out inwards are therefore kept here, and
//! end where a browser ends them.

use lol_html::send::Element;

use super::opt_out::OptOut;

/// A start tag looks through this many open elements for those that it ends, which bounds its cost.
const MAX_SEARCH: usize = 32;

#[rustfmt::skip]
const BLOCKS: &[&str] = &[
    "address", "article", "aside", "blockquote", "center", "details", "dialog", "dir", "dl",
    "fieldset", "figcaption", "figure", "footer", "form", "h1", "h2", "h3", "h4", "h5", "h6",
    "header", "hgroup", "hr", "main", "menu", "nav", "ol", "pre", "search", "section", "summary",
    "ul",
];

/// The part that an element plays in the rules for omitted end tags.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Paragraph,
    Item,
    Definition,
    Cell,
    Row,
    RowGroup,
    Table,
    Division,
    Block,
    /// A paragraph or list item around it does not end inside it.
    Enclosure,
    Inline,
}

impl Role {
    fn of(tag: &str) -> Self {
        match tag {
            "p" => Self::Paragraph,
            "li" => Self::Item,
            "dt" | "dd" => Self::Definition,
            "td" | "th" | "caption" => Self::Cell,
            "tr" => Self::Row,
            "thead" | "tbody" | "tfoot" | "colgroup" => Self::RowGroup,
            "table" => Self::Table,
            "div" => Self::Division,
            "button" | "object" | "marquee" | "template" | "foreignobject" => Self::Enclosure,
            _ if BLOCKS.contains(&tag) => Self::Block,
            _ => Self::Inline,
        }
    }

    /// Whether this start tag ends an open element.
    fn ends(self, open: Self) -> bool {
        match open {
            Self::Paragraph => !matches!(self, Self::Inline | Self::Enclosure),
            Self::Item | Self::Definition | Self::RowGroup => self == open,
            Self::Cell => matches!(self, Self::Cell | Self::Row | Self::RowGroup),
            Self::Row => matches!(self, Self::Row | Self::RowGroup),
            _ => false,
        }
    }

    /// Whether this start tag may end elements around an open one that it does not end.
    fn passes(self, open: Self) -> bool {
        match self {
            Self::Inline | Self::Enclosure => false,
            Self::Cell | Self::Row | Self::RowGroup => open != Self::Table,
            _ => matches!(open, Self::Inline | Self::Division),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct State {
    /// What the elements inside `<body>` say.
    local: OptOut,
    /// What they say together with `<html>` and `<body>`.
    whole: OptOut,
}

struct Open {
    id: usize,
    role: Role,
    state: State,
}

#[derive(Default)]
pub struct Reach {
    /// What `<html>` and `<body>` say, which holds to the end of the page.
    page: OptOut,
    /// The outermost element that changed the state, and all that are open inside it.
    open: Vec<Open>,
    last_id: usize,
}

impl Reach {
    /// Reads a start tag. Returns what to hand to [`Self::end`], if the element's end matters.
    pub fn start(&mut self, tag: &str, element: &Element) -> Option<usize> {
        if matches!(tag, "html" | "body") {
            self.page = self.page.enter(element);
            return None;
        }
        if !self.open.is_empty() {
            self.end_implied(Role::of(tag));
        }
        let outer = self.state();
        let local = outer.local.enter(element);
        let whole = match outer.whole == outer.local {
            true => local,
            false => outer.whole.enter(element),
        };
        let state = State { local, whole };
        if self.open.is_empty() && state == outer {
            return None;
        }
        self.last_id += 1;
        let (id, role) = (self.last_id, Role::of(tag));
        self.open.push(Open { id, role, state });
        Some(id)
    }

    /// Ends an element and all that began after it.
    pub fn end(&mut self, id: usize) {
        while self.open.pop_if(|open| open.id >= id).is_some() {}
    }

    /// Whether `<html>` or `<body>` has opted out.
    pub fn covers_page(&self) -> bool {
        self.page != OptOut::No
    }

    /// Whether the current element, or one around it that is smaller than the page, has opted out.
    pub fn forbids(&self) -> bool {
        self.state().local != OptOut::No
    }

    /// Whether the page's switch has been turned on again for the current element.
    pub fn opts_in(&self) -> bool {
        self.covers_page() && self.state().whole == OptOut::No
    }

    fn state(&self) -> State {
        let outermost = State {
            local: OptOut::No,
            whole: self.page,
        };
        self.open.last().map_or(outermost, |open| open.state)
    }

    fn end_implied(&mut self, role: Role) {
        let mut kept = self.open.len();
        for (index, open) in self.open.iter().enumerate().rev().take(MAX_SEARCH) {
            if role.ends(open.role) {
                kept = index;
            } else if !role.passes(open.role) {
                break;
            }
        }
        self.open.truncate(kept);
    }
}
