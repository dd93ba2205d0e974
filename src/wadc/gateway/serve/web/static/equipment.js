// Tables of actuators, sources and generators. What is wrong comes first.

import { amount, byId, duration, empty, html, number, prose, show, table, tag } from "./dom.js";
import { box, chart, line, scale } from "./plot.js";

const SAME_MODE = 0.1; // of frequency

const worstFirst = (items, rank) => [...items].sort((a, b) => rank(a) - rank(b));
const withDetail = (state, detail) => [state, detail ? html("small", { class: "detail" }, prose(detail)) : null];
const percent = (ratio) => number(100 * ratio, 0, "%");

export function showEquipment(status, chosen) {
  const actuators = status.mode === "monitor" ? [] : status.actuators;
  byId("setpoints-section").hidden = byId("actuators-section").hidden = !actuators.length;
  byId("generators-section").hidden = !status.generators.length;
  showActuators(actuators, status.mode === "shadow");
  showModel(status, chosen);
  showSources(status);
  show("generators-title", status.field_site ? "Feedback signals" : "Generators");
  showGenerators(status.generators);
}

function showActuators(actuators, shadow) {
  const headings = [
    { text: "Name", kind: "strong" },
    { text: "State" },
    { text: shadow ? "Would be" : "Setpoint", kind: "number" },
    { text: "Range", kind: "range optional" },
    { text: "Delivered", kind: "number" },
  ];
  const rows = worstFirst(actuators, (one) => (one.available ? 2 - (one.in_loop || one.probed) : 0)).map((actuator) => [
    actuator.name,
    actuatorState(actuator, shadow),
    amount(actuator.wanted, actuator.unit),
    rangeBar(actuator),
    amount(actuator.delivered, actuator.unit),
  ]);
  show("actuators-note", `${actuators.filter((one) => one.available).length} of ${actuators.length} available`);
  show("actuators", table(headings, rows));
}

function actuatorState(actuator, shadow) {
  if (!actuator.available) return withDetail(tag("warning", "unavailable"), actuator.detail);
  if (actuator.probed) return tag("warning", "probing");
  if (actuator.saturated) return tag("warning", "at its limit");
  return actuator.in_loop ? tag("good", shadow ? "would act" : "in the loop") : tag("idle", "ready");
}

function rangeBar({ min, max, wanted, unit }) {
  const x = scale(min, max, 0, 100);
  return chart(
    100,
    14,
    `${amount(min, unit)} to ${amount(max, unit)}`,
    box(0, 2, 100, 12, "track"),
    box(x(Math.min(0, wanted)), 2, x(Math.max(0, wanted)), 12, "used"),
    line(x(0), 0, x(0), 14, "zero"),
  );
}

// Each actuator's effect on the chosen mode, as the probe measured it.
function showModel({ model, control, field_site: isField, time_s: nowS }, chosen) {
  byId("model-section").hidden = !model && !isField;
  show("model-note", model ? `${duration(Math.max(0, nowS - model.made_s))} old; predicts ${number(model.prediction_pct, 0, "%")} of a swing` : "");
  if (!model) return show("model", empty(control.probe_stage ? "None yet. A probe is under way." : "None yet. Run `wadc identify` on the gateway's host."));
  const distance = (effect) => Math.abs(effect.frequency_hz / chosen?.frequency_hz - 1);
  const headings = [
    { text: "Name", kind: "strong" },
    { text: "State" },
    { text: "Lag", kind: "number" },
    { text: chosen ? `Effect at ${number(chosen.frequency_hz, 2, "Hz")}` : "", kind: "number" },
  ];
  const rows = model.actuators.map(({ name, reason, lag_s: lagS, modes }) => {
    const [effect] = modes.filter((each) => distance(each) < SAME_MODE).sort((a, b) => distance(a) - distance(b));
    return [
      name,
      model.in_force.includes(name) ? tag("good", "identified") : withDetail(tag("warning", "unused"), reason || "probe it again"),
      number(lagS === null ? null : 1000 * lagS, 0, "ms"),
      effect ? `${percent(effect.share)}, ${number(effect.phase_deg, 0)}°` : "–",
    ];
  });
  show("model", table(headings, rows));
}

function showSources({ sources, source_count: count, sound_source_count: sound }) {
  const headings = [
    { text: "Name", kind: "strong" },
    { text: "State" },
    { text: "Delay", kind: "number" },
    { text: "Complete", kind: "number" },
    { text: "Good", kind: "number optional" },
  ];
  const rows = sources.map((source) => [
    source.name,
    sourceState(source),
    number(source.connected && source.delay_s !== null ? 1000 * source.delay_s : null, 0, "ms"),
    percent(source.completeness),
    percent(source.quality),
  ]);
  show("sources-note", `${sound} of ${count} sound${sources.length < count ? `; the worst ${sources.length} shown` : ""}`);
  show("sources", table(headings, rows));
}

function sourceState(source) {
  if (!source.fault) return tag("good", "up");
  if (!source.connected) return withDetail(tag("alarm", source.fault), source.detail);
  if (Object.keys(source.unused_stations).length) return withDetail(tag("warning", source.fault), source.detail);
  const drops = Object.entries(source.dropped).filter(([, count]) => count > 0);
  const detail = drops.map(([reason, count]) => `${reason} ${count}`).join(", ");
  return withDetail(tag("warning", source.fault), detail && `dropped: ${detail}`);
}

function showGenerators(generators) {
  const headings = [
    { text: "Name", kind: "strong" },
    { text: "Data" },
    { text: "Power", kind: "number" },
    { text: "Voltage", kind: "number" },
  ];
  const rows = worstFirst(generators, (one) => one.good).map((generator) => [
    generator.name,
    generator.good ? tag("good", "good") : withDetail(tag("warning", "unusable"), generator.detail),
    number(generator.power_mw, 0, "MW"),
    number(generator.voltage_pu, 2, "pu"),
  ]);
  show("generators-note", `${generators.filter((one) => one.good).length} of ${generators.length} with good data`);
  show("generators", table(headings, rows));
}
