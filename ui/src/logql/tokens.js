// Splits LogQL into tokens. It takes any text, since it runs on every key stroke; the node judges what is valid.

/** @typedef {"space" | "comment" | "string" | "number" | "operator" | "bracket" | "keyword" | "function" | "label"} Kind */
/** @typedef {{ kind: Kind, text: string, start: number, end: number, inSelector: boolean }} Token */

export const STAGES = "json logfmt pattern regexp unpack line_format label_format drop keep decolorize unwrap".split(
  " ",
);

export const FUNCTIONS = [
  ..."sum avg min max count stddev stdvar topk bottomk approx_topk sort sort_desc label_replace vector".split(" "),
  ..."rate rate_counter bytes_rate".split(" "),
  ..."count bytes sum avg min max first last stdvar stddev quantile absent".split(" ").map((of) => `${of}_over_time`),
];

const KEYWORDS = new Set([
  ...STAGES,
  ..."by without and or unless on ignoring group_left group_right bool offset".split(" "),
]);
const CALLS = new Set([...FUNCTIONS, "ip", "duration", "duration_seconds", "bytes"]);

/** @type {[Kind, RegExp][]} */
const RULES = [
  ["space", /\s+/y],
  ["comment", /#.*/y],
  ["string", /"(?:[^"\\\n]|\\.?)*"?|`[^`]*`?/y],
  ["number", /\d[\w.µ]*/y],
  ["label", /[a-z_]\w*/iy],
  ["bracket", /[{}()[\],]/y],
  ["operator", /\|[=~>]|![=~>]|=~|[=<>]=|[^]/uy],
];

/**
 * The tokens' texts add up to `query`.
 * @param {string} query
 */
export function tokenize(query) {
  /** @type {Token[]} */
  const tokens = [];
  for (let start = 0, inSelector = false; start < query.length;) {
    for (const [kind, pattern] of RULES) {
      pattern.lastIndex = start;
      const text = pattern.exec(query)?.[0];
      if (!text) continue;
      const end = start + text.length;
      if (text === "{" || text === "}") inSelector = text === "{";
      tokens.push({
        kind: kind === "label" && !inSelector ? wordKind(text, query[end]) : kind,
        text,
        start,
        end,
        inSelector,
      });
      start = end;
      break;
    }
  }
  return tokens;
}

/**
 * @param {string} word
 * @param {string | undefined} next
 * @returns {Kind}
 */
function wordKind(word, next) {
  if (next === "=") return "label";
  return KEYWORDS.has(word.toLowerCase()) ? "keyword" : CALLS.has(word.toLowerCase()) ? "function" : "label";
}

/**
 * The tokens that are neither space nor comment.
 * @param {string} query
 */
export const significant = (query) => tokenize(query).filter(({ kind }) => kind !== "space" && kind !== "comment");

/**
 * A string literal. JSON's escapes are all Go's too.
 * @param {string} text
 */
export const quote = (text) => JSON.stringify(text);

/**
 * The text of a string literal, or undefined if it is unfinished or has an escape that JSON lacks.
 * @param {string} literal
 * @returns {string | undefined}
 */
export function unquote(literal) {
  if (literal.startsWith("`")) return /^`([^`]*)`$/.exec(literal)?.[1];
  try {
    return JSON.parse(literal);
  } catch {
    return undefined;
  }
}
