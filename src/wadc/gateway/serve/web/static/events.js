// The table of events, on the live page and in the lists of older ones.

import { empty, html, moment, prose, show, table, tag } from "./dom.js";

const HEADINGS = [{ text: "Time", kind: "when" }, { text: "Kind", kind: "when" }, { text: "What", kind: "prose" }];

export function showLatestEvents({ events, time_s: nowS }) {
  const newestFirst = events.toReversed().sort((a, b) => b.time_s - a.time_s);
  show("events", events.length ? eventTable(newestFirst, "records/", nowS) : empty("Nothing has happened yet."));
}

// `recordsAt` is the records' folder, as seen from the page. Times on the day of `nowS` go without their date.
export function eventTable(events, recordsAt, nowS) {
  const rows = events.map((event) => [
    moment(event.time_s, nowS),
    kindCell(event),
    event.file ? recordCell(event, recordsAt) : prose(event.text),
  ]);
  return table(HEADINGS, rows, events.map((event) => ({ "data-key": event.place ?? `${event.time_s} ${event.text}` })));
}

function kindCell({ kind, level }) {
  const words = kind === "alarm" && level ? level : kind.replaceAll("_", " ");
  return ["warning", "alarm"].includes(level) ? tag(level, words) : words;
}

function recordCell({ file, text }, recordsAt) {
  const link = html("a", { href: recordsAt + encodeURIComponent(file), target: "_blank", title: file }, "Open the record");
  return [link, ": ", prose(text.replace(`${file} holds: `, ""))];
}
