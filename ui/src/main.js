// The frame around every page: navigation, the theme, who is reading, and the keys that work everywhere.

import { getJson, token } from "./api.js";
import { fill, h, patch } from "./dom.js";
import { isMetric } from "./logql/query.js";
import { clusterPage } from "./pages/cluster/page.js";
import { livePage } from "./pages/live.js";
import { scrapingPage } from "./pages/scraping.js";
import { searchPage } from "./pages/search/page.js";
import { tenantsPage } from "./pages/tenants.js";
import { currentPage, href, param, route, startRouting } from "./router.js";
import { latest } from "./tasks.js";
import { openAccess } from "./widgets/access.js";
import { button, icon, iconButton } from "./widgets/controls.js";
import { placeholder } from "./widgets/states.js";

/** @typedef {{ element: HTMLElement, update: () => void }} Page Its `update` is called at every change of the URL. */

/** @type {Map<string, { title: string, open: (signal: AbortSignal) => Page }>} */
const PAGES = new Map([
  ["search", { title: "Search", open: searchPage }],
  ["live", { title: "Live", open: livePage }],
  ["cluster", { title: "Cluster", open: clusterPage }],
  ["tenants", { title: "Tenants", open: tenantsPage }],
  ["scraping", { title: "Scraping", open: scrapingPage }],
]);

const THEME_KEY = "logboom theme";

const [main, nav] = [h("main"), h("nav", { "aria-label": "Pages" })];
const reader = button("", { class: "quiet", title: "Token and tenant", onclick: openAccess });
const nextPage = latest(new AbortController().signal);

/** @type {{ key: string, page: Page } | undefined} */
let shown;

/** @returns {Page} */
function missingPage() {
  return {
    element: placeholder("search", "There is no such page", h("a", { href: href("search") }, "Go to Search")),
    update() {},
  };
}

function follow() {
  const [name, query] = [currentPage(), param("q")];
  const entry = PAGES.get(name);
  // A log query goes along between Search and Live.
  const carried = (/** @type {string} */ to) => ({
    q: to !== name && ["search", "live"].includes(to) && !isMetric(query) ? query : "",
  });
  patch(
    nav,
    [...PAGES].map(([to, { title }]) =>
      h("a", { href: href(to, carried(to)), "aria-current": to === name && "page" }, title),
    ),
  );
  document.title = [query || param("node"), entry?.title, "Logboom"].filter(Boolean).join(" · ");

  const key = JSON.stringify([name, param("tenant"), token.get()]);
  if (shown?.key !== key) {
    document.querySelector("dialog")?.close();
    const signal = nextPage();
    shown = { key, page: (entry?.open ?? missingPage)(signal) };
    showReader(signal);
    fill(main, shown.page.element);
  }
  shown.page.update();
}

/** @param {AbortSignal} signal */
async function showReader(signal) {
  const show = (/** @type {string} */ usual) =>
    fill(reader, icon(token.get() ? "lock" : "user"), param("tenant") || usual);
  show("default");
  if (!token.get()) return;
  // A token for one tenant needs no choice of tenant. If it is not valid, the page says so.
  const { tenants = [] } = await getJson("api/v1/whoami", {}, signal).catch(() => ({}));
  if (tenants.length === 1 && tenants[0] !== "*") show(tenants[0]);
}

/** @param {string | null} theme With none, the system's is followed. */
function applyTheme(theme) {
  document.documentElement.style.colorScheme = theme ?? "";
}

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const other = (localStorage.getItem(THEME_KEY) ?? system) === "dark" ? "light" : "dark";
  if (other === system) localStorage.removeItem(THEME_KEY);
  else localStorage.setItem(THEME_KEY, other);
  applyTheme(localStorage.getItem(THEME_KEY));
}

/** @param {KeyboardEvent} event */
function shortcut(event) {
  const typing = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
  if (typing || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "/") document.getElementById("query")?.focus();
  else if (event.key === "t") {
    document.getElementById("time-range")?.focus();
    document.getElementById("time-range")?.click();
  } else if (event.key === "l") document.getElementById("lines")?.focus();
  else return;
  event.preventDefault();
}

applyTheme(localStorage.getItem(THEME_KEY));
const brand = h("span", { class: "brand" }, h("img", { src: "assets/logo.svg", alt: "" }), h("span", {}, "Logboom"));
const theme = iconButton("theme", "Switch between light and dark", { onclick: switchTheme });
document.body.append(h("header", {}, brand, nav, h("span", { class: "grow" }), reader, theme), main);
addEventListener("keydown", shortcut);
route.addEventListener("change", follow);
startRouting();
follow();
