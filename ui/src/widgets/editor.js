// The query box: a text area with no colour of its own, over a copy of its text that is highlighted.

import { ApiError, getJson, getLabels } from "../api.js";
import { fill, h } from "../dom.js";
import { complete, stepsOver } from "../logql/complete.js";
import { syntaxError } from "../logql/query.js";
import { tokenize } from "../logql/tokens.js";
import { latest, pause } from "../tasks.js";

/** @import { Suggestion, Vocabulary } from "../logql/complete.js" */
/** @import { Params } from "../router.js" */

/** How long typing must rest before the node is asked whether the query is valid. */
const CHECK_PAUSE = 900;

/** How long a list of labels is suggested from before it is fetched again. */
const LABELS_LIFETIME = 30_000;

/**
 * @typedef {object} Options
 * @property {() => void} onRun
 * @property {() => Params} times The range in which labels are looked up.
 * @property {Vocabulary["fields"]} fields
 * @property {AbortSignal} signal
 */

export class Editor {
  #mirror = h("div", { class: "editor-text", "aria-hidden": true });
  #problem = h("div", { class: "editor-problem", id: "query-problem", role: "alert" });
  #menu = h("div", {
    class: "suggestions",
    id: "suggestions",
    role: "listbox",
    "aria-label": "Suggestions",
    hidden: true,
  });
  #input = h("textarea", {
    class: "editor-text",
    id: "query",
    rows: 1,
    spellcheck: "false",
    autocapitalize: "off",
    placeholder: '{app="shop"} |= "timeout"',
    "aria-label": "LogQL query",
    "aria-autocomplete": "list",
    "aria-controls": "suggestions",
    "aria-describedby": "query-problem",
    oninput: () => this.#typed(),
    onkeydown: (event) => this.#pressed(event),
    onclick: () => (this.value ? this.#close() : this.#suggest()),
    onblur: () => this.#close(),
  });
  element = h(
    "div",
    { class: "editor" },
    h("div", { class: "editor-box" }, this.#mirror, this.#input, this.#menu),
    this.#problem,
  );

  /** @type {{ start: number, end: number, suggestions: Suggestion[] }} */
  #offer = { start: 0, end: 0, suggestions: [] };
  /** The suggestion that Enter takes. With none, Enter runs the query. */
  #chosen = -1;
  /** @type {Map<string, Promise<string[]>>} */
  #labels = new Map();
  #options;
  #nextOffer;
  #nextCheck;

  /** @param {Options} options */
  constructor(options) {
    this.#options = options;
    this.#nextOffer = latest(options.signal);
    this.#nextCheck = latest(options.signal);
  }

  get value() {
    return this.#input.value;
  }

  set value(query) {
    if (query !== this.value) this.#input.value = query;
    this.#nextCheck();
    this.#paint();
  }

  /**
   * Marks the place that `error` points at, and returns whether it points at one.
   * @param {unknown} error
   */
  blame(error) {
    const problem = error instanceof ApiError ? syntaxError(this.value, error.message) : undefined;
    this.#paint(problem);
    return problem !== undefined;
  }

  /** @param {{ at: number, reason: string }} [problem] */
  #paint(problem) {
    // The space gives an error at the very end something to mark, and an empty last line its height.
    const tokens = [...tokenize(this.value), { kind: "space", text: " ", end: Infinity }];
    const wrong = problem && tokens.find(({ end }) => end > problem.at);
    fill(
      this.#mirror,
      tokens.map((token) => h("span", { class: `token-${token.kind}${token === wrong ? " wrong" : ""}` }, token.text)),
    );
    this.#input.ariaInvalid = String(problem !== undefined);
    fill(this.#problem, problem?.reason);
  }

  async #typed() {
    this.#paint();
    const signal = this.#nextCheck();
    await Promise.all([this.#suggest(), pause(CHECK_PAUSE, signal)]);
    if (signal.aborted || !this.value.trim() || !this.#menu.hidden) return;
    await getJson("loki/api/v1/format_query", { query: this.value }, signal).catch(
      (error) => signal.aborted || this.blame(error),
    );
  }

  async #suggest() {
    const [signal, caret] = [this.#nextOffer(), this.#input.selectionStart];
    // What was on offer is for the text before this key stroke.
    this.#chosen = -1;
    this.#offer.suggestions = [];
    const offer = await complete(this.value, caret, { labels: (of) => this.#lookUp(of), fields: this.#options.fields });
    if (signal.aborted) return;
    const typed = this.value.slice(offer.start, offer.end);
    const finished = offer.suggestions.some(({ insert }) => insert === typed);
    this.#offer = finished && offer.suggestions.length === 1 ? { ...offer, suggestions: [] } : offer;
    this.#chosen = typed && !finished ? 0 : -1;
    this.#showOffer();
  }

  /** @type {Vocabulary["labels"]} */
  #lookUp(params) {
    const [key, { times, signal }] = [JSON.stringify(params) + location.search, this.#options];
    let found = this.#labels.get(key);
    if (!found) {
      // Suggestions are a convenience. Whatever is wrong shows when the query runs.
      found = (async () => getLabels({ ...params, ...times() }, signal))().catch(() => []);
      this.#labels.set(key, found);
      setTimeout(() => this.#labels.delete(key), LABELS_LIFETIME);
    }
    return found;
  }

  #showOffer() {
    const options = this.#offer.suggestions.map((suggestion, index) =>
      h(
        "div",
        {
          id: `suggestion-${index}`,
          role: "option",
          "aria-selected": index === this.#chosen,
          onmousedown: (event) => {
            event.preventDefault();
            this.#accept(suggestion);
          },
        },
        h("span", {}, suggestion.label),
        h("span", { class: "muted" }, suggestion.kind),
      ),
    );
    fill(this.#menu, options);
    this.#menu.hidden = options.length === 0;
    this.#menu.style.setProperty("--column", String(this.value.slice(0, this.#offer.start).split("\n").at(-1)?.length));
    this.#input.setAttribute("aria-activedescendant", options[this.#chosen]?.id ?? "");
    options[this.#chosen]?.scrollIntoView({ block: "nearest" });
  }

  #close() {
    this.#nextOffer();
    this.#offer.suggestions = [];
    this.#showOffer();
  }

  /** @param {Suggestion} suggestion */
  #accept({ insert, caretBack = 0 }) {
    const { start, end } = this.#offer;
    this.#input.setSelectionRange(start, end);
    // Unlike its successors, this keeps the browser's undo history.
    document.execCommand("insertText", false, insert);
    this.#input.setSelectionRange(start + insert.length - caretBack, start + insert.length - caretBack);
    if (caretBack > 0) this.#suggest();
    else this.#close();
  }

  /** @param {KeyboardEvent} event */
  #pressed(event) {
    const { suggestions } = this.#offer;
    const [open, chosen, { key }] = [suggestions.length > 0, suggestions[this.#chosen], event];
    const { selectionStart: caret, selectionEnd } = this.#input;
    if (event.isComposing || (event.shiftKey && key.length > 1)) return;
    if (caret === selectionEnd && stepsOver(this.value, caret, key)) {
      this.#input.setSelectionRange(caret + 1, caret + 1);
      this.#close();
    } else if (open && (key === "ArrowDown" || key === "ArrowUp")) {
      this.#chosen =
        (key === "ArrowDown" ? this.#chosen + 1 : Math.max(this.#chosen, 0) - 1 + suggestions.length) %
        suggestions.length;
      this.#showOffer();
    } else if (chosen && (key === "Tab" || key === "Enter") && !event.ctrlKey && !event.metaKey) this.#accept(chosen);
    else if (key === "Enter") {
      this.#close();
      this.#options.onRun();
    } else if (key === " " && event.ctrlKey) this.#suggest();
    else if (open && key === "Escape") this.#close();
    else {
      if (["ArrowLeft", "ArrowRight", "Home", "End"].includes(key)) this.#close();
      return;
    }
    event.preventDefault();
    event.stopPropagation();
  }
}
