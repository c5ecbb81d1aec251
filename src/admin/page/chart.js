
// The chart of page waits over time, for Foresail and for a plain cache.

/** How many steps each rate is taken over, since single steps are mostly noise. */
const SMOOTHING = 3;

/** @param {Point[]} points */
function drawChart(points) {
  const { width, height } = byId("chart").getBoundingClientRect();
  const rates = points.slice(1).map((point, at) => {
    const before = points[Math.max(0, at + 1 - SMOOTHING)];
    /** @param {1 | 2 | 3} column */
    const perMinute = (column) => (60 * (point[column] - before[column])) / Math.max(1, point[0] - before[0]);
    return { time: point[0], ours: perMinute(1), plain: perMinute(2), stale: perMinute(3) };
  });
  const hasStale = rates.some((rate) => rate.stale > 0);
  byId("stale-key").hidden = !hasStale;
  if (rates.length < 2) {
    return fill("chart", [svg("text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, "Too early to draw this range")]);
  }
  const highest = Math.max(4, ...rates.flatMap((rate) => [rate.ours, rate.plain]));
  const power = 10 ** Math.floor(Math.log10(highest / 4));
  const step = [1, 2, 2.5, 5, 10].map((factor) => factor * power).find((step) => 4 * step >= highest) ?? 10 * power;
  const steps = Math.ceil(highest / step);
  const [first, last, left, bottom] = [rates[0].time, rates[rates.length - 1].time, 44, height - 20];
  /** @param {number} time */
  const x = (time) => left + ((width - left - 2) * (time - first)) / (last - first);
  /** @param {number} rate */
  const y = (rate) => bottom - ((bottom - 8) * rate) / (steps * step);

  const rules = Array.from({ length: steps + 1 }, (_, at) => at * step).flatMap((rate) => [
    svg("line", { class: "rule", x1: left, x2: width, y1: y(rate), y2: y(rate) }),
    svg("text", { x: left - 6, y: y(rate) + 4, "text-anchor": "end" }, number(rate)),
  ]);
  const timeStyle = last - first < 600 ? "medium" : "short";
  const times = ["start", "middle", "end"].map((anchor, at) => {
    const time = first + ((last - first) * at) / 2;
    const label = new Date(1000 * time).toLocaleTimeString([], { timeStyle });
    return svg("text", { x: x(time), y: height - 3, "text-anchor": anchor }, label);
  });
  const sides = /** @type {const} */ (["plain", "ours", "stale"]).filter((side) => hasStale || side !== "stale");
  const curves = sides.flatMap((side) => {
    const line = rates.map((rate) => `${x(rate.time)},${y(rate[side])}`).join(" ");
    return [
      svg("polygon", { class: `area ${side}`, points: `${x(first)},${bottom} ${line} ${x(last)},${bottom}` }),
      svg("polyline", { class: `curve ${side}`, points: line }),
    ];
  });
  fill("chart", [...rules, ...times, ...curves]);
}
