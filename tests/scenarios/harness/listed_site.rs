//! A site whose pages are in a sitemap, and a proxy that warms it.

use super::{HOST, Origin, Proxy, Reply};

impl Origin {
    /// Serves `page` at `/`, and at `/1` to `/{pages}`, which `/sitemap.txt` lists.
    pub fn serve_site(&self, pages: usize, page: Reply) {
        let mut sitemap = String::new();
        for number in 1..=pages {
            sitemap += &format!("http://{HOST}/{number}\n");
            self.serve(&format!("/{number}"), page.clone());
        }
        self.serve("/", page);
        self.serve("/sitemap.txt", Reply::file("text/plain", sitemap));
    }
}

impl Proxy {
    /// `warm` has more keys for the site's `warm`, and `top_level` more lines for the file.
    pub fn warming(origin: &Origin, warm: &str, top_level: &str) -> Self {
        let warm = format!("{{ enabled: true, sitemaps: [/sitemap.txt], {warm} }}");
        let site = format!("hosts: [{HOST}], backends: ['{origin}'], warm: {warm}");
        Self::start(&format!("{top_level}\nsites: [{{ {site} }}]"))
    }
}
