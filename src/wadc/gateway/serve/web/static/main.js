// Polls the gateway, and says plainly when what is on the screen is no longer live.

import { showAlarms } from "./alarms.js";
import { byId, clockTime, duration, html, icon, moment, number, prose, sentence, show } from "./dom.js";
import { showEquipment } from "./equipment.js";
import { showLatestEvents } from "./events.js";
import { showModes } from "./modes.js";
import { showSelfCheck } from "./self-check.js";
import "./theme.js";
import { showTraces } from "./traces.js";
import { showTrend } from "./trend.js";

const POLL_MS = 500;
const STALE_MS = 3000;
const ARCHIVE_POLL_MS = 60000;
const KEEP_S = { traces: 300, trend: 3600 };
const UNKNOWN = { level: "unknown", title: "Unknown", text: "There is no live data." };

const past = { history: "", after: 0, traces: [], trend: [] };
let status = null;
let silence = "";
let drawnMs = Date.now();
let spanS = 60;
let trendSpanS = 3600;
let archived = { spanS: 0, fetchedMs: 0, trend: [], reason: "" };
let chosenId = null;

async function load(address, use) {
  try {
    const response = await fetch(address, { signal: AbortSignal.timeout(10000) });
    if (response.ok) use(await response.json());
  } catch (error) {
    // A gateway that is away needs no more than the banner, which the watchdog below raises.
    if (!(error instanceof DOMException || /fetch|load failed/i.test(error.message))) throw error;
  }
}

function poll() {
  load(`page/feed?history=${past.history}&after=${past.after}`, accept).finally(() => setTimeout(poll, POLL_MS));
}

function followArchive() {
  if (archived.spanS === trendSpanS && Date.now() - archived.fetchedMs < ARCHIVE_POLL_MS) return;
  const asked = trendSpanS;
  archived = { ...(archived.spanS === asked ? archived : { trend: [], reason: "reading the archive" }), spanS: asked, fetchedMs: Date.now() };
  load(`page/trend?span_s=${asked}`, (answer) => asked === trendSpanS && Object.assign(archived, answer));
}

// The one that was clicked, for as long as it is there; else the one that the headline names, or the weakest.
function chosenMode() {
  const find = (id) => status.modes.find((mode) => mode.id === id);
  return find(chosenId) ?? find(status.verdicts.grid.mode) ?? status.modes[0];
}

function accept(feed) {
  if (status && feed.status && feed.status.release !== status.release) return location.reload();
  if (feed.history !== past.history) Object.assign(past, { history: feed.history, after: 0, traces: [], trend: [] });
  for (const [kind, keepS] of Object.entries(KEEP_S)) {
    if (!feed[kind].length) continue;
    const [first, last] = [feed[kind][0], feed[kind].at(-1)];
    const kept = past[kind].filter((entry) => entry.time_s < first.time_s && entry.time_s >= last.time_s - keepS);
    past[kind] = kept.concat(feed[kind]);
    past.after = Math.max(past.after, last.number);
  }
  ({ status, silence } = feed);
  drawPanels();
  drawnMs = Date.now(); // only now: a page that fails to draw is stale too
  drawState();
}

function drawPanels() {
  if (!status) return;
  showEquipment(status, chosenMode());
  showAlarms(status);
  showLatestEvents(status);
  showSelfCheck(status);
  showModes(status, chosenMode());
  showTraces(past.traces, status, spanS);
  followArchive();
  showTrend(past.trend, archived, trendSpanS, chosenMode(), status);
  show("identity", status.site && [html("b", {}, status.site), " · "], `${status.mode} mode · ${location.host} · ${status.release}`);
}

function drawState() {
  const quietMs = Date.now() - drawnMs;
  const fault = quietMs > STALE_MS ? `no answer from the gateway for ${duration(quietMs / 1000)}` : silence;
  const live = status !== null && !fault;
  const shownAt = status ? ` What is below stood at ${moment(status.time_s, status.time_s + quietMs / 1000)} UTC.` : "";
  document.body.classList.toggle("is-stale", !live);
  byId("stale").hidden = !fault;
  show("stale", fault ? [icon("alarm"), html("b", {}, "Stale data"), `${sentence(fault)}${shownAt}`] : []);
  show("clock", live ? `${status.data.lost ? "no data" : "live"} · ${clockTime(status.time_s)} UTC` : "not live");

  const { grid, loop } = live ? status.verdicts : { grid: UNKNOWN, loop: UNKNOWN };
  show("verdicts", verdict("grid", "Grid", grid, live ? gridFacts() : ""), verdict("loop", "Control loop", loop, live ? loopFacts() : ""));
  show("notices", live ? notices().map(([level, text]) => html("li", { class: level }, icon(level), html("span", {}, prose(text)))) : []);
  document.title = `${live ? `${grid.title} · ${loop.title}` : "Stale data"} · ${status?.site ?? "wadc"}`;
}

function verdict(id, subject, { level, title, text }, facts) {
  const heading = html("h2", {}, subject, html("small", {}, facts));
  const words = html("div", {}, heading, html("strong", {}, title), html("p", {}, prose(sentence(text))));
  return html("div", { id, class: `verdict ${level}` }, icon(level), words);
}

function gridFacts() {
  const mode = status.modes.find((each) => each.id === status.verdicts.grid.mode);
  const alarm = status.alarms.find((each) => each.text === status.verdicts.grid.text);
  const facts = [alarm && `since ${moment(alarm.since_s, status.time_s)}`, mode && `as of ${duration(Math.max(0, mode.age_s))} ago`];
  return facts.filter(Boolean).join(" · ");
}

function loopFacts() {
  const { design, armed, state } = status.control;
  if (status.mode === "monitor") return "";
  const facts = [status.mode === "shadow" ? "writes nothing" : armed ? "armed" : "not armed"];
  if (status.pair) facts.push(`${status.pair.role} in its pair`, status.pair.ready ? "standby ready" : "no standby ready");
  if (design) facts.push(`design ${design.version} (${design.hash}), for ${number(1000 * design.delay_s, 0, "ms")} of delay`);
  return [facts.join(" · "), state === "tripped" && [" · ", html("a", { href: "records/" }, "find the trip's record")]];
}

// Whatever else needs an operator's eye, and is neither a headline nor an alarm.
function notices() {
  const found = [];
  const unsound = status.source_count - status.sound_source_count;
  if (unsound) found.push(["warning", `Sources down or degraded: ${unsound} of ${status.source_count}.`]);
  const unavailable = status.mode === "control" ? status.actuators.filter((actuator) => !actuator.available).length : 0;
  if (unavailable) found.push(["warning", `Actuators unavailable: ${unavailable} of ${status.actuators.length}.`]);
  if (status.control.design?.meets_limits === false) found.push(["warning", "The design may not reach the target."]);
  if (!status.control.armed) for (const why of status.control.objections) found.push(["warning", `Arming would be refused: ${sentence(why)}`]);
  const { proposed, state } = status.control;
  if (proposed && state !== "standby") found.push(["warning", `Design ${proposed.hash} awaits approval: see \`wadc review\`.`]);
  if (status.storage_error) found.push(["warning", `The record cannot be written: ${status.storage_error}`]);
  if (status.archive?.error) found.push(["warning", `The archive cannot be written: ${status.archive.error}`]);
  return found;
}

function onSpan(id, choose) {
  byId(id).addEventListener("click", ({ target }) => {
    if (!target.value) return;
    choose(Number(target.value));
    for (const button of byId(id).children) button.setAttribute("aria-pressed", button === target);
    drawPanels();
  });
}

onSpan("spans", (seconds) => (spanS = seconds));
onSpan("trend-spans", (seconds) => (trendSpanS = seconds));

byId("modes").addEventListener("click", ({ target }) => {
  chosenId = target.closest("tr")?.dataset.key ?? chosenId;
  drawPanels();
});

new ResizeObserver(drawPanels).observe(byId("swings"));
setInterval(drawState, 1000);
drawState();
poll();
