// The fields of a line, under the names that LogQL gives them, so that each can become a filter.

/** @import { Line } from "../api.js" */

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string} value
 * @property {"stream" | "attached" | "json" | "logfmt"} source `attached` is metadata, or parsed by the query already.
 */

/** Longer lines are not parsed here. */
const MAX_PARSED_CHARS = 100_000;
const MAX_JSON_DEPTH = 16;

export const LEVEL_LABEL = "detected_level";

/** From the most to the least severe. */
export const LEVELS = ["fatal", "critical", "error", "warn", "info", "debug", "trace", "unknown"];

/** @param {Record<string, string>} labels */
export const levelOf = (labels) => (LEVELS.includes(labels[LEVEL_LABEL]) ? labels[LEVEL_LABEL] : "unknown");

/**
 * @param {Pick<Line, "labels" | "line">} line
 * @param {Set<string>} streamLabels The names that belong to streams.
 */
export function fieldsOf({ labels, line }, streamLabels) {
  /** @type {Map<string, Field>} */
  const fields = new Map();
  for (const [name, value] of Object.entries(labels)) {
    fields.set(name, { name, value, source: streamLabels.has(name) ? "stream" : "attached" });
  }
  const source = line.trimStart().startsWith("{") ? "json" : "logfmt";
  const pairs = line.length > MAX_PARSED_CHARS ? [] : source === "json" ? jsonPairs(line) : logfmtPairs(line);
  for (const [key, value] of pairs) {
    const plain = key.trim().replace(/\W/gu, "_").replace(/^\d/, "_$&");
    const name = Object.hasOwn(labels, plain) && labels[plain] !== value ? `${plain}_extracted` : plain;
    if (name && !fields.has(name)) fields.set(name, { name, value, source });
  }
  return [...fields.values()];
}

/** @param {string} line */
function jsonPairs(line) {
  /** @type {(key: string, value: unknown, context?: { source?: string }) => unknown} */
  const asWritten = (_, value, context) => (typeof value === "number" ? (context?.source ?? value) : value);
  try {
    return flatten(JSON.parse(line, asWritten), []);
  } catch {
    return [];
  }
}

/**
 * @param {unknown} value
 * @param {string[]} path
 * @returns {[string, string][]}
 */
function flatten(value, path) {
  if (value === null || Array.isArray(value) || path.length > MAX_JSON_DEPTH) return [];
  if (typeof value !== "object") return [[path.join("_"), String(value)]];
  return Object.entries(value).flatMap(([key, inner]) => flatten(inner, [...path, key]));
}

/**
 * @param {string} line
 * @returns {[string, string][]}
 */
function logfmtPairs(line) {
  const pairs = line.matchAll(/(?<=^|\s)([\w.@/-]+)=(?:"((?:[^"\\]|\\.)+)"|([^\s"=]+))(?=\s|$)/g);
  const unescape = (/** @type {string} */ _, /** @type {string} */ char) =>
    ({ n: "\n", t: "\t", r: "\r" })[char] ?? char;
  return [...pairs].map(([, key, quoted, bare]) => [key, bare ?? quoted.replace(/\\(.)/g, unescape)]);
}

/** @typedef {{ name: string, source: Field["source"], lines: number, counts: Map<string, number> }} Facet */

/** Facets are counted in at most this many lines, spread evenly over those that are loaded. */
const SAMPLE_LINES = 2000;

/**
 * How often each value of each field occurs, with the fields that most lines have first.
 * @param {Pick<Line, "labels" | "line">[]} lines
 * @param {Set<string>} streamLabels
 */
export function countFacets(lines, streamLabels) {
  const sampled = Math.min(lines.length, SAMPLE_LINES);
  /** @type {Map<string, Facet>} */
  const facets = new Map();
  for (let index = 0; index < sampled; index++) {
    for (const { name, value, source } of fieldsOf(lines[Math.floor((index * lines.length) / sampled)], streamLabels)) {
      const facet = facets.get(name) ?? { name, source, lines: 0, counts: new Map() };
      facets.set(name, facet);
      facet.lines++;
      facet.counts.set(value, (facet.counts.get(value) ?? 0) + 1);
    }
  }
  return { sampled, facets: [...facets.values()].sort((a, b) => b.lines - a.lines || a.name.localeCompare(b.name)) };
}
