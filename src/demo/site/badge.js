// Shows how long this page took and why. Scripts cannot read Cache-Status, so the origin stamps
// each copy, in Server-Timing, with the reason it was fetched and the time it was made.
const [load] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType("navigation"));
const stamp = load.serverTiming?.find(({ name }) => name === "prefetch" || name === "demand");

/** @returns {[style: string, words: string]} */
function verdict() {
  if (load.transferSize === 0) return ["", "from your browser's cache"];
  if (!stamp) return ["", "loaded"];
  const waited = Number(stamp.description) > Date.now() - performance.now() + load.requestStart;
  if (stamp.name === "prefetch") return waited ? ["", "joined a prefetch"] : ["fast", "prefetched"];
  return waited ? ["slow", "waited for the origin"] : ["", "cached"];
}

const [style, words] = verdict();
const badge = /** @type {HTMLElement} */ (document.getElementById("badge"));
badge.className = style;
badge.textContent = `${Math.round(load.responseEnd - load.requestStart)} ms · ${words}`;
