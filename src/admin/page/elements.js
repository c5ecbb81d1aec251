// Builds elements and formats numbers. Strings become text nodes, and are never parsed as HTML.

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const field = (id) => /** @type {HTMLInputElement | HTMLSelectElement} */ (byId(id));

/** @typedef {Record<string, string | number | boolean | EventListener>} Attributes */
/** @typedef {(tag: string, attributes?: Attributes, ...children: (Node|string)[]) => HTMLElement | SVGElement} Builder */
/** @type {(namespace: string) => Builder} */
const builder = (namespace) => (tag, attributes = {}, ...children) => {
  const element = /** @type {HTMLElement | SVGElement} */ (document.createElementNS(namespace, tag));
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, String(value));
  }
  element.append(...children);
  return element;
};
const html = builder("http://www.w3.org/1999/xhtml");
const svg = builder("http://www.w3.org/2000/svg");

/** Replaces an element's children only if they changed, which preserves focus and selection.
 * @param {string} id @param {Element[]} children */
function fill(id, children) {
  const old = byId(id).children;
  const same = old.length === children.length && children.every((child, at) => child.isEqualNode(old[at]));
  if (!same) byId(id).replaceChildren(...children);
}

/** The API marks code with backticks. @param {string} text */
const prose = (text) => text.split("`").map((part, at) => (at % 2 ? html("code", {}, part) : part));
/** @param {...(Node|string)} parts */
const note = (...parts) => html("p", { class: "note" }, ...parts);
/** Joins the parts that are not empty or zero. @param {(string | number | boolean | null)[]} parts */
const facts = (parts) => note(parts.filter(Boolean).join(" · "));
/** @param {...Node} parts */
const row = (...parts) => html("div", { class: "row" }, ...parts);

/** @param {...number} shares */
function bar(...shares) {
  const parts = shares.map((share) => {
    const part = html("span");
    part.style.width = `${Math.round(100 * share) || 0}%`;
    return part;
  });
  return html("div", { class: "bar" }, ...parts);
}

/** @param {string} id @param {string[]} names @param {string | undefined} chosen @param {(name: string) => void} choose */
function tabs(id, names, chosen, choose) {
  fill(id, names.map((name) => html("button", { "aria-pressed": name === chosen, click: () => choose(name) }, name)));
}

/** @param {number} value */
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 1 });
/** @param {number} value @param {string} noun */
const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
/** @param {number} share */
const percent = (share) => `${(100 * share).toFixed(share && Math.abs(share) < 0.1 ? 1 : 0)}%`;

/** @param {number} value @param {[number, string][]} units The smallest first. */
function scaled(value, units) {
  const [size, unit] = units.findLast(([size]) => Math.abs(value) >= size) ?? units[0];
  return `${number(value / size)} ${unit}`;
}
/** @param {number} value */
const bytes = (value) => scaled(value, [[1, "B"], [2 ** 10, "KiB"], [2 ** 20, "MiB"], [2 ** 30, "GiB"]]);
/** @param {number} value */
const seconds = (value) => (value ? scaled(value, [[0.001, "ms"], [1, "s"], [60, "min"], [3600, "h"], [86400, "d"]]) : "0 s");
