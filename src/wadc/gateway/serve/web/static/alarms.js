// Every alarm that stands or is shelved: who has handled it, why, and until when. What is new comes first.

import { byId, html, moment, prose, sentence, show, table, tag } from "./dom.js";

const HANDLINGS = ["new", "acknowledged", "shelved"];
const HEADINGS = [
  { text: "Level", kind: "when" },
  { text: "Since", kind: "when" },
  { text: "What", kind: "prose" },
  { text: "Name", kind: "name" },
  { text: "Handling", kind: "prose" },
];

const handling = (alarm) => (alarm.shelved_until_s ? "shelved" : alarm.acknowledged_by ? "acknowledged" : "new");

export function showAlarms({ alarms, shelved, modes, time_s: nowS }) {
  const urgency = (alarm) => 2 * HANDLINGS.indexOf(handling(alarm)) + (alarm.level !== "alarm");
  const rank = (alarm) => modes.findIndex((mode) => alarm.name === `damping:${mode.id}`);
  const standing = alarms.toSorted((a, b) => urgency(a) - urgency(b) || rank(a) - rank(b));
  // A shelf outlasts its alarm, and would hide that alarm's return.
  const all = [...standing, ...shelved.filter(({ name }) => !alarms.some((alarm) => alarm.name === name))];
  const counts = HANDLINGS.map((kind) => [kind, all.filter((alarm) => handling(alarm) === kind).length]);
  const rows = all.map((alarm) => [
    alarm.level ? tag(alarm.level, alarm.level) : tag("idle", "cleared"),
    alarm.level ? moment(alarm.since_s, nowS) : "",
    alarm.level ? prose(sentence(alarm.text)) : "If it comes back, it is still shelved.",
    html("code", {}, alarm.name),
    handlingText(alarm, nowS),
  ]);
  byId("alarms-section").hidden = !all.length;
  show("alarms-note", counts.filter(([, count]) => count).map(([kind, count]) => `${count} ${kind}`).join(", "));
  const marks = all.map((alarm) => ({ "data-key": alarm.name, class: `${alarm.level ?? ""} ${handling(alarm)}` }));
  show("alarms", table(HEADINGS, rows, marks));
}

function handlingText({ acknowledged_by: who, acknowledged_s: atS, shelved_until_s: untilS, reason }, nowS) {
  if (!who) return html("b", {}, "Not acknowledged");
  const act = untilS ? html("b", {}, `Shelved until ${moment(untilS, nowS)} UTC`) : "Acknowledged";
  return [act, ` by ${who} at ${moment(atS, nowS)}`, reason ? `: ${reason}` : ""];
}
