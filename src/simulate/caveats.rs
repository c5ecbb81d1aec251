//! What is lost or doubtful in a simulation. The terminal, the report and the JSON all give these.

use std::time::Duration;

use indicatif::HumanCount;

use super::Trace;
use super::words::{duration, percent};

/// With fewer requests, or fewer lifetimes in the scored half, chance decides much of the result.
const FEW_REQUESTS: u64 = 1000;
const FEW_LIFETIMES: u32 = 3;
const SLOW_PAGE: Duration = Duration::from_secs(10);

/// Each is a sentence. `ttl` is the lifetime that was simulated.
pub fn caveats(trace: &Trace, ttl: Duration) -> Vec<String> {
    let (coverage, requests, summary) = (trace.coverage, trace.requests, &trace.log.summary);
    let clients = if trace.pollers == 1 {
        "client asks"
    } else {
        "clients ask"
    };
    let own = [
        (
            (requests - coverage.agents) * 10 > requests,
            format!("{} of the requests kept have no user agent, so bots among them count as people; log the User-Agent header.", percent(1.0 - coverage.agents as f64 / requests as f64)),
        ),
        (
            trace.page_time.is_some_and(|time| time > SLOW_PAGE),
            format!("A typical page takes over {} by the log. If the site is quicker, another field was taken for the duration; name the right one, as in `rt=0.123`.", duration(SLOW_PAGE)),
        ),
        (
            coverage.instant_pages * 10 > coverage.timed_pages,
            format!("{} of the pages took no time by the log, as another cache's hits and static files do. Those durations are not used.", percent(coverage.instant_pages as f64 / coverage.timed_pages as f64)),
        ),
        (
            coverage.referrers == 0,
            "No referrer on the site's own host was found, so clicks are guessed from the order of requests; log the Referer header, and name `hosts` with --config.".into(),
        ),
        (
            trace.pollers > 0,
            format!("{} {clients} for the same URLs again and again, as a monitor does. Such pollers are left out.", HumanCount(trace.pollers as u64)),
        ),
        (
            coverage.hidden_cookies > 0,
            format!("{} requests had cookies whose names the log hides. They count as anonymous, and some may be personal.", HumanCount(coverage.hidden_cookies)),
        ),
        (
            summary.without_path * 10 > summary.records,
            format!("{} lines ask for no path and are left out; if they are ordinary requests, the log's format was misread.", HumanCount(summary.without_path)),
        ),
        (requests < FEW_REQUESTS, format!("With under {} requests kept, there is too little data for a firm figure.", HumanCount(FEW_REQUESTS))),
        (
            trace.last.since(trace.first) < ttl.saturating_mul(2 * FEW_LIFETIMES),
            format!("The log covers few lifetimes of {}, so it shows mostly a cache that is still filling; try a longer one.", duration(ttl)),
        ),
        (
            coverage.sharing == 0,
            "The log shows no cookie names or Cache-Control, so every response counts as cacheable, and a live site will gain less.".into(),
        ),
        (true, "Every prefetch arrives at once here, whereas on a live site it takes the origin's time.".into()),
    ];
    let sentence = |note: String| {
        // A note may begin with a file's name, which keeps its case.
        let capital = ["the ", "a ", "addresses ", "unreadable "]
            .iter()
            .any(|word| note.starts_with(word));
        let (first, rest) = note.split_at(capital.into());
        format!("{}{rest}.", first.to_uppercase())
    };
    let own = own
        .into_iter()
        .filter_map(|(applies, caveat)| applies.then_some(caveat));
    summary.notes().map(sentence).chain(own).collect()
}
