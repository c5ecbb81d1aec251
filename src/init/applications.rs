//! The applications that have a recipe, and how each is recognised.

use std::sync::LazyLock;

use regex::Regex;

use super::survey::Survey;

pub struct Application {
    pub name: &'static str,
    pub recipe: &'static str,
    /// What its operator should do on its own side.
    pub at_origin: &'static [&'static str],
    is_it: fn(&Survey) -> bool,
}

/// A front end comes before the applications whose files it may show.
static KNOWN: [Application; 5] = [
    Application {
        name: "Next.js",
        recipe: include_str!("../../conf/nextjs.yaml"),
        at_origin: &[
            "To show an edit at once, copy nextjs-purge.js into the application, and call it in place of `revalidatePath`.",
        ],
        is_it: |site| {
            site.has_header("x-powered-by", "next.js")
                || site.has_header("vary", "next-router")
                || embeds(site, "/_next/static/")
        },
    },
    Application {
        name: "WordPress",
        recipe: include_str!("../../conf/wordpress.yaml"),
        at_origin: &[
            "To show an edit at once, copy wordpress-purge.php into wp-content/mu-plugins, and define FORESAIL_URL.",
            "Have WordPress read the visitor's address and scheme from the X-Forwarded headers.",
            "Request /wp-cron.php from the system's cron, since cache hits do not start scheduled tasks.",
        ],
        is_it: |site| {
            is_made_by(site, "wordpress")
                || site.has_header("link", "api.w.org")
                || site.has_header("x-redirect-by", "wordpress")
                || embeds(site, "/wp-includes/")
        },
    },
    Application {
        name: "MediaWiki",
        recipe: include_str!("../../conf/mediawiki.yaml"),
        at_origin: &[
            "Set $wgUseCdn = true in LocalSettings.php, or MediaWiki marks every page as private.",
            "Put Foresail's address and port in $wgCdnServers, so that edits purge, and its address in $wgCdnServersNoPurge.",
        ],
        is_it: |site| is_made_by(site, "mediawiki") || embeds(site, "/load.php?lang="),
    },
    Application {
        name: "DokuWiki",
        recipe: include_str!("../../conf/dokuwiki.yaml"),
        at_origin: &[],
        is_it: |site| {
            is_made_by(site, "dokuwiki")
                || site.has_header("set-cookie", "dokuwiki=")
                || embeds(site, "/lib/exe/css.php")
        },
    },
    Application {
        name: "Django or Wagtail",
        recipe: include_str!("../../conf/django.yaml"),
        at_origin: &[
            "If you have changed SESSION_COOKIE_NAME, change `session_cookies` to match.",
            "In Wagtail, point wagtail.contrib.frontend_cache's HTTPBackend at Foresail, so that publishing purges.",
        ],
        is_it: |site| {
            let is_python = |server: &&str| site.has_header("server", server);
            site.has_django_files
                || has_django_form(site)
                || (site.has_django_headers()
                    && ["wsgiserver", "gunicorn", "daphne", "uvicorn"]
                        .iter()
                        .any(is_python))
        },
    },
];

static UNKNOWN: Application = Application {
    name: "",
    recipe: include_str!("../../conf/generic.yaml"),
    at_origin: &[
        "To show an edit before its page expires, have the application send `PURGE /path` to Foresail.",
    ],
    is_it: |_| true,
};

impl Application {
    pub fn of(site: &Survey) -> &'static Self {
        KNOWN
            .iter()
            .find(|known| (known.is_it)(site))
            .unwrap_or(&UNKNOWN)
    }

    pub fn is_unknown(&self) -> bool {
        self.name.is_empty()
    }
}

/// Whether a page's `generator` begins with `name`, which is in lower case.
fn is_made_by(site: &Survey, name: &str) -> bool {
    static GENERATOR: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r#"(?i)<meta\s+name=["']?generator["']?\s+content=["']?([a-z]+)"#).ok()
    });
    let found = site.pages.iter().flat_map(|page| {
        GENERATOR
            .iter()
            .flat_map(|meta| meta.captures_iter(&page.text))
    });
    found
        .into_iter()
        .any(|found| found[1].eq_ignore_ascii_case(name))
}

/// A page that only writes about such a field has its `<` escaped.
fn has_django_form(site: &Survey) -> bool {
    let field = Regex::new(r#"<input\s[^<>]*name="csrfmiddlewaretoken""#);
    field.is_ok_and(|field| site.pages.iter().any(|page| field.is_match(&page.text)))
}

/// Whether a page needs a file of its own host whose URL has `part` in it.
fn embeds(site: &Survey, part: &str) -> bool {
    let mut assets = site.pages.iter().flat_map(|page| &page.links.assets);
    assets.any(|asset| asset.target.as_str().contains(part))
}
