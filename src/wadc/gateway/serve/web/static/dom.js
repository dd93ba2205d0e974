// Building blocks. Strings become text nodes and never markup, so a station may be called anything.

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter((child) => child !== null && child !== false));
  return node;
}

export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

// Leaves unchanged content in place, so that selections survive and screen readers stay quiet.
export function show(id, ...children) {
  const target = byId(id);
  const fresh = build(target.cloneNode(), {}, children);
  if (fresh.isEqualNode(target)) return;
  const focused = target.contains(document.activeElement) ? document.activeElement.id : "";
  target.replaceChildren(...fresh.childNodes);
  byId(focused)?.focus({ preventScroll: true });
}

export const empty = (text) => html("p", { class: "empty" }, text);

export function table(headings, rows, rowAttributes = []) {
  const cell = (tag, content, column) => html(tag, { class: headings[column].kind ?? "" }, content);
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, headings.map((heading, column) => cell("th", heading.text, column)))),
    html("tbody", {}, rows.map((row, k) => html("tr", rowAttributes[k], row.map((content, column) => cell("td", content, column))))),
  );
}

// Each level has an outline and a mark of its own, so that colour is never the only sign.
const DISC = "M12 1a11 11 0 1 0 0 22 11 11 0 0 0 0-22z";
const ICONS = {
  good: [DISC, "M7 12.5l3.5 3.5 6.5-7.5"],
  idle: [DISC, "M7.5 12h9"],
  unknown: ["M2 2h20v20H2z", "M9 9.5a3 3 0 1 1 4.5 2.6c-1 .6-1.5 1-1.5 2M12 17.8v.1"],
  warning: ["M12 1l12 21H0z", "M12 9v5.5M12 18.5v.1"],
  alarm: ["M7.5 1h9L23 7.5v9L16.5 23h-9L1 16.5v-9z", "M8 8l8 8M16 8l-8 8"],
};

export function icon(level) {
  const [outline, mark] = ICONS[level];
  const attributes = { class: `icon ${level}`, viewBox: "0 0 24 24", role: "img", "aria-label": level };
  return svg("svg", attributes, svg("path", { d: outline }), svg("path", { d: mark, class: "mark" }));
}

export const tag = (level, text) => html("span", { class: `tag ${level}` }, icon(level), text);

export function number(value, digits, unit = "") {
  if (value === null || value === undefined) return "–";
  const text = value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
  return unit ? `${text}\u00a0${unit}` : text;
}

// A setpoint in per unit is a few hundredths.
export const amount = (value, unit) => number(value, unit === "pu" ? 3 : 1, unit);

export const day = (timeS) => new Date(1000 * timeS).toISOString().slice(0, 10);

export function clockTime(timeS) {
  const date = new Date(1000 * timeS);
  return Number.isNaN(date.getTime()) ? "–" : date.toISOString().slice(-13, -5);
}

export function duration(seconds) {
  if (seconds < 120) return number(seconds, 0, "s");
  if (seconds < 7200) return number(seconds / 60, 0, "min");
  return seconds < 172800 ? number(seconds / 3600, 0, "h") : number(seconds / 86400, 0, "days");
}

// Cuts from the middle: stations of one fleet tend to differ at the end of their names.
export function shorten(name, length) {
  const letters = [...name];
  if (letters.length <= length) return name;
  const head = Math.floor(length / 2);
  return `${letters.slice(0, head).join("")}…${letters.slice(head + 1 - length).join("")}`;
}
