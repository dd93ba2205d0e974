// What the closed loop has measured of itself: each actuator's effect on each mode against the model, and the margins.

import { byId, duration, html, number, prose, show, table, tag } from "./dom.js";

const plusMinus = ([low, high], digits) => (low === null || high === null ? null : html("small", {}, ` ±${number((high - low) / 2, digits)}`));

export function showSelfCheck({ self_check: check, relearning }) {
  const lines = [
    ...check.faults.map((fault) => [tag("warning", fault.cause.replace("_", " ")), " ", prose(fault.text)]),
    ...(relearning.wanted ? [probeLine(relearning)] : []),
    ...(check.margins.length ? [marginsLine(leastOf(check.margins))] : []),
  ];
  const rows = [...check.responses, ...check.effects].sort((a, b) => a.actuator.localeCompare(b.actuator)).map(row);
  const headings = [
    { text: "Name", kind: "strong" },
    { text: "Mode", kind: "number" },
    { text: "Gain", kind: "number" },
    { text: "Phase", kind: "number" },
  ];
  const margins = check.margins.map((each) => html("p", {}, marginsLine({ ...each, name: `Margins at ${each.actuator}` })));
  byId("self-check-section").hidden = !lines.length && !rows.length && !margins.length;
  show("self-check-note", check.seconds ? `from ${duration(check.seconds)}; 1 at 0° is as modelled` : "");
  show("self-check", lines.map((line) => html("p", {}, line)), rows.length > 0 && table(headings, rows), margins);
}

// An actuator's whole response has a delay, where its effect on one mode has a phase.
function row(each) {
  const gain = [number(each.gain, 2), plusMinus(each.gain_interval, 2)];
  if ("later_s" in each) return [each.actuator, "all", gain, number(1000 * each.later_s, 0, "ms")];
  const phase = [`${number(each.phase_deg, 0)}°`, plusMinus(each.phase_interval_deg, 0)];
  return [each.actuator, number(each.frequency_hz, 2, "Hz"), gain, phase];
}

function leastOf(margins) {
  const least = (key) => margins.map((each) => each[key]).filter((value) => value !== null).sort((a, b) => a - b)[0] ?? null;
  return { name: "Least margins", ...Object.fromEntries(["gain_margin_db", "phase_margin_deg", "delay_margin_s"].map((key) => [key, least(key)])) };
}

function marginsLine({ name, gain_margin_db: gain, phase_margin_deg: phase, delay_margin_s: delay }) {
  const known = [gain !== null && number(gain, 1, "dB"), phase !== null && `${number(phase, 0)}°`, delay !== null && number(1000 * delay, 0, "ms")];
  return `${name}: ${known.filter(Boolean).join(", ") || "unlimited"}`;
}

function probeLine({ wanted, obstacle, needs_person: needsPerson }) {
  const course = obstacle ? `It does not probe by itself${needsPerson ? "" : " yet"}: ${obstacle}.` : "It probes by itself.";
  return [tag("warning", "new probe needed"), prose(` ${wanted}. ${course}`)];
}
