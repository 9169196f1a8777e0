// The URL is the state. Every page is one path segment below `ui/`, so relative addresses work under any path prefix.

/** @typedef {Record<string, string | undefined>} Params An empty or undefined value removes the parameter. */

/** These follow the reader from page to page. */
const CARRIED = ["tenant", "tz"];

/** Fires `change` after the URL has changed. */
export const route = new EventTarget();

export const currentPage = () => location.pathname.split("/").at(-1) || "search";

/** @param {string} name */
export const param = (name) => new URLSearchParams(location.search).get(name) ?? "";

/**
 * The relative address of `page`.
 * @param {string} page
 * @param {Params} [params]
 */
export function href(page, params = {}) {
  const all = { ...Object.fromEntries(CARRIED.map((name) => [name, param(name)])), ...params };
  const query = queryString(all);
  return query ? `${page}?${query}` : page;
}

/** @param {Params} params */
export function queryString(params) {
  return String(new URLSearchParams(Object.entries(params).flatMap(([name, value]) => (value ? [[name, value]] : []))));
}

/**
 * Changes some parameters of this page. With `replace`, the back button skips the change.
 * @param {Params} changes
 */
export function setParams(changes, { replace = false } = {}) {
  const present = Object.fromEntries(new URLSearchParams(location.search));
  go(href(currentPage(), { ...present, ...changes }), { replace });
}

/** @param {string} address */
export function go(address, { replace = false } = {}) {
  const same = new URL(address, location.href).href === location.href;
  history[replace || same ? "replaceState" : "pushState"](null, "", address);
  route.dispatchEvent(new Event("change"));
}

/** Makes the back button and links between pages work without a reload. */
export function startRouting() {
  addEventListener("popstate", () => route.dispatchEvent(new Event("change")));
  addEventListener("click", (event) => {
    const link = event.target instanceof Element ? event.target.closest("a") : null;
    if (!link || link.download || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    go(link.href);
  });
}
