// Live swings and setpoints: a named lane for each signal, with one scale for each unit.

import { empty, shorten, show, svg } from "./dom.js";
import { actingBands, chart, clamp, curve, label, line, roomFor, roundUp, scale, timeAxis } from "./plot.js";

const MAX_LANES = 8;
const MIN_LANE_REM = 1.2;
const MAX_GAP_S = 1;
const shownBefore = { swings: new Set(), setpoints: new Set() };

export const actingName = (status) => (status.mode === "shadow" ? "loop would be closed" : "loop closed");

export function showTraces(traces, status, spanS) {
  // The frames' own time, carried on by the host's clock so that silence shows as a growing gap.
  const newest = traces.at(-1);
  const endS = newest ? newest.time_s + Math.max(0, status.time_s - newest.taken_s) : status.time_s;
  const startS = endS - spanS;
  const visible = traces.filter((trace) => trace.time_s >= startS);
  const acting = visible.flatMap((trace) => trace.times_s.map((timeS) => [timeS, trace.acting || null]));
  const swings = collect(visible, "swing_hz", 1000, startS);
  const letters = clamp(Math.max(...[...swings, ...status.actuators].map(({ name }) => name.length)), 3, innerWidth < 700 ? 6 : 16);
  const view = { startS, endS, letters, acting: acting.filter(([timeS]) => timeS >= startS), name: actingName(status) };

  const about = status.field_site ? "bus frequency about the mean" : status.generators.length ? "speed about the centre of inertia" : "frequency about its recent mean";
  showLanes("swings", swings, view, "mHz", about, "No data in this time.");
  const setpoints = collect(visible, "setpoints", 1, startS).filter((series) => series.peak > 0);
  for (const series of setpoints) {
    const { unit, min, max } = status.actuators.find(({ name }) => name === series.name) ?? {};
    Object.assign(series, { unit, limit: Math.max(-min, max) });
  }
  const meaning = status.mode === "shadow" ? "would-be, not written" : "added to the schedule";
  showLanes("setpoints", setpoints, view, "MW", meaning, "All zero in this time.");
}

function collect(traces, key, factor, startS) {
  const byName = new Map();
  for (const trace of traces) {
    for (const [name, values] of Object.entries(trace[key])) {
      if (!byName.has(name)) byName.set(name, { name, points: [], peak: 0 });
      const series = byName.get(name);
      trace.times_s.forEach((timeS, index) => {
        if (timeS < startS) return;
        const value = values[index] === null ? null : factor * values[index];
        series.points.push([timeS, value]);
        series.peak = Math.max(series.peak, Math.abs(value));
      });
    }
  }
  return [...byName.values()];
}

// The largest, in the site file's order. Setpoints have different units, so they count as shares of their limits.
// Those on show have a head start, or the lanes would keep changing.
function choose(id, all) {
  const { rem, height } = roomFor(id);
  const count = clamp(Math.floor((height / rem - 2.6) / MIN_LANE_REM), 1, MAX_LANES);
  const merit = (series) => (series.peak / (series.limit || 1)) * (shownBefore[id].has(series.name) ? 1.5 : 1);
  const largest = [...all].sort((a, b) => merit(b) - merit(a)).slice(0, count);
  shownBefore[id] = new Set(largest.map((series) => series.name));
  return all.filter((series) => shownBefore[id].has(series.name));
}

function showLanes(id, all, { startS, endS, acting, name, letters }, unit, meaning, whenEmpty) {
  const lanes = choose(id, all);
  show(`${id}-note`, lanes.length < all.length ? `${meaning}; the largest ${lanes.length} of ${all.length}` : meaning);
  if (!lanes.length) return show(id, empty(whenEmpty));

  const { rem, width, height } = roomFor(id);
  const [top, bottom, left, right] = [1.2 * rem, height - 1.4 * rem, (1 + 0.58 * letters) * rem, width - 5.8 * rem];
  const laneHeight = (bottom - top) / lanes.length;
  const x = scale(startS, endS, left, right);
  const unitOf = (series) => series.unit ?? unit;
  const rangeOf = (series) => roundUp(Math.max(1e-4, ...lanes.filter((each) => unitOf(each) === unitOf(series)).map(({ peak }) => peak)));
  const mixed = new Set(lanes.map(unitOf)).size > 1;

  const drawn = lanes.map((series, index) => {
    const middle = top + (index + 0.5) * laneHeight;
    const y = scale(0, rangeOf(series), middle, middle - laneHeight / 2);
    const shortName = label(left - 0.5 * rem, middle, shorten(series.name, letters), "end name");
    return [
      line(left, middle, right, middle, "grid"),
      svg("g", {}, svg("title", {}, series.name), shortName),
      curve(series.points, MAX_GAP_S, x, y, id),
      (mixed || !index) && [
        svg("path", { d: `M${right + 0.3 * rem} ${middle - laneHeight / 2 + 1}h${0.3 * rem}v${laneHeight - 2}h${-0.3 * rem}`, class: "bracket" }),
        label(right + 0.9 * rem, middle, `±${rangeOf(series)} ${unitOf(series)}`),
      ],
    ];
  });
  const bands = actingBands(acting, MAX_GAP_S, x, top, bottom, rem, name);
  const axis = timeAxis(startS, endS, x, top, bottom, rem);
  show(id, chart(width, height, `${id}: ${meaning}`, bands, axis, drawn));
}
