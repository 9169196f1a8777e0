// What may be typed at the caret.

import { FUNCTIONS, STAGES, quote, significant } from "./tokens.js";

/** @import { Token } from "./tokens.js" */
/** @typedef {{ label: string, kind: string, insert: string, caretBack?: number }} Suggestion */

/**
 * @typedef {object} Vocabulary
 * @property {(params: { name?: string, query?: string }) => Promise<string[]>} labels Names, or the values of `name`.
 * @property {() => Map<string, string[]>} fields Of the lines on show, with their values.
 */

const MAX_SUGGESTIONS = 50;
const MATCHERS = ["=", "!=", "=~", "!~"];

/**
 * Suggestions, each of which replaces `query` from `start` to `end`.
 * @param {string} query
 * @param {number} caret
 * @param {Vocabulary} vocabulary
 */
export async function complete(query, caret, vocabulary) {
  const tokens = significant(query);
  const current = tokens.find((token) => token.start < caret && isBeingTyped(token, caret));
  const start = current?.start ?? caret;
  // A string that is not closed yet runs on over whatever follows the caret.
  const end = current && (current.kind !== "string" || isClosed(current)) ? current.end : caret;
  const typed = query.slice(start, caret).replace(/^["`]/, "").toLowerCase();
  const before = tokens.filter((token) => token.end <= start);
  const offered = await candidates(before, current, query.slice(end), vocabulary);
  const place = (/** @type {Suggestion} */ { label }) => label.toLowerCase().indexOf(typed);
  const suggestions = offered
    .filter((one) => place(one) >= 0)
    .sort((a, b) => Math.sign(place(a)) - Math.sign(place(b)));
  return { start, end, suggestions: suggestions.slice(0, MAX_SUGGESTIONS) };
}

/**
 * Whether `char`, typed at `caret`, is a closer that a suggestion has put there already.
 * @param {string} query
 * @param {number} caret
 * @param {string} char
 */
export function stepsOver(query, caret, char) {
  const tokens = significant(query);
  const count = (/** @type {string} */ bracket) => tokens.filter(({ text }) => text === bracket).length;
  const closer = tokens.find(({ end }) => end === caret + 1);
  if (!closer || query[caret] !== char) return false;
  if (closer.kind === "string") return isClosed(closer) && query[caret - 1] !== "\\";
  return (char === "}" && count("{") === count("}")) || (char === ")" && count("(") === count(")"));
}

/** @param {Token} string */
const isClosed = ({ text }) => text.length > 1 && text.at(-1) === text[0];

/**
 * @param {Token} token
 * @param {number} caret
 */
function isBeingTyped(token, caret) {
  if (token.kind === "string") return caret < token.end || (caret === token.end && !isClosed(token));
  return caret <= token.end && ["label", "keyword", "function"].includes(token.kind);
}

/**
 * @param {Token[]} before
 * @param {Token | undefined} current
 * @param {string} after
 * @param {Vocabulary} vocabulary
 * @returns {Promise<Suggestion[]>}
 */
async function candidates(before, current, after, { labels, fields }) {
  const [last, name] = [before.at(-1), before.at(-2)];
  const brace = last?.inSelector && !after.includes("}") ? "}" : "";
  if (last && MATCHERS.includes(last.text) && name?.kind === "label") {
    const values = last.inSelector
      ? await labels({ name: name.text, query: otherMatchers(before) })
      : fields().get(name.text);
    const literal = (/** @type {string} */ value) =>
      last.text.endsWith("~") ? value.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&") : value;
    return (values ?? []).map((value) => ({
      label: value,
      kind: "value",
      insert: quote(literal(value)) + brace,
      caretBack: brace.length,
    }));
  }
  if (current?.kind === "string") return [];
  if (last?.inSelector) {
    if (last.text !== "{" && last.text !== ",") return [];
    const names = await labels({ query: otherMatchers(before) });
    return names.map((name) =>
      /^\s*[=!]/.test(after) ? word(name, "label") : around(name, "label", `${name}="`, `"${brace}`),
    );
  }
  const known = [...fields().keys()].map((field) => word(field, "field"));
  if (last?.text === "|") return [...STAGES.map((stage) => word(stage, "stage")), ...known];
  if (last?.text === "unwrap") return known;
  const opener = before.findLastIndex(({ text }) => text === "(" || text === ")");
  if (before[opener]?.text === "(" && ["by", "without", "on", "ignoring"].includes(before[opener - 1]?.text)) {
    return [...new Set([...(await labels({})), ...fields().keys()])].map((name) => word(name, "label"));
  }
  if (last && last.text !== "(") return [];
  const selectors = (await labels({})).map((name) => around(name, "label", `{${name}="`, '"}'));
  return [...selectors, ...FUNCTIONS.map((name) => around(name, "function", `${name}(`, ")"))];
}

/**
 * @param {string} label
 * @param {string} kind
 */
const word = (label, kind) => ({ label, kind, insert: label });

/**
 * A suggestion that leaves the caret between `head` and `tail`.
 * @param {string} label
 * @param {string} kind
 * @param {string} head
 * @param {string} tail
 */
const around = (label, kind, head, tail) => ({ label, kind, insert: head + tail, caretBack: tail.length });

/**
 * The finished matchers of the selector that is being typed, if they make a selector by themselves.
 * @param {Token[]} before
 */
function otherMatchers(before) {
  const open = before.findLastIndex(({ text }) => text === "{");
  const finished = before.slice(
    open,
    Math.max(
      open,
      before.findLastIndex(({ text }) => text === ","),
    ),
  );
  const selects = finished.some(({ text }, at) => text === "=" && finished[at + 1]?.text.length > 2);
  return selects ? `${finished.map(({ text }) => text).join("")}}` : undefined;
}
