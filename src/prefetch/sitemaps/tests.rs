use std::io::Write;
use std::time::Duration;

use super::file::{Fault, MAX_BYTES, MAX_ENTRIES, Sitemap};
use super::lastmod::Lastmod;
use super::listing::Listing;
use crate::coding::Coding;
use crate::time::Timestamp;

const WORDPRESS_INDEX: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<?xml-stylesheet type="text/xsl" href="https://a.test/wp-sitemap-index.xsl" ?>
<sitemapindex xmlns="http://www.sitemaps.org/schemas/sitemap/0.9"><sitemap><loc>https://a.test/?sitemap=posts&amp;sitemap-subtype=post&#038;paged=1</loc></sitemap></sitemapindex>"#;

const YOAST: &str = r#"<?xml version="1.0" encoding="UTF-8"?><?xml-stylesheet type="text/xsl" href="//a.test/main-sitemap.xsl"?>
<urlset xmlns:image="http://www.google.com/schemas/sitemap-image/1.1" xmlns="http://www.sitemaps.org/schemas/sitemap/0.9">
	<url>
		<loc>https://a.test/post/</loc>
		<lastmod>2026-03-01T10:00:00+01:00</lastmod>
		<image:image>
			<image:loc>https://a.test/photo.jpg</image:loc>
			<image:title><![CDATA[A <photo>]]></image:title>
		</image:image>
	</url>
</urlset>
<!-- generated -->"#;

const MEDIAWIKI: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9">
	<url>
		<loc>http://a.test/index.php?title=Caf%C3%A9_&amp;_bar</loc>
		<lastmod>2026-03-01T09:00:00Z</lastmod>
		<priority>1.0</priority>
	</url>
</urlset>"#;

const DJANGO: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:xhtml="http://www.w3.org/1999/xhtml">
<url><loc>http://a.test/en/it&#x27;s/</loc><lastmod>2026-03-01</lastmod><changefreq>never</changefreq><xhtml:link rel="alternate" hreflang="de" href="http://a.test/de/"/></url>
</urlset>"#;

fn locations(sitemap: &Sitemap) -> Vec<&str> {
    (sitemap.entries.iter().map(|entry| &*entry.location)).collect()
}

fn parsed(body: impl AsRef<[u8]>) -> Sitemap {
    Sitemap::parse(body.as_ref(), Some(Coding::Identity))
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn time(text: &str) -> Timestamp {
    Lastmod::parse(text).unwrap().start
}

#[test]
fn the_popular_generators_files_are_read() {
    let nine = Some(time("2026-03-01T09:00:00Z"));
    let midnight = Some(time("2026-03-01T00:00:00Z"));
    for (file, location, lastmod) in [
        (
            WORDPRESS_INDEX,
            "https://a.test/?sitemap=posts&sitemap-subtype=post&paged=1",
            None,
        ),
        (YOAST, "https://a.test/post/", nine),
        (
            MEDIAWIKI,
            "http://a.test/index.php?title=Caf%C3%A9_&_bar",
            nine,
        ),
        (DJANGO, "http://a.test/en/it's/", midnight),
    ] {
        let sitemap = parsed(file);
        assert_eq!(
            (locations(&sitemap), &sitemap.fault),
            (vec![location], &None)
        );
        assert_eq!(sitemap.entries[0].lastmod.map(|time| time.start), lastmod);
        assert_eq!(sitemap.is_index, file == WORDPRESS_INDEX);
    }
}

#[test]
fn gzip_a_byte_order_mark_and_leading_space_change_nothing() {
    let utf16 = format!("\u{feff}{YOAST}");
    let utf16: Vec<u8> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (body, coding) in [
        (gzip(YOAST), Coding::Identity),
        (gzip(YOAST), Coding::Gzip),
        (gzip(gzip(YOAST)), Coding::Gzip),
        (format!("\u{feff}\r\n {YOAST}").into(), Coding::Identity),
        (utf16, Coding::Identity),
    ] {
        assert_eq!(Sitemap::parse(&body, Some(coding)), parsed(YOAST));
    }
}

#[test]
fn plain_text_has_one_url_on_each_line() {
    let sitemap = parsed("https://a.test/1\r\n\n  HTTP://a.test/é \n# A note\n/3");
    let expected = ["https://a.test/1", "HTTP://a.test/é", "/3"];
    assert_eq!(locations(&sitemap), expected);
}

#[test]
fn a_bad_file_has_one_fault_and_keeps_what_came_before_it() {
    let start = "<urlset><url><loc>/a</loc></url>";
    let nested = format!("{start}{}", "<x>".repeat(100_000));
    for (file, fault, kept) in [
        ("", "is neither", 0),
        ("<!doctype html><html><body>Not found", "is neither", 0),
        ("{\"error\": 404}", "is neither", 0),
        (start, "ends before", 1),
        (&format!("{start}<url></loc>"), "is not well-formed", 1),
        (&nested, "is not well-formed", 1),
    ] {
        let sitemap = parsed(file);
        let found = sitemap.fault.unwrap().to_string();
        assert!(found.starts_with(fault), "{found}");
        assert_eq!(sitemap.entries.len(), kept, "{fault}");
    }
}

#[test]
fn a_files_own_entities_are_never_expanded() {
    let sitemap = parsed(
        r#"<!DOCTYPE urlset [<!ENTITY a "/aaaa"><!ENTITY b SYSTEM "secret.txt">]>
        <urlset><url><loc>/&a;</loc></url><url><loc>/&b;</loc></url><url><loc>/ok</loc></url></urlset>"#,
    );
    assert_eq!(locations(&sitemap), ["/ok"]);
}

#[test]
fn the_protocols_limits_hold() {
    let listing = |count| parsed((0..count).map(|n| format!("/{n}\n")).collect::<String>());
    for (count, fault) in [
        (MAX_ENTRIES, None),
        (MAX_ENTRIES + 1, Some(Fault::TooManyEntries)),
    ] {
        let sitemap = listing(count);
        assert_eq!((sitemap.entries.len(), sitemap.fault), (MAX_ENTRIES, fault));
    }
    let bomb = gzip(format!("/a\n/b\n/{}", "c".repeat(MAX_BYTES)));
    let sitemap = parsed(bomb);
    assert_eq!(locations(&sitemap), ["/a", "/b"]);
    assert_eq!(sitemap.fault, Some(Fault::TooLarge));
}

#[test]
fn any_damage_leaves_a_result() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut whole = 0;
    for _ in 0..3000 {
        let file = random.choice([WORDPRESS_INDEX, YOAST, DJANGO]).unwrap();
        let mut bytes = file.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let (at, any) = (random.usize(..bytes.len()), random.u8(..));
            bytes[at] = random.choice([b'<', b'>', b'/', b'&', b';', any]).unwrap();
        }
        let sitemap = parsed(bytes);
        assert!(sitemap.entries.len() <= 1);
        whole += u32::from(sitemap.fault.is_none());
    }
    assert!((100..2900).contains(&whole), "{whole}");
}

#[test]
fn a_lastmod_covers_the_span_that_its_precision_leaves_open() {
    for (text, seconds) in [
        ("2026-03-01", Some(86_400)),
        ("2026-03-01T09:00+01:00", Some(60)),
        ("2026-03-01T09:00:00Z", Some(1)),
        ("2026-03-01 09:00:00", Some(1)),
        ("2026-03-01T09:00:00.123-05:00", Some(1)),
        ("0000-00-00", None),
        ("1900-01-01", None),
        ("yesterday", None),
    ] {
        let span = Lastmod::parse(text).map(|span| span.end.since(span.start));
        assert_eq!(span, seconds.map(Duration::from_secs), "{text}");
    }
}

/// Reads a file of pages `/0`, `/1` and so on, changed at these hours of a day on which it is noon.
/// Returns the pages whose older copies are out of date.
fn reread(listing: &mut Listing, hours: &[u8]) -> Vec<String> {
    let entry = |(page, hour): (usize, &u8)| {
        let lastmod = Lastmod::parse(&format!("2026-03-01T{hour:02}:00:00Z"));
        (format!("/{page}").as_str().into(), lastmod)
    };
    let file = hours.iter().enumerate().map(entry).collect();
    let update = listing.update(time("2026-03-01T12:00:00Z"), file);
    listing.end_reading(true);
    let mut changed: Vec<_> = update.changed.keys().map(ToString::to_string).collect();
    changed.sort();
    changed
}

#[test]
fn only_a_believable_move_of_lastmod_is_a_change() {
    let cases: [(&[u8], &[&str]); 7] = [
        (&[1, 2, 3, 4, 5], &[]),
        (&[1, 11, 3, 4, 5], &["/1"]),
        (&[10, 11, 3, 4, 5], &["/0", "/1"]),
        (&[1, 2, 3, 4, 5, 11], &["/5"]),
        (&[1, 0, 3, 4, 5], &[]),
        // A time in the future, and a file that is stamped whenever it is generated.
        (&[1, 13, 3, 4, 5], &[]),
        (&[11, 11, 11, 11, 5], &[]),
    ];
    for (hours, expected) in cases {
        let mut listing = Listing::new(100);
        reread(&mut listing, &[1, 2, 3, 4, 5]);
        assert_eq!(reread(&mut listing, hours), expected, "{hours:?}");
        assert!(reread(&mut listing, hours).is_empty());
    }
}

#[test]
fn a_future_lastmod_does_not_hide_the_next_edit() {
    let mut listing = Listing::new(100);
    reread(&mut listing, &[1, 23]);
    assert_eq!(reread(&mut listing, &[1, 11]), ["/1"]);
}

#[test]
fn a_page_is_unlisted_only_by_a_reading_that_was_complete() {
    let mut listing = Listing::new(100);
    reread(&mut listing, &[1]);
    assert!(listing.end_reading(false).is_empty());
    assert_eq!(listing.end_reading(true), ["/0".into()]);
}
