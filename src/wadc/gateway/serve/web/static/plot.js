// Scales, axes and paths that the charts share.

import { byId, clockTime, day, svg } from "./dom.js";

const TIME_STEPS_S = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

export const scale = (from, to, start, end) => (value) => start + ((value - from) / (to - from)) * (end - start);

export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

// To a round figure, at most half as large again.
export function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return Number((decade * [1, 1.5, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= value * 0.9999)).toPrecision(2));
}

// The room that the style sheet gives a chart, in pixels.
export function roomFor(id) {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  return { rem, width: Math.max(byId(id).clientWidth, 20 * rem), height: Math.max(byId(id).clientHeight, 5 * rem) };
}

export const line = (x1, y1, x2, y2, kind) => svg("line", { x1, y1, x2, y2, class: kind });

export const label = (x, y, text, kind = "") => svg("text", { x, y, class: kind }, text);

export const box = (x1, y1, x2, y2, kind) => svg("rect", { x: x1, y: y1, width: x2 - x1, height: y2 - y1, class: kind });

export const chart = (width, height, description, ...children) =>
  svg("svg", { viewBox: `0 0 ${width} ${height}`, class: "chart", role: "img", "aria-label": description }, children);

// Splits [time, value] points where a value is absent or time jumps: a gap is drawn as a gap.
export function runs(points, maxGapS) {
  const found = [];
  let previousS = -Infinity;
  for (const point of points) {
    const [timeS, value] = point;
    if (value === null) previousS = -Infinity;
    else {
      if (timeS - previousS > maxGapS) found.push([]);
      found.at(-1).push(point);
      previousS = timeS;
    }
  }
  return found;
}

export function outline(points, x, y) {
  return `M${points.map(([timeS, value]) => `${x(timeS).toFixed(1)} ${y(value).toFixed(1)}`).join("L")}h0`;
}

export function curve(points, maxGapS, x, y, kind) {
  return svg("path", { d: runs(points, maxGapS).map((run) => outline(run, x, y)).join(""), class: `curve ${kind}` });
}

export function timeAxis(startS, endS, x, top, bottom, rem) {
  const stepS = TIME_STEPS_S.find((step) => x(startS + step) - x(startS) > 6 * rem) ?? 2 * 86400;
  const ticks = [];
  for (let timeS = Math.ceil(startS / stepS) * stepS; timeS <= endS; timeS += stepS) {
    const time = stepS < 60 ? clockTime(timeS) : clockTime(timeS).slice(0, 5);
    const text = stepS >= 3600 && timeS % 86400 === 0 ? day(timeS) : time;
    ticks.push(line(x(timeS), top, x(timeS), bottom, "grid"), label(x(timeS), bottom + 0.8 * rem, text, "middle dim"));
  }
  return ticks;
}

// Shades and names the times at which the loop was closed. Points are [time, true or null].
export function actingBands(points, maxGapS, x, top, bottom, rem, name) {
  return runs(points, maxGapS).map((run) => {
    const [left, right] = [x(run[0][0]), x(run.at(-1)[0])];
    return [
      box(left, top, right, bottom, "acting"),
      line(left, top, right, top, "acting-edge"),
      right - left > 0.5 * rem * name.length && label(left + 0.3 * rem, top - 0.55 * rem, name, "acting-name"),
    ];
  });
}

// Moves ascending positions at least `gap` apart, within low to high.
export function spread(positions, gap, low, high) {
  const placed = [];
  for (const position of positions) placed.push(Math.max(position, low, (placed.at(-1) ?? -Infinity) + gap));
  for (let index = placed.length - 1; index >= 0; index--) {
    placed[index] = Math.min(placed[index], (placed[index + 1] ?? high + gap) - gap);
  }
  return placed;
}
