// The ring of each tier: how much of the new data each node gets a copy of, and when it was last heard.

import { h, svg } from "../../dom.js";
import { duration, percent } from "../../format.js";
import { swatch } from "../../widgets/chart.js";
import { card, table } from "../../widgets/report.js";

/** @typedef {{ name: string, role: string, zone: string, share: number, reachable: boolean, heartbeatAgeSeconds?: number }} Place */
/** @typedef {{ seenBy: string, members: Place[] }} Ring */

/** Between two arcs, as a share of the circle. */
const GAP = 0.008;

/** @param {number} index */
const colourOf = (index) => `oklch(var(--series-lightness) 0.11 ${190 + ((index * 47) % 150)})`;

/**
 * @param {Ring} ring
 * @param {string} role
 */
export function ringCard(ring, role) {
  const tier = ring.members.filter((place) => place.role === role);
  const places = tier.map((place, index) => ({
    ...place,
    colour: place.share > 0 ? colourOf(index) : "var(--line-strong)",
  }));
  const owners = places.filter(({ share }) => share > 0);
  let turned = 0;
  const arcs = owners.map(({ share, colour }) => {
    turned += share;
    const dashes = {
      "stroke-dasharray": `${Math.max(share - (share < 1 ? GAP : 0), 0)} 1`,
      "stroke-dashoffset": share - turned,
    };
    return svg("circle", { r: 42, pathLength: 1, ...dashes, css: { stroke: colour } });
  });
  const picture = svg(
    "svg",
    { class: "ring", viewBox: "-50 -50 100 100", "aria-hidden": true },
    svg("g", { transform: "rotate(-90)" }, arcs.length > 0 ? arcs : svg("circle", { r: 42 })),
    svg("text", { y: 2, class: "figure" }, `${owners.length}/${places.length}`),
    svg("text", { y: 15 }, "take data"),
  );
  const heard = (/** @type {Place} */ { reachable, heartbeatAgeSeconds: age }) =>
    h(
      "span",
      { class: reachable ? "" : "bad" },
      age === undefined ? "never" : age < 1 ? "just now" : `${duration(Math.round(age) * 1000)} ago`,
    );
  const list = table(places, [
    ["Node", ({ name, colour }) => h("span", { class: "bar" }, swatch(colour), name)],
    ["Zone", ({ zone }) => zone || "–"],
    ["Ownership", ({ share }) => percent(share), "number"],
    ["Heartbeat", heard, "number"],
  ]);
  return card(
    role === "store" ? "Store ring" : "Ingester ring",
    `as ${ring.seenBy} sees it`,
    h("div", { class: "ring-body" }, picture, list),
  );
}
