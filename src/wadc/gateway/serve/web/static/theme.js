// Light or dark. The choice is kept in the address, so that a wall display's bookmark holds it.

import { byId } from "./dom.js";

function follow() {
  const chosen = location.hash.slice(1);
  document.documentElement.dataset.theme = chosen || (matchMedia("(prefers-color-scheme: light)").matches ? "light" : "dark");
  for (const link of document.querySelectorAll("nav a")) link.hash = chosen;
}

byId("theme").addEventListener("click", () => {
  history.replaceState(null, "", document.documentElement.dataset.theme === "light" ? "#dark" : "#light");
  follow();
});

follow();
