// Damping over time: the chosen mode's, with and without control, and that of every mode while it was weak.

import { duration, empty, html, moment, number, show, svg, tag } from "./dom.js";
import { actingBands, chart, clamp, curve, label, line, outline, roomFor, runs, scale, spread, timeAxis } from "./plot.js";
import { actingName } from "./traces.js";

const MIN_GAP_S = 70;
const MIN_SPAN_S = 120;
const SAME_MODE = 0.06; // of frequency: after a long stop a mode may have come back under another id
const MOST_NAMED = 3; // the legend names all
const NO_PAST = { open: [], closed: [], interval: [] };

export function showTrend(live, archived, spanS, chosen, status) {
  const { entries, gapS } = join(live, archived, spanS);
  const weak = weakModes(entries);
  const mode = chosen?.kind === "natural" ? chosen : null;
  const past = mode ? pastOf(mode, entries, status.modes) : NO_PAST;
  const how = spanS <= 3600 ? "shaded: 90 % interval" : archived.reason || `the worst of each ${duration(archived.step_s)}`;
  show("trend-note", `of ${mode ? number(mode.frequency_hz, 2, "Hz") : "the weak modes"}; ${how}`);
  show("trend-legend", weak.length ? [tag("warning", "Weak, at worst:"), weak.map((each) => worstText(each, status.time_s))] : []);
  if (!entries.length) return show("trend", empty("No estimate in this time."));
  if (!mode && !weak.length) return show("trend", empty("No mode was found weak in this time."));

  const { rem, width, height } = roomFor("trend");
  const [top, bottom, left, right] = [1.2 * rem, height - 1.4 * rem, 3 * rem, width - 7.6 * rem];
  const endS = Math.max(entries.at(-1).time_s, status.data.lost ? status.time_s : 0);
  const startS = spanS > 3600 ? endS - spanS : Math.min(entries[0].time_s, endS - MIN_SPAN_S);
  const percents = [...past.open, ...past.closed, ...weak.flatMap(({ points }) => points)].map(([, percent]) => percent ?? 0);
  const hasTarget = Boolean(mode?.target_pct);
  const markPct = hasTarget ? mode.target_pct : (mode?.warning_pct ?? status.limits.warning_damping_pct);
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
    line(left, y(markPct), right, y(markPct), hasTarget ? "target-line" : "warning-line"),
    label(left + 0.3 * rem, y(markPct) - 0.6 * rem, `${hasTarget ? "target" : "warning level"}, ${number(markPct, 1, "%")}`, "dim halo"),
  ];
  const curves = [
    intervalBand(past.interval, gapS, x, y),
    weak.map(({ points }) => curve(points, gapS, x, y, "weak")),
    curve(past.open, gapS, x, y, "open thick"),
    curve(past.closed, gapS, x, y, "closed thick"),
  ];
  const acting = entries.map((entry) => [entry.time_s, entry.acting || null]);
  const bands = actingBands(acting, gapS, x, top, bottom, rem, actingName(status));
  const axis = timeAxis(startS, endS, x, top, bottom, rem);
  const names = endLabels(past, status.mode === "control", y, right, top, bottom, rem);
  show("trend", chart(width, height, "Damping trend", bands, levels, axis, curves, mark, worstMarks(weak, x, y, right, rem), names));
}

// The archive's steps up to where this page's own memory begins. A long span takes from that only what is newer.
function join(live, archived, spanS) {
  const stored = archived.trend;
  const seamS = spanS > 3600 && stored.length ? stored.at(-1).time_s + 1 : (live[0]?.time_s ?? Infinity);
  const entries = [...stored.filter((entry) => entry.time_s < seamS), ...live.filter((entry) => entry.time_s >= seamS)];
  const startS = (entries.at(-1)?.time_s ?? 0) - spanS;
  return { entries: entries.filter((entry) => entry.time_s >= startS), gapS: Math.max(MIN_GAP_S, 2.5 * (archived.step_s ?? 0)) };
}

const distance = (one, other) => Math.abs(one.frequency_hz / other.frequency_hz - 1);

// Follows a mode back in time. Where its id ends, it goes on with the nearest mode that is not another of today's.
function pastOf(mode, entries, present) {
  const others = new Set(present.filter((each) => each !== mode).map((each) => each.id));
  let latest = mode;
  const seen = entries.toReversed().map(({ time_s: timeS, modes }) => {
    const near = modes.filter((each) => !others.has(each.id) && distance(each, latest) < SAME_MODE);
    near.sort((a, b) => distance(a, latest) - distance(b, latest));
    const then = modes.find(({ id }) => id === mode.id) ?? modes.find(({ id }) => id === latest.id) ?? near[0];
    latest = then ?? latest;
    return [timeS, then];
  }).reverse();
  const points = (key) => seen.map(([timeS, then]) => [timeS, then?.[key] ?? null]);
  const interval = points("damping_interval_pct").map(([timeS, ends]) => [timeS, ends?.some(Number.isFinite) ? ends : null]);
  return { open: points("damping_pct"), closed: points("closed_loop_damping_pct"), interval };
}

// Each mode that was weak at some time, the weakest first: its worst moment, and its damping while it was weak.
// Ids of one frequency are one mode, unless they stood side by side for longer than one takes over from another.
function weakModes(entries) {
  const sightings = new Map();
  for (const { time_s: timeS, modes } of entries) {
    for (const mode of modes.filter((each) => each.weak_pct !== null)) {
      if (!sightings.has(mode.id)) sightings.set(mode.id, []);
      sightings.get(mode.id).push({ ...mode, time_s: timeS });
    }
  }
  const worstOf = (seen) => seen.reduce((a, b) => (b.weak_pct < a.weak_pct ? b : a));
  const found = [];
  for (const seen of [...sightings.values()].sort((a, b) => worstOf(a).weak_pct - worstOf(b).weak_pct)) {
    const worst = worstOf(seen);
    const isSame = (known) => distance(worst, known.worst) < SAME_MODE && seen.filter((each) => known.byTime.has(each.time_s)).length <= 1;
    if (!found.some(isSame)) found.push({ worst, byTime: new Map() });
    const { byTime } = found.find(isSame);
    for (const each of seen) byTime.set(each.time_s, Math.min(each.weak_pct, byTime.get(each.time_s) ?? Infinity));
  }
  return found.map(({ worst, byTime }) => ({ worst, points: entries.map(({ time_s: timeS }) => [timeS, byTime.get(timeS) ?? null]) }));
}

function worstText({ worst }, nowS) {
  const when = moment(worst.time_s, nowS).slice(0, -3);
  return html("span", {}, html("b", {}, number(worst.frequency_hz, 2, "Hz")), ` ${number(worst.weak_pct, 1, "%")} at ${when}`);
}

// A dot at each worst moment, named while there are few and a weaker mode's name is not in the way.
function worstMarks(weak, x, y, right, rem) {
  const named = [];
  return weak.map(({ worst }) => {
    const [dotX, dotY, name] = [x(worst.time_s), y(worst.weak_pct), number(worst.frequency_hz, 2, "Hz")];
    const endX = dotX > right - 5 * rem ? dotX - 0.5 * rem : dotX + 4 * rem;
    const hasRoom = weak.length <= MOST_NAMED && named.every(([otherX, otherY]) => Math.abs(otherX - endX) > 4 * rem || Math.abs(otherY - dotY) > rem);
    if (hasRoom) named.push([endX, dotY]);
    return [
      svg("circle", { cx: dotX, cy: dotY, r: 0.25 * rem, class: "weak worst-mark" }, svg("title", {}, name)),
      hasRoom && label(endX, dotY - 0.6 * rem, name, "weak end halo"),
    ];
  });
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
