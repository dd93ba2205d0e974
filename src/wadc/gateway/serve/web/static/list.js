// The whole journal at events/, or all event records at records/: newest first, and searched as one types.

import { byId, show } from "./dom.js";
import { eventTable } from "./events.js";
import "./theme.js";

const PAGE_ROWS = 100;
const TYPING_MS = 200;
const list = location.pathname.split("/").at(-2);

let search; // the rows so far, and the place before which more may follow: null at the end
let typing;

function begin() {
  search = { find: byId("find").value, rows: [], wanted: 0, before: undefined, busy: false };
  loadMore(search);
}

// The gateway searches only so far for one answer, so a rare word takes several.
async function loadMore(mine) {
  mine.wanted = Math.max(mine.wanted, mine.rows.length) + PAGE_ROWS;
  if (mine.busy) return;
  let fault = "";
  mine.busy = true;
  try {
    while (mine === search && mine.before !== null && mine.rows.length < mine.wanted) {
      draw("Searching…");
      const query = new URLSearchParams({ find: mine.find, ...(mine.before !== undefined && { before: mine.before }) });
      const response = await fetch(`../page/rows/${list}?${query}`);
      if (!response.ok) throw new Error(await response.text());
      const { rows, before } = await response.json();
      Object.assign(mine, { rows: mine.rows.concat(rows), before });
    }
  } catch (error) {
    fault = `The list cannot be read: ${error instanceof TypeError ? "the gateway does not answer" : error.message}`;
  }
  mine.busy = false;
  const end = mine.rows.length ? "That is all that is kept." : mine.find ? "Nothing has all those words." : "There are none yet.";
  if (mine === search) draw(fault || (mine.before === null ? end : ""));
}

function draw(progress) {
  show("events", eventTable(search.rows, "../records/", 0));
  show("progress", progress);
  byId("older").hidden = search.before === null;
}

byId("older").addEventListener("click", () => loadMore(search));
byId("find").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(begin, TYPING_MS);
});

const here = byId(`to-${list}`);
here.setAttribute("aria-current", "page");
show("title", here.textContent);
document.title = `${here.textContent} · wadc`;
begin();
