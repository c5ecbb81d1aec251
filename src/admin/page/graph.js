
// One cluster's pages and links, laid out by Fruchterman and Reingold's forces.

/** @typedef {{url: string, x: number, y: number, radius: number}} Circle */

const ROUNDS = 300;

/** Positions the pages in the unit square. The same graph always gets the same layout.
 * @param {Cluster} cluster */
function layOut({ pages, links }) {
  const order = pages.map((page) => page.url).sort();
  const places = pages.map((page) => {
    const at = order.indexOf(page.url);
    const angle = (2 * Math.PI * at) / pages.length;
    return { x: Math.cos(angle) * (4 + (at % 2)), y: Math.sin(angle) * (4 + (at % 2)) };
  });
  const degrees = pages.map((_, at) => links.filter(([from, to]) => from === at || to === at).length);
  for (let round = 0; round < ROUNDS; round++) {
    const moves = places.map(({ x, y }) => ({ x: -0.5 * x, y: -0.5 * y }));
    /** @param {number} a @param {number} b @param {(distance: number) => number} force */
    const pull = (a, b, force) => {
      const [dx, dy] = [places[b].x - places[a].x, places[b].y - places[a].y];
      const distance = Math.hypot(dx, dy) + 0.01;
      const share = force(distance) / distance;
      moves[a].x += dx * share;
      moves[a].y += dy * share;
      moves[b].x -= dx * share;
      moves[b].y -= dy * share;
    };
    places.forEach((_, a) => places.slice(0, a).forEach((_, b) => pull(a, b, (distance) => -1 / distance)));
    // Links between pages with many links pull less, or a menu would draw all pages together.
    for (const [from, to, clicks] of links) {
      pull(from, to, (distance) => ((clicks ? 0.8 : 0.5) * distance) / Math.sqrt(degrees[from] * degrees[to]));
    }
    moves.forEach((move, at) => {
      const share = Math.min(0.2, (0.5 * (1 - round / ROUNDS)) / Math.hypot(move.x, move.y));
      places[at].x += move.x * share;
      places[at].y += move.y * share;
    });
  }
  /** @param {"x" | "y"} axis */
  const unit = (axis) => {
    const values = places.map((place) => place[axis]);
    const [least, span] = [Math.min(...values), Math.max(...values) - Math.min(...values)];
    return values.map((value) => (span > 0.1 ? (value - least) / span : 0.5));
  };
  return { xs: unit("x"), ys: unit("y") };
}

/** A bowed arrow, so that the two directions between a pair stay apart.
 * @param {Circle} from @param {Circle} to @param {number} weight */
function arrow(from, to, weight) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const bend = { x: from.x + dx / 2 - dy / 8, y: from.y + dy / 2 + dx / 8 };
  const angle = Math.atan2(to.y - bend.y, to.x - bend.x);
  /** @param {number} gap */
  const before = (gap) => `${to.x - Math.cos(angle) * (to.radius + gap)} ${to.y - Math.sin(angle) * (to.radius + gap)}`;
  const size = 3 + weight;
  return [
    svg("path", { class: "travelled", "stroke-width": weight, d: `M${from.x} ${from.y}Q${bend.x} ${bend.y} ${before(1.5 * size)}` }),
    svg("path", { class: "arrow", d: "M0 0l-1.7 .7v-1.4z", transform: `translate(${before(1)}) rotate(${(180 * angle) / Math.PI}) scale(${size})` }),
  ];
}

/** The labels that fit without covering one another or a page, the busiest pages' first.
 * @param {Circle[]} nodes @param {number} width */
function labels(nodes, width) {
  /** @type {{text: string, half: number, x: number, y: number}[]} */
  const placed = [];
  for (const { url, x, y, radius } of nodes) {
    const name = url.match(/[^/]+\/?$/)?.[0] ?? url;
    const text = name.length > 22 ? `${name.slice(0, 21)}…` : name;
    const half = 3.2 * text.length;
    const spots = [[x, y + radius + 9], [x, y - radius - 9], [x + radius + half + 5, y], [x - radius - half - 5, y]];
    /** @param {number[]} spot */
    const isFree = ([x, y]) => {
      /** @param {{x: number, y: number}} other @param {number} wide @param {number} high */
      const touches = (other, wide, high) => Math.abs(other.x - x) < half + wide && Math.abs(other.y - y) < 7 + high;
      const isCovered = placed.some((label) => touches(label, label.half + 4, 7)) || nodes.some((node) => touches(node, node.radius, node.radius));
      return x >= half && x <= width - half && !isCovered;
    };
    const spot = spots.find(isFree);
    if (spot) placed.push({ text, half, x: spot[0], y: spot[1] });
  }
  return placed.map(({ text, x, y }) => svg("text", { x, y: y + 4 }, text));
}

/** @param {Cluster | undefined} cluster */
function drawCluster(cluster) {
  const paths = (cluster?.paths ?? []).map(({ from, to, clicks }, _, [busiest]) =>
    html("li", {}, row(html("span", {}, urlButton(from), " → ", urlButton(to)), note(number(clicks))), bar(clicks / busiest.clicks)));
  fill("paths", paths.length ? paths : [html("li", { class: "note" }, "No click has been counted yet.")]);
  byId("graph-note").textContent = cluster
    ? `The ${count(cluster.pages.length, "busiest public page")} of ${count(cluster.urls, "URL")}. Size is PageRank, and arrows are clicks.`
    : "No public page has been read yet.";
  if (!cluster) return fill("graph", []);

  const { width, height } = byId("graph").getBoundingClientRect();
  const { xs, ys } = layOut(cluster);
  const topRank = Math.max(3, ...cluster.pages.map((page) => page.rank));
  const nodes = cluster.pages.map((page, at) => ({
    ...page,
    x: 24 + xs[at] * (width - 48),
    y: 20 + ys[at] * (height - 56),
    radius: 2 + 9 * Math.sqrt(page.rank / topRank),
  }));
  const topClicks = Math.max(4, ...cluster.links.map(([, , clicks]) => clicks));
  const lines = cluster.links.map(([from, to]) =>
    svg("line", { class: "link", x1: nodes[from].x, y1: nodes[from].y, x2: nodes[to].x, y2: nodes[to].y }));
  const travelled = cluster.links.filter(([, , clicks]) => clicks >= topClicks / 20);
  const arrows = travelled.flatMap(([from, to, clicks]) => arrow(nodes[from], nodes[to], 0.6 + (3.4 * clicks) / topClicks));
  const circles = nodes.map(({ url, rank, views, x, y, radius }) =>
    svg("circle", { class: "page", cx: x, cy: y, r: radius, click: () => explain(url) },
      svg("title", {}, `${url}\nrank ${rank.toFixed(2)}, ${count(views, "view")}`)));
  fill("graph", [...lines, ...arrows, ...circles, ...labels(nodes, width)]);
}
