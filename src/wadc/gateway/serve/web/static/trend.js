// The chosen mode's damping over time, with and without control, against its own target.

import { empty, number, show, svg } from "./dom.js";
import { actingBands, chart, clamp, curve, label, line, outline, roomFor, runs, scale, spread, timeAxis } from "./plot.js";
import { actingName } from "./traces.js";

const MIN_GAP_S = 70;
const MIN_SPAN_S = 120;
const SAME_MODE = 0.04; // of frequency: after a long stop a mode may have come back under another id

export function showTrend(live, archived, spanS, mode, status) {
  if (mode?.kind !== "natural") {
    show("trend-note", "");
    return show("trend", empty(mode ? "A forced oscillation has no damping to follow." : "No mode to follow."));
  }
  const { entries, gapS } = join(live, archived, spanS);
  const past = pastOf(mode, entries);
  const how = spanS <= 3600 ? "shaded: 90 % interval" : archived.reason || "means, widest interval";
  show("trend-note", `of ${number(mode.frequency_hz, 2, "Hz")}; ${how}`);
  if (!entries.length) return show("trend", empty("No estimate in this time."));

  const { rem, width, height } = roomFor("trend");
  const [top, bottom, left, right] = [1.2 * rem, height - 1.4 * rem, 3 * rem, width - 7.6 * rem];
  const endS = Math.max(entries.at(-1).time_s, status.data.lost ? status.time_s : 0);
  const startS = spanS > 3600 ? endS - spanS : Math.min(entries[0].time_s, endS - MIN_SPAN_S);
  const percents = [...past.open, ...past.closed].map(([, percent]) => percent ?? 0);
  const [markPct, markName] = mode.target_pct === null ? [mode.warning_pct, "warning level"] : [mode.target_pct, "target"];
  const highPct = 5 * Math.ceil(Math.min(60, Math.max(markPct + 1, ...percents)) / 5);
  const lowPct = Math.min(...percents) < 0 ? -5 : 0;
  const x = scale(startS, endS, left, right);
  const y = (percent) => clamp(scale(lowPct, highPct, bottom, top)(percent), top, bottom);

  const levels = [];
  for (let percent = 0; percent <= highPct; percent += highPct > 25 ? 10 : 5) {
    levels.push(line(left, y(percent), right, y(percent), "grid"));
    levels.push(label(left - 0.4 * rem, y(percent), `${percent} %`, "end dim"));
  }
  const mark = [
    line(left, y(markPct), right, y(markPct), mode.target_pct === null ? "warning-line" : "target-line"),
    label(left + 0.3 * rem, y(markPct) - 0.6 * rem, `${markName}, ${number(markPct, 1, "%")}`, "dim halo"),
  ];
  const curves = [
    intervalBand(past.interval, gapS, x, y),
    curve(past.open, gapS, x, y, "open thick"),
    curve(past.closed, gapS, x, y, "closed thick"),
  ];
  const acting = entries.map((entry) => [entry.time_s, entry.acting || null]);
  const bands = actingBands(acting, gapS, x, top, bottom, rem, actingName(status));
  const axis = timeAxis(startS, endS, x, top, bottom, rem);
  const names = endLabels(past, status.mode === "control", y, right, top, bottom, rem);
  show("trend", chart(width, height, "Damping trend", bands, levels, axis, curves, mark, names));
}

// The archive's means up to where this page's own memory begins. A long span takes from that only what is newer.
function join(live, archived, spanS) {
  const stored = archived.trend;
  const seamS = spanS > 3600 && stored.length ? stored.at(-1).time_s + 1 : (live[0]?.time_s ?? Infinity);
  const entries = [...stored.filter((entry) => entry.time_s < seamS), ...live.filter((entry) => entry.time_s >= seamS)];
  const startS = (entries.at(-1)?.time_s ?? 0) - spanS;
  return { entries: entries.filter((entry) => entry.time_s >= startS), gapS: Math.max(MIN_GAP_S, 2.5 * (archived.step_s ?? 0)) };
}

function pastOf(mode, entries) {
  const distance = (other) => (other.id === mode.id ? 0 : Math.abs(other.frequency_hz / mode.frequency_hz - 1));
  const seen = entries.map((entry) => {
    const near = entry.modes.filter((other) => distance(other) < SAME_MODE).sort((a, b) => distance(a) - distance(b));
    return [entry.time_s, near[0]];
  });
  const points = (key) => seen.map(([timeS, then]) => [timeS, then?.[key] ?? null]);
  const interval = points("damping_interval_pct").map(([timeS, ends]) => [timeS, ends?.some(Number.isFinite) ? ends : null]);
  return { open: points("damping_pct"), closed: points("closed_loop_damping_pct"), interval };
}

function intervalBand(points, gapS, x, y) {
  return runs(points, gapS).map((run) => {
    const lower = run.map(([timeS, ends]) => [timeS, ends[0] ?? -100]);
    const upper = run.map(([timeS, ends]) => [timeS, ends[1] ?? 100]);
    return svg("path", { d: `${outline([...lower, ...upper.reverse()], x, y)}z`, class: "band open" });
  });
}

function endLabels(past, controls, y, right, top, bottom, rem) {
  const latest = (points) => points.findLast(([, percent]) => percent !== null)?.[1];
  const ends = [
    { kind: "open", text: controls ? "without control" : "damping", percent: latest(past.open) },
    { kind: "closed", text: "with control", percent: latest(past.closed) },
  ]
    .filter((end) => end.percent !== undefined)
    .sort((a, b) => b.percent - a.percent);
  const heights = spread(ends.map((end) => y(end.percent)), 1.05 * rem, top, bottom);
  return ends.map((end, place) => label(right + 0.5 * rem, heights[place], end.text, end.kind));
}
