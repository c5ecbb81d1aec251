
// The figures at the top of the page: first those for pages, then the lesser ones.

/** @param {string} title @param {string} value @param {...Node} details */
const figure = (title, value, ...details) => html("div", { class: "card" }, html("h2", {}, title), html("strong", {}, value), ...details);
/** @param {number} part @param {number} whole */
const shareOf = (part, whole) => (whole ? percent(part / whole) : "–");
/** @param {number} value */
const fraction = (value) => value.toLocaleString("en", { maximumSignificantDigits: value < 10 ? 2 : 4 });

/** @param {string} title @param {Waits} counts */
function removedFigure(title, { waits, stale_waits: stale, plain_waits: plain }) {
  const left = stale ? `${number(waits - stale)} waited and ${number(stale)} got stale,` : number(waits);
  return figure(title, shareOf(plain - waits, plain), note(`${left} against a plain cache's ${number(plain)}`));
}

/** @param {Warming | null} warming */
function warmingFigures(warming) {
  if (!warming) {
    const off = figure("Warming", "Off", note(...prose("To keep pages fresh before anyone asks, pass `--warm` or set `warm.enabled`.")));
    off.classList.add("off");
    return [off];
  }
  const { known_pages: known, fresh_pages: fresh, budget_workers: budget, spent_workers: spent, fetches_per_second: rate } = warming;
  const pages = [
    known ? `${number(fresh)} of ${count(known, "known page")}` : "No page is known yet",
    warming.failed_pages && `${number(warming.failed_pages)} failed`,
    warming.pages_without_room && `${number(warming.pages_without_room)} without room`,
    warming.reading_sitemaps && "reading sitemaps",
  ];
  const cost = [`of a budget of ${fraction(budget)}`, rate && `${fraction(rate)} fetches/s`];
  // The share is rounded down, so that 100% means every page.
  const freshShare = known ? `${Math.floor((100 * fresh) / known)}%` : "–";
  return [
    figure("Fresh pages", freshShare, bar(fresh / known), facts(pages)),
    figure("Warming's cost, in workers", spent === null ? "–" : fraction(Number(spent.toFixed(3))), bar((spent ?? 0) / budget), facts(cost)),
  ];
}

/** @type {Record<string, string>} */
const BYPASSES = {
  personal: "personal",
  cookies: "needing their cookies",
  uncacheable: "uncacheable",
  method: "not GET",
  disabled: "turned off",
  stream: "streams",
  head: "HEAD",
};

/** Hits and bypasses are shares of the requests for the site, and not of those for hints or purges.
 * A page that is opened from a hint sends no request, and counts as a hit.
 * @param {Status} latest */
function cacheFigures({ outcomes, bypasses, requests, hints }) {
  const opened = hints?.used ?? 0;
  const asked = opened + requests - outcomes.own - outcomes.hinted - outcomes.declined;
  const hits = opened + outcomes.hit + outcomes.shared + outcomes.prefetched;
  const reasons = Object.entries(bypasses).filter(([, total]) => total).sort((a, b) => b[1] - a[1]);
  const bypassed = reasons.reduce((sum, [, total]) => sum + total, 0);
  const why = reasons.map(([reason, total]) => `${shareOf(total, asked)} ${BYPASSES[reason] ?? reason.replace("_", "-")}`);
  return [
    figure("Hit ratio", shareOf(hits, asked), note(`${number(hits)} of ${count(asked, "request")} got a fresh copy`)),
    figure("Bypassed", shareOf(bypassed, asked), facts(why.length ? why : ["None so far"])),
  ];
}

/** @param {Status} latest */
function hintsFigure({ hints, hints_resting: resting }) {
  if (!hints) return figure("Hints used", "Off", note("Browsers are told nothing"));
  const details = [`${number(hints.used)} of ${count(hints.fetched, "fetched page")} opened`, hints.declined && `${number(hints.declined)} declined`, resting && "rarely sent, since they go unused"];
  return figure("Hints used", shareOf(hints.used, hints.fetched), facts(details));
}

/** @param {Status} latest */
function drawFigures(latest) {
  const { pages, plain_waits: plain, warm_fetches: warmed, requests, errors } = latest;
  // Warming's fetches follow the site's size and not its traffic, so they would swamp the multiple.
  const load = plain ? `${((latest.origin_fetches - warmed) / plain).toFixed(2)}×` : "–";
  fill("figures", [
    removedFigure("Page waits removed", pages),
    ...warmingFigures(latest.warming),
    figure("Stale page views", shareOf(pages.stale_answers, pages.answers), note(`${number(pages.stale_answers)} of ${count(pages.answers, "cacheable view")}`)),
  ]);
  fill("details", [
    removedFigure("All waits removed", latest),
    ...cacheFigures(latest),
    hintsFigure(latest),
    figure("Time saved", seconds(latest.time_saved_seconds), note("of waiting for the origin")),
    figure("Prefetches used", shareOf(latest.prefetches_used, latest.prefetches), note(`${number(latest.prefetches_used)} of ${number(latest.prefetches)}`)),
    figure("Origin load", load, note("of a plain cache's fetches", warmed ? `, plus ${number(warmed)} for warming` : "")),
    figure("Errors", shareOf(errors, requests), note(`${number(errors)} in ${count(requests, "request")}`)),
  ]);
}
