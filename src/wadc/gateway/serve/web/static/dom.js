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

// Changes only what differs, so that the focus, a selection, a click in progress and the scroll all survive.
export function show(id, ...children) {
  const [target, focused] = [byId(id), document.activeElement];
  const hadFocus = target.contains(focused);
  update(target, build(target.cloneNode(), {}, children));
  // A row that moves loses the focus. If it has gone, its panel is the nearest place to go on from.
  if (hadFocus && focused !== document.activeElement) (focused.isConnected ? focused : target).focus({ preventScroll: true });
}

// Children are paired by `data-key` where they have one, and otherwise in order.
function update(node, fresh) {
  if (node.isEqualNode(fresh)) return;
  if (node.nodeType === Node.TEXT_NODE) return void (node.data = fresh.data);
  for (const name of node.getAttributeNames()) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);

  const identity = (child) => `${child.nodeName} ${child.dataset?.key ?? ""}`;
  const unpaired = new Map([...node.childNodes].map((child) => [identity(child), []]));
  for (const child of node.childNodes) unpaired.get(identity(child)).push(child);
  const pairs = [...fresh.childNodes].map((child) => [unpaired.get(identity(child))?.shift(), child]);
  for (const gone of [...unpaired.values()].flat()) gone.remove();
  let next = node.firstChild;
  for (const [old, child] of pairs) {
    if (old) update(old, child);
    if (old === next) next = next.nextSibling;
    else node.insertBefore(old ?? child, next);
  }
}

// The gateway's messages put commands and keys in backquotes, as a terminal shows them.
export function prose(text) {
  return text.split(/(?<=^|[\s(])`([^`]+)`(?=$|[\s.,;:)])/).map((part, index) => (index % 2 ? html("code", {}, part) : part));
}

export function sentence(text) {
  // A reason may begin with a station's name, whose letter case must stay.
  const opened = /^[a-z]+ /.test(text) ? text[0].toUpperCase() + text.slice(1) : text;
  return !text || text.endsWith(".") ? opened : `${opened}.`;
}

export const empty = (text) => html("p", { class: "empty" }, html("span", {}, prose(text)));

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

// With its day, unless that is today.
export function moment(timeS, nowS) {
  if (clockTime(timeS ?? NaN) === "–") return "–";
  return day(timeS) === day(nowS) ? clockTime(timeS) : `${day(timeS)} ${clockTime(timeS)}`;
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
