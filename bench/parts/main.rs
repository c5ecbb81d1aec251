//! The speed of the scanner, the learner and PageRank, each alone on one core.

mod learning;

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use foresail::bench::Scanner;
use http::{HeaderMap, HeaderValue};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: usize = 7;
/// About what one read from a backend gives.
const CHUNK_BYTES: usize = 16 << 10;

fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench");
    let folder = arguments
        .next()
        .context("name a folder of HTML, and optionally one of scan, learn and rank")?;
    let only = arguments.next();
    let is_wanted = |part: &str| only.as_deref().is_none_or(|only| only == part);
    rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .use_current_thread()
        .build_global()?;
    if is_wanted("scan") {
        scanning(&folder)?;
    }
    for urls in [1000, 1_000_000].into_iter().filter(|_| is_wanted("learn")) {
        println!(
            "Learner, {urls} known URLs: {:.0} observations a second",
            learning::observations_a_second(urls)
        );
    }
    for pages in [200, 100_000].into_iter().filter(|_| is_wanted("rank")) {
        println!(
            "PageRank, warm start, {pages} pages of 20 links: {:.1?}",
            learning::ranking_time(pages)?
        );
    }
    Ok(())
}

fn median(mut round: impl FnMut() -> anyhow::Result<Duration>) -> anyhow::Result<Duration> {
    let mut times = (0..ROUNDS)
        .map(|_| round())
        .collect::<Result<Vec<_>, _>>()?;
    times.sort();
    Ok(times[ROUNDS / 2])
}

fn scanning(folder: &str) -> anyhow::Result<()> {
    let mut pages = Vec::new();
    for file in std::fs::read_dir(folder).with_context(|| format!("cannot read {folder}"))? {
        let path = file?.path();
        if path
            .extension()
            .is_some_and(|extension| extension == "html")
        {
            pages.push(std::fs::read(path)?);
        }
    }
    ensure!(!pages.is_empty(), "{folder} has no .html file");
    let megabytes = pages.iter().map(Vec::len).sum::<usize>() as f64 / 1e6;
    let speed = |read: &dyn Fn(&[u8]) -> anyhow::Result<()>| {
        let round = || {
            let start = Instant::now();
            pages
                .iter()
                .try_for_each(|page| read(page))
                .map(|()| start.elapsed())
        };
        median(round).map(|time| megabytes / time.as_secs_f64())
    };
    let url = url::Url::parse("http://site.test/docs/page.html")?;
    let headers = HeaderMap::from_iter([(
        http::header::CONTENT_TYPE,
        HeaderValue::from_static("text/html; charset=utf-8"),
    )]);
    let own = speed(&|page| {
        let mut scanner =
            Scanner::new(url.clone(), &headers, Default::default()).context("not HTML")?;
        page.chunks(CHUNK_BYTES)
            .for_each(|chunk| scanner.write(chunk));
        black_box(scanner.finish());
        Ok(())
    })?;
    let bare = speed(&|page| {
        let mut parser = lol_html::HtmlRewriter::new(lol_html::Settings::new(), |_: &[u8]| {});
        page.chunks(CHUNK_BYTES)
            .try_for_each(|chunk| parser.write(chunk))?;
        Ok(parser.end()?)
    })?;
    println!("Scanner: {own:.0} MB/s, against {bare:.0} for lol_html with no handlers");
    Ok(())
}
