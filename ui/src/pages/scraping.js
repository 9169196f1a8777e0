// Scraping: the configs, agents and targets that agents have reported to the cluster.

import { ROOT, getJson } from "../api.js";
import { h } from "../dom.js";
import { duration, plural, whole } from "../format.js";
import { selectorFor } from "../logql/query.js";
import { href, param, setParams } from "../router.js";
import { button } from "../widgets/controls.js";
import { badge, card, chips, heading, partialWarning, reportPage, table, tiles } from "../widgets/report.js";
import { placeholder, snippet } from "../widgets/states.js";

/**
 * @typedef {object} Target
 * @property {string} config
 * @property {Record<string, string>} labels
 * @property {number} entries
 * @property {number} lagMillis
 * @property {string} [lastDelivery]
 * @property {string} [error]
 */
/** @typedef {{ invalid?: string, targets: number, lastError?: string }} Config */
/**
 * @typedef {object} Agent
 * @property {string} tenant
 * @property {number} ageSeconds
 * @property {boolean} silent
 * @property {{ version: string, sent: string, targets: Target[], status: { member: string, problem?: string, configs: Record<string, Config> } }} report
 */

const [MAX_AGENTS, MAX_TARGETS] = [100, 300];

/** A target that is further behind than this is shown as lagging. */
const LAG_WARNING = 30_000;

/** @param {AbortSignal} pageSignal */
export function scrapingPage(pageSignal) {
  return reportPage(pageSignal, {
    interval: 5000,
    load: (signal) => getJson("ui/api/v1/scraping", {}, signal),
    render,
  });
}

/** @param {{ agents: Agent[], missing: string[] }} answer */
function render({ agents, missing }) {
  const head = [
    heading("Scraping", h("span", { class: "muted" }, "As the agents report it, every few seconds")),
    h("div", { class: "warnings" }, partialWarning(missing)),
  ];
  if (agents.length === 0) return [...head, h("div", { class: "card" }, introduction())];
  // What a silent agent read has passed to others, or is not read at all.
  const heard = agents.filter(({ silent }) => !silent);
  const targets = heard.flatMap(({ tenant, report }) =>
    report.targets.map((target) => ({ ...target, tenant, owner: report.status.member, sent: report.sent })),
  );
  const configs = mergeConfigs(heard);
  const [failing, total] = [
    targets.filter(({ error }) => error).length,
    configs.reduce((sum, config) => sum + config.targets, 0),
  ];
  const [lag, invalid] = [
    targets.reduce((most, { lagMillis }) => Math.max(most, lagMillis), 0),
    configs.filter((config) => config.invalid).length,
  ];
  const figures = tiles([
    [
      "Configs",
      whole(configs.length),
      invalid ? `${invalid} cannot be used` : "All are valid",
      invalid ? "bad" : "plain",
    ],
    [
      "Agents",
      whole(heard.length),
      heard.length < agents.length ? `${agents.length - heard.length} more fell silent` : "All are reporting",
    ],
    ["Targets", whole(total), failing ? `${whole(failing)} failing` : "None is failing", failing ? "bad" : "plain"],
    ["Longest lag", lag ? duration(lag) : "None", "Of any target", lag > LAG_WARNING ? "warn" : "plain"],
  ]);
  return [
    ...head,
    figures,
    h("div", { class: "columns" }, card("Configs", "", configTable(configs)), agentCard(agents)),
    targetCard(targets),
  ];
}

/** @param {Agent[]} agents */
function mergeConfigs(agents) {
  /** @type {Map<string, Config & { name: string }>} */
  const merged = new Map();
  for (const [name, config] of agents.flatMap(({ report }) => Object.entries(report.status.configs))) {
    const known = merged.get(name);
    merged.set(name, { ...config, ...known, name, targets: config.targets + (known?.targets ?? 0) });
  }
  return [...merged.values()].sort((a, b) => a.name.localeCompare(b.name));
}

/**
 * A link that lists only the targets of one config or agent.
 * @param {"config" | "agent"} kind
 * @param {string} name
 */
const narrowing = (kind, name) =>
  h("a", { href: href("scraping", { [kind]: name }), "aria-current": param(kind) === name }, name);

/**
 * @param {Parameters<typeof badge>} state
 * @param {string} [reason]
 */
const explained = (state, reason) =>
  h("span", { class: "bar" }, badge(...state), h("span", { class: "reason" }, reason));

/**
 * @param {number} count
 * @param {number} limit
 * @param {string} noun
 */
const shownOf = (count, limit, noun) =>
  count > limit ? `${limit} of ${whole(count)}, those in trouble first` : plural(count, noun);

/** @param {ReturnType<typeof mergeConfigs>} configs */
function configTable(configs) {
  const state = (/** @type {Config} */ { invalid, lastError, targets }) =>
    explained(
      invalid
        ? ["bad", "Invalid"]
        : lastError
          ? ["warn", "Errors"]
          : targets
            ? ["good", "Collecting"]
            : ["plain", "No targets"],
      invalid ?? lastError,
    );
  return table(
    configs,
    [
      ["Config", ({ name }) => narrowing("config", name)],
      ["State", state, "wide"],
      ["Targets", ({ targets }) => whole(targets), "number"],
    ],
    "The agents have no config.",
  );
}

/** @param {Agent[]} agents */
function agentCard(agents) {
  const trouble = (/** @type {Agent} */ { silent, report }) => Number(silent || report.status.problem !== undefined);
  const state = (/** @type {Agent} */ { silent, report: { status } }) =>
    explained(
      silent ? ["bad", "Silent"] : status.problem ? ["warn", "Problem"] : ["good", "Reporting"],
      status.problem,
    );
  const list = table(agents.toSorted((a, b) => trouble(b) - trouble(a)).slice(0, MAX_AGENTS), [
    ["Agent", ({ report }) => narrowing("agent", report.status.member)],
    ["State", state, "wide"],
    ["Version", ({ report }) => report.version],
    [
      "Targets",
      ({ report }) => whole(Object.values(report.status.configs).reduce((sum, { targets }) => sum + targets, 0)),
      "number",
    ],
    ["Heard", ({ ageSeconds }) => `${duration(Math.ceil(ageSeconds) * 1000)} ago`, "number"],
  ]);
  return card("Agents", shownOf(agents.length, MAX_AGENTS, "agent"), list);
}

/** @param {(Target & { tenant: string, owner: string, sent: string })[]} all */
function targetCard(all) {
  const [config, agent] = ["config", "agent"].map(param);
  const trouble = (/** @type {Target} */ { error, lagMillis }) => (error ? 2 : Number(lagMillis > LAG_WARNING));
  const targets = all
    .filter((it) => (!config || it.config === config) && (!agent || it.owner === agent))
    .sort((a, b) => trouble(b) - trouble(a));
  const widen =
    (config || agent) &&
    button(`Only ${config || agent}`, { icon: "close", onclick: () => setParams({ config: "", agent: "" }) });
  const link = (/** @type {(typeof all)[0]} */ { labels, tenant }) =>
    h(
      "a",
      { href: href("search", { tenant: tenant === "default" ? "" : tenant, q: selectorFor(Object.entries(labels)) }) },
      chips(labels),
    );
  const lag = (/** @type {Target} */ { lagMillis }) =>
    h("span", { class: lagMillis > LAG_WARNING ? "warn" : "" }, lagMillis ? duration(lagMillis) : "none");
  // By the agent's own clock, which may differ from the browser's.
  const delivered = (/** @type {(typeof all)[0]} */ { lastDelivery, sent }) =>
    lastDelivery
      ? `${duration(Math.max(1, Math.round((Date.parse(sent) - Date.parse(lastDelivery)) / 1000)) * 1000)} ago`
      : "–";
  const list = table(
    targets.slice(0, MAX_TARGETS),
    [
      ["Target", (target) => [link(target), target.error && h("div", { class: "bad reason" }, target.error)], "wide"],
      ["Config", (target) => target.config],
      ["Owner", ({ owner }) => owner],
      ["Lines", ({ entries }) => whole(entries), "number"],
      ["Lag", lag, "number"],
      ["Last delivery", delivered, "number"],
    ],
    "There are no targets.",
  );
  return card("Targets", h("span", { class: "bar" }, shownOf(targets.length, MAX_TARGETS, "target"), widen), list);
}

function introduction() {
  const file = `client: {urls: ["${ROOT.href.slice(0, -1)}"]}\nstateDir: ./agent-state\nconfigs:\n  system:\n    files: {paths: ["/var/log/*.log"]}`;
  return placeholder(
    "empty",
    "No agent has reported yet",
    h(
      "p",
      {},
      "On Kubernetes, create a ",
      h("code", {}, "LogScrapeConfig"),
      ". Elsewhere, run ",
      h("code", {}, "logboom agent --config"),
      " with a file like this:",
    ),
    snippet(file),
  );
}
