//! A made-up site of numbered pages, all in one directory.

use fastrand::Rng;

const LINK_TEXTS: [&str; 6] = ["Next", "Related", "Source", "History", "Author", "Topic"];
const PAGE_BYTES: usize = 8192;

#[derive(Clone, Copy)]
pub struct Site {
    pub pages: u64,
    /// Whether popularity follows Zipf's law. Otherwise it is uniform.
    pub skewed: bool,
    pub cache_control: &'static str,
}

impl Site {
    /// So large that no page is asked for twice.
    pub const ENDLESS: Self = Self {
        pages: 1 << 40,
        skewed: false,
        cache_control: "max-age=300",
    };
    /// Every request for it reaches a backend.
    pub const UNCACHEABLE: Self = Self {
        pages: 100,
        skewed: false,
        cache_control: "no-store",
    };

    pub fn pick(&self, random: &mut Rng) -> u64 {
        if self.skewed {
            (self.pages as f64).powf(random.f64()) as u64
        } else {
            random.u64(..self.pages)
        }
    }

    /// Where each of a page's links leads. The first is to the next page.
    pub fn links(&self, page: u64) -> [u64; LINK_TEXTS.len()] {
        let mut random = Rng::with_seed(page);
        let mut links = LINK_TEXTS.map(|_| self.pick(&mut random));
        links[0] = (page + 1) % self.pages;
        links
    }

    pub fn html(&self, page: u64) -> String {
        let mut html = format!("<!doctype html><title>{page}</title><main>");
        for (to, text) in self.links(page).into_iter().zip(LINK_TEXTS) {
            let rel = if text == "Next" { " rel=next" } else { "" };
            html += &format!("<a{rel} href=\"{}\">{text}</a>", path(to));
        }
        let filler = " ".repeat(PAGE_BYTES - html.len());
        html + &filler
    }
}

pub fn path(page: u64) -> String {
    format!("/pages/{page}")
}

pub fn page_at(path: &str) -> Option<u64> {
    path.strip_prefix("/pages/")?.parse().ok()
}
