
// Polls the API, and keeps the page up to date while it is visible.

const RANGES = ["5 minutes", "Hour", "Day"];
const LIMITS = {
  none: "Nothing holds prefetching back.",
  fixed: "`prefetch.threshold` holds prefetching back.",
  origin: "The origin's load holds prefetching back.",
  cache: "A full cache holds prefetching back.",
  capacity: "Prefetches are waiting for an idle worker.",
  budget: "The budget (`prefetch.max_origin_load`) holds prefetching back.",
  paused: "Prefetching is paused while the origin struggles.",
};

/** @type {{site?: string, range: string, cluster?: string}} */
const chosen = { site: undefined, range: RANGES[0], cluster: undefined };
/** The last response of /api/status. @type {Status | undefined} */
let latest;
/** @type {Cluster[]} */
let clusters = [];

/** @template {keyof Routes} Route
 * @param {Route} route @param {Record<string, string>} query @returns {Promise<Routes[Route]>} */
async function ask(route, query) {
  const token = sessionStorage.getItem("token");
  /** @type {HeadersInit} */
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, { headers, cache: "no-store", signal: AbortSignal.timeout(15000) });
  const locked = response.status === 401;
  byId("sign-in").hidden = !locked;
  byId("main").hidden = locked;
  if (locked) throw new Error(token ? "Wrong token" : "Locked");
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/** @param {Status} latest */
function drawAdvice(latest) {
  const advice = latest.advice.map(({ problem, cure, yaml }) =>
    html("div", { class: "card" }, html("h2", {}, ...prose(problem)), html("p", {}, ...prose(cure)), yaml ? html("pre", {}, yaml) : ""));
  // A problem quotes the origin, so not even its backticks are markup.
  const problems = (latest.warming?.sitemap_problems ?? []).map((problem) => html("li", {}, problem));
  const title = html("h2", {}, `${count(problems.length, "sitemap")} could not be read in full.`);
  fill("advice", problems.length ? [...advice, html("div", { class: "card" }, title, html("ul", { id: "sitemaps" }, ...problems))] : advice);
}

/** @param {Status} latest */
function drawBackends(latest) {
  fill("backends", latest.backends.map(({ name, up, workers, workers_estimated: estimated, idle, requests, errors, server_errors: failed, mean_seconds: mean }) => {
    const details = [`${idle} of ${count(workers, estimated ? "estimated worker" : "worker")} idle`, count(requests, "request"), mean && seconds(Number(mean.toPrecision(2))), errors && count(errors, "error"), failed && count(failed, "5xx response")];
    const health = html("span", { class: up ? "good" : "bad" }, up ? "● up" : "● down");
    return html("li", {}, row(html("span", { class: "url" }, name), health), bar(up ? 1 - idle / workers : 0), facts(details));
  }));
  fill("origin-time", describeOriginTime(latest));
  const { size, waiting, weighing, warming, crawled } = latest.cache;
  fill("cache", [
    row(html("span", {}, "Cache"), note(`${bytes(waiting + weighing + warming + crawled)} of ${bytes(size)}`)),
    bar(weighing / size, (waiting + warming + crawled) / size),
    note(...prose(latest.limit ? LIMITS[latest.limit] : "")),
    ...(latest.disk ? [html("div", { id: "disk" }, ...describeDisk(latest.disk))] : []),
  ]);
}

/** @param {Status} latest */
function describeOriginTime({ origin_seconds: { people, crawlers, prefetch, warm }, crawlers_turned_away: turnedAway }) {
  const total = people + crawlers + prefetch + warm;
  const shares = Object.entries({ people, crawlers, prefetching: prefetch, warming: warm }).map(([name, time]) => `${shareOf(time, total)} ${name}`);
  return [
    row(html("span", {}, "Origin's time"), note(seconds(total))),
    bar(people / total, crawlers / total, prefetch / total, warm / total),
    facts([...(total ? shares : ["None so far"]), turnedAway && `${count(turnedAway, "crawler request")} turned away`]),
  ];
}

/** @param {NonNullable<Status["disk"]>} disk */
function describeDisk({ size, bytes: taken, copies, reads, writable }) {
  return [
    row(html("span", {}, "Disk"), note(`${bytes(taken)} of ${bytes(size)}`)),
    bar(taken / size),
    writable ? facts([count(copies, "file"), count(reads, "read")]) : html("p", { class: "bad" }, "It cannot be written to. The log says why."),
  ];
}

/** @param {Status} latest */
function drawWaits(latest) {
  tabs("ranges", RANGES, chosen.range, (range) => { chosen.range = range; redraw(); });
  drawChart(latest.page_history[RANGES.indexOf(chosen.range)]);
}

function drawClusters() {
  const cluster = clusters.find(({ name }) => name === chosen.cluster) ?? clusters[0];
  tabs("clusters", clusters.length > 1 ? clusters.map(({ name }) => name) : [], cluster?.name, (name) => { chosen.cluster = name; drawClusters(); });
  drawCluster(cluster);
}

function redraw() {
  if (!latest) return;
  drawWaits(latest);
  drawClusters();
}

/** @param {boolean} withGraph */
async function refresh(withGraph) {
  const state = byId("state");
  try {
    latest = await ask("status", chosen.site ? { site: chosen.site } : {});
    fill("sites", latest.sites.map((name) => html("option", { value: name }, name)));
    Object.assign(byId("sites"), { value: latest.site, hidden: latest.sites.length < 2 });
    drawFigures(latest);
    drawAdvice(latest);
    drawBackends(latest);
    drawWaits(latest);
    if (withGraph) {
      clusters = await ask("graph", { site: latest.site });
      drawClusters();
    }
    Object.assign(state, { textContent: `Site ${latest.site} · since start-up · version ${latest.version}`, className: "" });
  } catch (error) {
    const { name, message } = /** @type {Error} */ (error);
    Object.assign(state, { textContent: name === "Error" ? message : "No answer; trying again", className: "bad" });
  }
}

/** @param {string} id @param {() => void} action */
const onSubmit = (id, action) => byId(id).addEventListener("submit", (event) => { event.preventDefault(); action(); });
onSubmit("explain", () => explain(field("url").value.trim()));
onSubmit("sign-in", () => { sessionStorage.setItem("token", field("token").value.trim()); refresh(true); });
byId("sites").addEventListener("change", () => { chosen.site = field("sites").value; refresh(true); });
addEventListener("resize", redraw);

// The graph is costly, so it is fetched every fifth round. The first request for it starts
// PageRank, so the second round fetches it again to get the ranks.
async function poll() {
  for (let round = 0; ; round++) {
    if (round === 0 || !document.hidden) await refresh(round === 1 || round % 5 === 0);
    await new Promise((resolve) => setTimeout(resolve, 2000));
  }
}
poll();
