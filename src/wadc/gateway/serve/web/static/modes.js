// The modes: each one's damping against the limits, and its shape.

import { duration, empty, html, number, shorten, show, svg, table, tag } from "./dom.js";
import { box, chart, clamp, label, line, scale } from "./plot.js";

const NAMES_PER_SIDE = 6;
const MIN_NAMED_SHARE = 0.15;
const SAME_AGE_S = 10; // two lanes' estimates are up to a period apart
const GAUGE = { width: 240, height: 28, lowPct: -3, highPct: 32 };
const gaugeX = (percent) => clamp(scale(GAUGE.lowPct, GAUGE.highPct, 0, GAUGE.width)(percent), 7, GAUGE.width - 7);

export function showModes({ modes, estimate, limits, control, mode: gatewayMode }, chosen) {
  const age = ageText(modes.length ? modes.map((mode) => mode.age_s) : [estimate.age_s]);
  const order = modes.length > 1 ? `${modes.length} in all, weakest first; choose one for its shape and trend; ` : "";
  show("modes-note", order, modes.some((mode) => mode.stale) || estimate.stale ? tag("warning", age) : age);
  const controls = gatewayMode === "control";
  show("modes-legend", chosen ? legend(limits, chosen, controls) : []);
  showShape(chosen);
  if (!chosen) return show("modes", empty(estimate.reason || "No oscillation stands out of the data."));
  const headings = [
    { text: "Mode", kind: "number strong" },
    { text: "" },
    { text: gaugeAxis(), kind: "gauge optional" },
    { text: "Damping now", kind: "number" },
    { text: control.closed ? "Without control" : "Settles", kind: "number" },
  ];
  const marks = modes.map((mode) => ({ "data-key": mode.id, class: mode === chosen ? "chosen" : "" }));
  show("modes", table(headings, modes.map((mode) => row(mode, mode === chosen, control.closed)), marks));
}

// A mode's figure can be older than the latest estimate, as after a probe. So the figures on show give the age.
function ageText(agesS) {
  if (agesS.includes(null)) return "";
  const [newestS, oldestS] = [Math.min(...agesS), Math.max(...agesS)].map((ageS) => Math.max(0, ageS));
  return `estimated ${oldestS - newestS > SAME_AGE_S ? `${duration(newestS)} to ` : ""}${duration(oldestS)} ago`;
}

function showShape(mode) {
  show("shapes-note", mode ? `of ${number(mode.frequency_hz, 2, "Hz")}: who swings against whom; ${size(mode)}` : "");
  if (!mode?.shape.length) return show("shapes", empty(mode ? "It has no shape." : "No mode to show."));
  show("shapes", compass(mode, clamp(Math.max(...mode.shape.map(({ name }) => name.length)), 3, 16)));
}

function originText({ source, source_metered: metered }) {
  if (!source) return "No origin found";
  return metered ? `Likeliest origin: ${source}` : `Origin not metered; nearest to ${source}`;
}

function row(mode, isChosen, closed) {
  const attributes = { type: "button", "aria-current": isChosen };
  const head = [html("button", attributes, number(mode.frequency_hz, 2, "Hz")), tag(mode.level, mode.rating)];
  if (mode.kind === "forced") return [...head, originText(mode), "–", "–"];
  const now = [html("b", {}, number(mode.damping_now_pct, 1, "%")), plusMinus(mode.damping_now_interval_pct)];
  if (["inferred", "predicted"].includes(mode.basis)) now.push(html("small", { class: "basis" }, ` ${mode.basis}`));
  if (mode.stale) now.push(html("small", { class: "basis detail" }, `${duration(Math.max(0, mode.age_s))} old`));
  const settles = mode.settling_s === null && mode.damping_pct !== null ? "never" : number(mode.settling_s, 0, "s");
  const without = [number(mode.damping_pct, 1, "%"), plusMinus(mode.damping_interval_pct)];
  return [...head, gauge(mode), now, closed ? without : settles];
}

function plusMinus([low, high]) {
  return low === null || high === null ? "" : html("small", {}, ` ±${number((high - low) / 2, 1)}`);
}

const openMark = (x, y) => svg("circle", { cx: x, cy: y, r: 5, class: "open-mark" });
const closedMark = (x, y, kind = "") => svg("path", { d: `M${x} ${y - 7}l7 7-7 7-7-7z`, class: `closed-mark ${kind}` });

function gaugeAxis() {
  const ticks = [0, 10, 20, 30].map((percent) => label(gaugeX(percent), 9, `${percent} %`, "middle dim fixed"));
  return chart(GAUGE.width, 16, "Damping, from 0 to 30 %", ticks);
}

function gauge(mode) {
  const middle = GAUGE.height / 2;
  const zone = (toPct, kind) => box(0, middle - 8, gaugeX(toPct), middle + 8, kind);
  const [low, high] = mode.damping_interval_pct;
  const [open, target] = [gaugeX(mode.damping_pct), gaugeX(mode.target_pct)];
  const closed = ["measured", "predicted"].includes(mode.basis) ? gaugeX(mode.damping_now_pct) : null;
  const hasOpen = mode.damping_pct !== null; // a pole of the closed loop alone has no figure without control
  return chart(
    GAUGE.width,
    GAUGE.height,
    `${number(low, 1)} to ${number(high, 1, "%")}`,
    box(0, middle - 8, GAUGE.width, middle + 8, "track"),
    zone(mode.warning_pct, "zone warning"),
    zone(mode.alarm_pct, "zone alarm"),
    line(gaugeX(0), middle - 8, gaugeX(0), middle + 8, "zero"),
    mode.target_pct !== null && line(target, 1, target, GAUGE.height - 1, "target-mark"),
    closed !== null && [hasOpen && line(open, middle, closed, middle, "shift"), closedMark(closed, middle, mode.basis)],
    hasOpen && [line(gaugeX(low ?? -100), middle, gaugeX(high ?? 100), middle, "interval"), openMark(open, middle)],
  );
}

function legend(limits, mode, controls) {
  const key = (mark, text) => html("span", {}, svg("svg", { viewBox: "0 0 28 16", "aria-hidden": true }, mark), text);
  return html(
    "p",
    { class: "legend optional" },
    key([line(2, 8, 26, 8, "interval"), openMark(14, 8)], controls ? "without control, 90 % interval" : "90 % interval"),
    controls && key(closedMark(14, 8), "with control"),
    key(line(14, 0, 14, 16, "target-mark"), `target: ${limits.min_damping_pct} % and ${limits.max_settling_s} s`),
    key(
      [box(2, 0, 26, 16, "zone warning"), box(2, 0, 16, 16, "zone alarm")],
      `alarm under ${mode.alarm_pct} %, warning under ${mode.warning_pct} %`,
    ),
  );
}

function size({ amplitude, unit }) {
  const millihertz = { Hz: 1000, "rad/s": 1000 / (2 * Math.PI) }[unit];
  const [value, shownUnit] = millihertz ? [millihertz * amplitude, "mHz"] : [amplitude, unit];
  return value ? `${Number(value.toPrecision(2))} ${shownUnit} rms` : "too small to size";
}

// Machines of one area point the same way, so their names are listed on that side, the largest first.
function compass(mode, letters) {
  const [height, radius] = [100, 48];
  const width = 2 * (radius + 30 + 8 * letters);
  const [centreX, centreY] = [width / 2, height / 2];
  const tips = mode.shape.map(({ name, magnitude, angle_deg: angleDeg }) => {
    const [share, angle] = [magnitude / (mode.shape[0].magnitude || 1), (angleDeg * Math.PI) / 180];
    return { name, share, x: centreX + radius * share * Math.cos(angle), y: centreY - radius * share * Math.sin(angle) };
  });
  const names = [1, -1].map((side) =>
    tips
      .filter((tip) => side * (tip.x - centreX) > 0 && tip.share > MIN_NAMED_SHARE)
      .slice(0, NAMES_PER_SIDE)
      .map((tip, place) => {
        const [y, anchor] = [12 + 15 * place, side > 0 ? "" : "end"];
        return [
          label(centreX + side * (radius + 6), y, number(tip.share, 1), `fixed dim ${anchor}`),
          label(centreX + side * (radius + 30), y, shorten(tip.name, letters), `fixed name ${anchor}`),
        ];
      }),
  );
  return chart(
    width,
    height,
    `Shape of the ${number(mode.frequency_hz, 2, "Hz")} mode`,
    [radius, radius / 2].map((r) => svg("circle", { cx: centreX, cy: centreY, r, class: "grid" })),
    line(centreX, centreY - radius, centreX, centreY + radius, "grid"),
    names,
    tips.map((tip) => [
      line(centreX, centreY, tip.x, tip.y, "arrow"),
      svg("circle", { cx: tip.x, cy: tip.y, r: 2.8, class: "tip" }, svg("title", {}, tip.name)),
    ]),
  );
}
