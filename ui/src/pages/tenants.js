// Tenants: each one's use against its limits, and for the chosen one its busiest streams and its discards.

import { ApiError, getJson } from "../api.js";
import { h } from "../dom.js";
import { bytes, compact, plural, whole } from "../format.js";
import { selectorFor } from "../logql/query.js";
import { href, param } from "../router.js";
import { card, chips, facts, heading, meter, partialWarning, reportPage, table, tiles } from "../widgets/report.js";
import { firstLineCommand, placeholder } from "../widgets/states.js";

/**
 * @typedef {object} Tenant
 * @property {string} tenant
 * @property {number} bytesPerSecond
 * @property {number} linesPerSecond
 * @property {number} activeStreams
 * @property {number | null} storedBytes Null for a reader of some namespaces, who is told of no discards either.
 * @property {Record<string, { pushes: number, lines: number, bytes: number }>} discards
 * @property {Record<string, number>} queriedStreams
 * @property {{ labels: Record<string, string>, bytesPerSecond: number, linesPerSecond: number }[]} topStreams
 * @property {Record<string, string>} haClusters
 * @property {{ period?: string, streams?: { selector: string, period: string }[] }} retention
 * @property {Record<string, unknown>} limits
 */
/** @typedef {{ tenants: Tenant[], missing: string[] }} Statistics */

const MAX_TENANTS = 200;

/** @param {AbortSignal} pageSignal */
export function tenantsPage(pageSignal) {
  let seesAll = true;

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<Statistics>}
   */
  async function load(signal) {
    try {
      return await getJson(seesAll ? "admin/v1/tenants" : "api/v1/statistics", {}, signal);
    } catch (error) {
      if (!seesAll || !(error instanceof ApiError && error.status === 403)) throw error;
      seesAll = false;
      return load(signal);
    }
  }

  /** @param {Statistics} statistics */
  function render({ tenants, missing }) {
    const ranked = tenants.toSorted(
      (a, b) => Number(b.storedBytes) - Number(a.storedBytes) || a.tenant.localeCompare(b.tenant),
    );
    const chosen = ranked.find(({ tenant }) => tenant === (param("tenant") || "default")) ?? ranked[0];
    const scope = seesAll ? "Merged over the cluster, without counting copies" : "Your token shows its own tenant only";
    const head = [
      heading("Tenants", h("span", { class: "muted" }, scope)),
      h("div", { class: "warnings" }, partialWarning(missing)),
    ];
    if (!chosen)
      return [
        ...head,
        h("div", { class: "card" }, placeholder("empty", "No tenant has sent logs yet", firstLineCommand())),
      ];
    const count =
      ranked.length > MAX_TENANTS
        ? `The ${MAX_TENANTS} largest of ${whole(ranked.length)}`
        : plural(ranked.length, "tenant");
    return [
      ...head,
      card("Use against limits", count, tenantTable(ranked.slice(0, MAX_TENANTS), chosen)),
      ...tenantView(chosen),
    ];
  }

  return reportPage(pageSignal, { interval: 5000, load, render });
}

/**
 * The number in a setting such as `4Mi`. Zero is no limit.
 * @param {unknown} setting
 */
function quantity(setting) {
  const [, number, prefix, binary] = /^([\d.]+)([kKMGTP]?)(i?)/.exec(String(setting)) ?? [];
  return number ? Number(number) * (binary ? 1024 : 1000) ** " KMGTP".indexOf(prefix.toUpperCase() || " ") : 0;
}

/**
 * @param {number} used
 * @param {unknown} setting
 * @param {(amount: number) => string} format
 */
function against(used, setting, format) {
  const limit = quantity(setting);
  return meter(
    limit && used / limit,
    h("span", {}, format(used), h("span", { class: "muted" }, limit ? ` of ${format(limit)}` : ", no limit")),
  );
}

/** @param {Pick<Tenant, "storedBytes">} tenant */
const stored = ({ storedBytes }) => (storedBytes === null ? "–" : bytes(storedBytes));

/** @param {number} amount */
const perSecond = (amount) => `${bytes(amount)}/s`;

/**
 * @param {Tenant[]} tenants
 * @param {Tenant} chosen
 */
function tenantTable(tenants, chosen) {
  const discarded = (/** @type {Tenant} */ { discards }) => {
    const total = Object.values(discards).reduce((sum, discard) => sum + discard.bytes, 0);
    return Object.keys(discards).length > 0 ? h("span", { class: "warn" }, bytes(total)) : "–";
  };
  return table(tenants, [
    [
      "Tenant",
      ({ tenant }) => h("a", { href: href("tenants", { tenant }), "aria-current": tenant === chosen.tenant }, tenant),
    ],
    ["Ingest rate", (it) => against(it.bytesPerSecond, it.limits.ingestRate, perSecond)],
    ["Active streams", (it) => against(it.activeStreams, it.limits.maxActiveStreams, compact)],
    ["Stored", stored, "number"],
    ["Retention", ({ retention }) => retention.period ?? "for ever", "number"],
    ["Discarded", discarded, "number"],
  ]);
}

/** @param {Tenant} statistics */
function tenantView({ tenant, topStreams, discards, queriedStreams, retention, haClusters, limits, ...use }) {
  const queried = (/** @type {string} */ window) => (window in queriedStreams ? whole(queriedStreams[window]) : "–");
  const fastest = Math.max(...topStreams.map(({ bytesPerSecond }) => bytesPerSecond));
  const streams = table(
    topStreams,
    [
      [
        "Stream",
        ({ labels }) =>
          h("a", { href: href("search", { tenant, q: selectorFor(Object.entries(labels)) }) }, chips(labels)),
        "wide",
      ],
      ["Rate", ({ bytesPerSecond }) => meter(bytesPerSecond / fastest, perSecond(bytesPerSecond), "plain")],
      ["Lines/s", ({ linesPerSecond }) => compact(linesPerSecond), "number"],
    ],
    "No stream has had a line in the last minute.",
  );
  const refused = table(
    Object.entries(discards),
    [
      ["Reason", ([reason]) => reason.replaceAll("_", " "), "wide"],
      ["Pushes", ([, { pushes }]) => whole(pushes), "number"],
      ["Lines", ([, { lines }]) => (lines ? whole(lines) : "not read"), "number"],
      ["Size", ([, discard]) => bytes(discard.bytes), "number"],
    ],
    use.storedBytes === null ? "Only a token for all namespaces sees them." : "Nothing was discarded.",
  );
  const written = (/** @type {unknown} */ value) => (typeof value === "string" ? value : JSON.stringify(value));
  const rules = Object.fromEntries([
    ...(retention.streams ?? []).map(({ selector, period }) => [`retention of ${selector}`, period]),
    ...Object.entries(haClusters).map(([cluster, replica]) => [`elected in ${cluster}`, replica]),
    ...Object.keys(limits)
      .sort()
      .map((name) => [name, written(limits[name])]),
  ]);
  return [
    h("h2", { class: "subheading" }, tenant),
    tiles([
      ["Ingesting", perSecond(use.bytesPerSecond), `${compact(use.linesPerSecond)} lines/s over the last minute`],
      ["Active streams", whole(use.activeStreams), `With a push in the last ${limits.activeWindow}`],
      ["Stored", stored(use), "Compressed, one copy"],
      ["Streams queried", queried("1h"), `In the last hour; ${queried("1d")} in the last day`],
    ]),
    h(
      "div",
      { class: "columns uneven" },
      card("Top streams", "Over the last minute", streams),
      h(
        "div",
        { class: "stack" },
        card("Discards", "Since the nodes started", refused),
        card("Limits in force", "", h("div", { class: "limits", tabindex: 0 }, facts(Object.entries(rules)))),
      ),
    ),
  ];
}
