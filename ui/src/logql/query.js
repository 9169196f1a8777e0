// Reading and extending a query's text. Values enter only as quoted strings, so no line can change a query's shape.

import { quote, significant, tokenize, unquote } from "./tokens.js";

/** @import { Field } from "../logs/fields.js" */

/** More wildcards than this can make the browser's regex engine, which backtracks, take seconds for one line. */
const MAX_WILDCARDS = 2;

/** @param {string} query */
export const isMetric = (query) => significant(query).find(({ text }) => text !== "(")?.text !== "{";

/**
 * The first selector, with its braces.
 * @param {string} query
 */
export function selectorOf(query) {
  const inside = significant(query);
  const [open, close] = ["{", "}"].map((brace) => inside.find(({ text }) => text === brace));
  return open && close ? query.slice(open.start, close.end) : "";
}

/** @param {[string, string][]} labels */
export const selectorFor = (labels) => `{${labels.map(([name, value]) => `${name}=${quote(value)}`).join(", ")}}`;

/**
 * @param {string} query
 * @param {string} text
 */
function append(query, text) {
  return `${query.trimEnd()}${tokenize(query.trimEnd()).at(-1)?.kind === "comment" ? "\n" : " "}${text}`;
}

/**
 * Narrows a log query to the lines that have, or lack, a field's value.
 * @param {string} query
 * @param {Field} field
 * @param {"=" | "!="} operator
 */
export function withFilter(query, { name, value, source }, operator) {
  const [test, tokens] = [`${name}${operator}${quote(value)}`, significant(query)];
  if (
    tokens.some(
      (_, at) =>
        tokens
          .slice(at, at + 3)
          .map(({ text }) => text)
          .join("") === test,
    )
  )
    return query;
  const close = tokens.findIndex(({ text }) => text === "}");
  // A stage that rewrites labels may have given the name another value than the stream's.
  if (source !== "stream" || close < 1 || tokens.some(({ text }) => text === "label_format")) {
    return append(withParser(query, source), `| ${test}`);
  }
  const same = tokens.findIndex(({ text }, at) => at < close && text === name);
  if (same >= 0 && operator === "=")
    return query.slice(0, tokens[same].start) + test + query.slice(tokens[same + 2].end);
  const { text, end } = tokens[close - 1];
  return `${query.slice(0, end)}${text === "," ? " " : ", "}${test}${query.slice(end)}`;
}

/**
 * @param {string} query
 * @param {Field["source"]} source
 */
const withParser = (query, source) => (source === "json" || source === "logfmt" ? append(query, `| ${source}`) : query);

/**
 * The metric query that counts a log query's lines by a field, those that a stage failed on included.
 * @param {string} query
 * @param {Pick<Field, "name" | "source">} field
 * @param {string} range
 */
export function countBy(query, { name, source }, range) {
  const parsed = withParser(query, source);
  const mayFail = significant(parsed).some(({ text }) => text === "|");
  const counted = mayFail ? append(parsed, "| drop __error__, __error_details__") : parsed;
  return `sum by (${name}) (count_over_time(${append(counted, `[${range}]`)}))`;
}

/**
 * What the query's positive line filters look for.
 * @param {string} query
 */
export function soughtPatterns(query) {
  const patterns = [];
  let operator = "";
  for (const { kind, text } of significant(query)) {
    if (kind !== "string") operator = text.toLowerCase() === "or" ? operator : text;
    const sought = kind === "string" && unquote(text);
    if (sought && operator === "|=") patterns.push(new RegExp(sought.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"), "g"));
    if (sought && operator === "|~") patterns.push(...browserRegex(sought));
  }
  return patterns;
}

/**
 * RE2 as a regex of the browser; none if it has no such form, or might backtrack for long.
 * @param {string} re2
 */
function browserRegex(re2) {
  const [, flags = "", source] = /^(?:\(\?([is]+)\))?([^]*)$/.exec(re2) ?? [];
  if (/\)[*+{]/.test(source) || source.split(/\.[*+{]/).length - 1 > MAX_WILDCARDS) return [];
  try {
    return [new RegExp(source.replaceAll("(?P<", "(?<"), `g${flags}`)];
  } catch {
    return [];
  }
}

/**
 * Where in `query` a node's syntax error points, if `message` is one.
 * @param {string} query
 * @param {string} message
 */
export function syntaxError(query, message) {
  const [, line, column, reason] = /parse error at line (\d+), col (\d+): ([^]*)/.exec(message) ?? [];
  if (!reason) return undefined;
  const lines = query.split("\n").slice(0, Number(line));
  // The node counts characters, and a string counts halves of some.
  const before = [...(lines.pop() ?? "")].slice(0, Number(column) - 1).join("");
  return { at: [...lines, before].join("\n").length, reason: reason.trim() };
}
