
// The box that explains a URL.

/** @param {string} url */
const urlButton = (url) => html("button", { class: "url", click: () => explain(url) }, url);

/** @param {Explanation["copies"][number]} copy */
function describeCopy(copy) {
  const facts = [
    `${copy.https ? "https" : "http"} ${copy.status}`,
    bytes(copy.size),
    `${seconds(copy.age_seconds)} old`,
    copy.fresh_seconds ? `fresh for ${seconds(copy.fresh_seconds)}` : "expired",
    copy.on_disk && (copy.in_memory ? "in memory and on disk" : "on disk"),
    copy.waiting && "prefetched and not used yet",
    copy.vary.length && `varies by ${copy.vary.join(" and ")}`,
  ];
  return note(facts.filter(Boolean).join(", "));
}

/** @param {Explanation["candidates"]} candidates */
function candidateTable(candidates) {
  /** @param {string} tag @param {(Node | string | (Node | string)[])[]} cells */
  const line = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, ...[cell].flat())));
  const rows = candidates.map((next) => line("td", [
    urlButton(next.url),
    [percent(next.probability), bar(next.probability)],
    number(next.count),
    number(next.order),
    next.size === null ? "–" : bytes(next.size),
    next.evidence,
    prose(next.verdict.text),
  ]));
  const head = line("th", ["Predicted next", "Chance", "Count", "Order", "Size", "Evidence", "Prefetch"]);
  return html("div", { class: "scroll" }, html("table", {}, head, ...rows));
}

/** @param {string} url */
async function explain(url) {
  field("url").value = url;
  try {
    // An absolute URL selects its site by its host.
    const told = await ask("explain", url.startsWith("/") && latest ? { url, site: latest.site } : { url });
    /** @param {string} yes @param {string} no @param {Reason | null} reason */
    const verdict = (yes, no, reason) => reason
      ? html("p", {}, html("strong", {}, no), ...prose(`: ${reason.text}.`))
      : html("p", {}, html("strong", { class: "good" }, yes));
    fill("explanation", [
      html("p", { class: "url" }, told.url),
      verdict("Cached", "Not cached", told.why_not_cached),
      ...told.copies.map(describeCopy),
      verdict("May be prefetched", "May not be prefetched", told.why_not_prefetched),
      told.candidates.length ? candidateTable(told.candidates) : note("Nothing is predicted to follow it."),
      note(told.more_candidates ? `And ${told.more_candidates} more, less likely or not public.` : ""),
    ]);
  } catch (error) {
    fill("explanation", [html("p", { class: "bad" }, ...prose(/** @type {Error} */ (error).message))]);
  }
  byId("explain").parentElement?.scrollIntoView({ behavior: "smooth", block: "nearest" });
}
