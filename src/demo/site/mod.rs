//! The sample site: a sailing guide to imaginary islands, generated from seeds.
//!
//! The HTML files are `format!` templates. All that fills them is made here, none of it from a
//! request, so nothing needs escaping.

mod picture;
mod place;

use std::collections::HashMap;

use super::trial::{Content, Document};
pub use place::Place;
use place::{PER_SECTION, Section};

const HTML: &str = "text/html; charset=utf-8";
const SVG: &str = "image/svg+xml";

pub struct Guide {
    documents: HashMap<String, Document>,
}

impl Guide {
    pub fn new() -> Self {
        let mut guide = Self {
            documents: HashMap::new(),
        };
        guide.add("/", HTML, home());
        guide.add("/style.css", "text/css", include_str!("style.css"));
        guide.add("/badge.js", "text/javascript", include_str!("badge.js"));
        guide.add("/icon.svg", SVG, include_str!("icon.svg"));
        guide.add("/robots.txt", "text/plain", "User-agent: *\nAllow: /\n");
        guide.add_action("/cart", "Your cart is empty");
        guide.add_action("/sign-out", "You are signed out");
        for section in Section::ALL {
            guide.add(&section.path(), HTML, index(section));
            for place in section.places() {
                guide.add(&place.path(), HTML, entry(place));
                guide.add(&place.picture_path(), SVG, picture::draw(place));
            }
        }
        guide
    }

    fn add(&mut self, path: &str, content_type: &'static str, body: impl Into<bytes::Bytes>) {
        let document = Document {
            content_type,
            body: body.into(),
            action: false,
        };
        self.documents.insert(path.to_owned(), document);
    }

    fn add_action(&mut self, path: &str, title: &str) {
        let main = format!(include_str!("action.html"), title = title);
        let document = Document {
            content_type: HTML,
            body: layout(title, &main).into(),
            action: true,
        };
        self.documents.insert(path.to_owned(), document);
    }
}

impl Content for Guide {
    fn document(&self, target: &str) -> Option<Document> {
        self.documents.get(target.split('?').next()?).cloned()
    }
}

fn layout(title: &str, main: &str) -> String {
    format!(include_str!("layout.html"), title = title, main = main)
}

fn home() -> String {
    let first = Section::Islands.place(0);
    let main = format!(
        include_str!("home.html"),
        count = PER_SECTION,
        picture = Section::Harbours.place(7).picture_path(),
        first = first.path(),
        first_name = first.name(),
    );
    layout("A sailing guide", &main)
}

fn index(section: Section) -> String {
    let items: String = section.places().map(item).collect();
    let title = section.title();
    let main = format!(include_str!("index.html"), title = title, items = items);
    layout(title, &main)
}

fn entry(place: Place) -> String {
    let facts = place
        .facts()
        .map(|(label, value)| format!("<div><dt>{label}</dt><dd>{value}</dd></div>"));
    let main = format!(
        include_str!("entry.html"),
        section = place.section.title(),
        number = place.number + 1,
        count = PER_SECTION,
        name = place.name(),
        picture = place.picture_path(),
        description = place.description(),
        facts = facts.concat(),
        previous = place.previous().path(),
        next = place.next().path(),
        related = place.related().map(item).concat(),
    );
    layout(&place.name(), &main)
}

fn item(place: Place) -> String {
    let (path, name) = (place.path(), place.name());
    format!(r#"<li><a href="{path}">{name}</a></li>"#)
}
