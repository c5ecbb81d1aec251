use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::site::Guide;
use super::trial::{Content, Document, Figures, Shape, Trial, table};
use super::visits;

const QUICK: Shape = Shape {
    backends: 1,
    workers: None,
    page_delay: Duration::ZERO,
    asset_delay: Duration::ZERO,
};

fn references(document: &Document, attribute: &str) -> Vec<String> {
    let html = std::str::from_utf8(&document.body).unwrap();
    html.split(&format!(" {attribute}=\""))
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap().to_owned())
        .collect()
}

#[test]
fn every_entry_is_reachable_and_no_link_is_broken() {
    let guide = Guide::new();
    let mut seen = HashSet::new();
    let mut queue = vec!["/".to_owned()];
    let mut pages = 0;
    while let Some(path) = queue.pop() {
        if !seen.insert(path.clone()) {
            continue;
        }
        let document = guide.document(&path).expect(&path);
        if document.is_page() {
            pages += 1;
            queue.extend(references(&document, "href"));
            queue.extend(references(&document, "src"));
        }
    }
    // Three sections of entries, each with an index; the home page, the cart and signing out.
    assert_eq!(pages, 3 * (260 + 1) + 3);
}

#[test]
fn visitors_follow_links_and_fetch_what_pages_embed() {
    let guide = Guide::new();
    for visit in visits::plan(Duration::from_secs(30)) {
        for (step, click) in visit.iter().enumerate() {
            let page = guide.document(&click.page).unwrap();
            let (links, sources) = (references(&page, "href"), references(&page, "src"));
            if let Some(next) = visit.get(step + 1) {
                assert!(links.contains(&next.page));
            }
            let assets: Vec<_> = click.assets.iter().flatten().map(|a| &a.target).collect();
            assert!(sources.iter().all(|source| assets.contains(&source)));
            for asset in assets {
                assert!(links.contains(asset) || sources.contains(asset));
            }
        }
    }
}

#[tokio::test]
async fn a_wrong_body_fails_the_trial() {
    struct Truncated(Guide);
    impl Content for Truncated {
        fn document(&self, target: &str) -> Option<Document> {
            let mut document = self.0.document(target)?;
            if target == "/style.css" {
                document.body.truncate(10);
            }
            Some(document)
        }
    }
    let trial = Trial::start(Arc::new(Guide::new()), QUICK).await.unwrap();
    let liar = Arc::new(Truncated(Guide::new()));
    let liar = Trial::start(liar, QUICK).await.unwrap();
    let one_click = visits::plan(Duration::from_millis(1));
    let never = CancellationToken::new();
    let played = trial.play(liar.backends()[0], &one_click, &never);
    played.await.unwrap();

    assert_eq!(
        trial.figures().check().unwrap_err().to_string(),
        "1 responses were wrong; the first was /style.css: the body differs from the origin's"
    );
    let counts = liar.figures().origin;
    assert_eq!((counts.page_waits, counts.fetches), (1, 5));
}

#[test]
fn the_table_compares_each_side_with_the_first() {
    let side = |page_waits, fetches| {
        let mut figures = Figures {
            page_times: (1..=20).rev().map(Duration::from_millis).collect(),
            ..Figures::default()
        };
        figures.origin.page_waits = page_waits;
        figures.origin.fetches = fetches;
        figures
    };
    let text = table(&[("Plain", &side(8, 10)), ("Other", &side(2, 15))]);
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for row in [
        "waits removed 0.0% 75.0%",
        "slow pages removed - -",
        "origin load 1.00× 1.50×",
        "mean 10.5 ms",
        "median 10.0 ms",
        "p95 19.0 ms",
    ] {
        assert!(words.contains(row), "{row} is not in\n{text}");
    }
}
