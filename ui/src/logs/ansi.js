// Terminal escape sequences: colours and emphasis become styles, and all others are dropped.

/** @typedef {{ start: number, end: number, css: Record<string, string> }} Styled */

// eslint-disable-next-line no-control-regex -- these sequences begin and end with control characters
const ESCAPE = /\x1b(?:\[([0-?]*)[ -/]*([@-~])|\][^\x07\x1b]*(?:\x07|\x1b\\)|\([A-Z0-9])/g;

/** @type {Record<number, [string, string]>} */
const EMPHASIS = {
  1: ["font-weight", "700"],
  2: ["opacity", "0.75"],
  3: ["font-style", "italic"],
  4: ["text-decoration", "underline"],
};

/** @type {Record<number, string[]>} */
const RESETS = {
  22: ["font-weight", "opacity"],
  23: ["font-style"],
  24: ["text-decoration"],
  39: ["color"],
  49: ["background"],
};

/**
 * The text without its escape sequences, and the stretches of it that they style.
 * @param {string} line
 */
export function parseAnsi(line) {
  /** @type {Styled[]} */
  const styled = [];
  /** @type {Record<string, string>} */
  let css = {};
  let [text, from] = ["", 0];
  const take = (/** @type {number} */ to) => {
    if (to > from && Object.keys(css).length > 0)
      styled.push({ start: text.length, end: text.length + to - from, css });
    text += line.slice(from, to);
  };
  for (const match of line.matchAll(ESCAPE)) {
    take(match.index);
    from = match.index + match[0].length;
    if (match[2] === "m") css = restyle({ ...css }, match[1].split(";").map(Number));
  }
  take(line.length);
  return { text, styled };
}

/**
 * @param {Record<string, string>} css
 * @param {number[]} codes
 */
function restyle(css, codes) {
  for (let at = 0; at < codes.length; at++) {
    const [code, mode, ...rest] = codes.slice(at, at + 5);
    const [tens, digit] = [Math.floor(code / 10), code % 10];
    let colour = [3, 4, 9, 10].includes(tens) && digit < 8 ? palette(digit) : "";
    if (code === 38 || code === 48) {
      colour = mode === 5 ? palette(rest[0]) : readable(rest);
      at += mode === 5 ? 2 : 4;
    }
    // A tint, so that the text on it can be read in both themes.
    if (colour && (tens === 4 || tens === 10)) css.background = `color-mix(in srgb, ${colour} 25%, transparent)`;
    else if (colour) css.color = colour;
    else if (code === 0) css = {};
    else if (code in EMPHASIS) css[EMPHASIS[code][0]] = EMPHASIS[code][1];
    else RESETS[code]?.forEach((property) => delete css[property]);
  }
  return css;
}

/** @param {number} index One of a terminal's 256 colours. */
function palette(index) {
  if (index < 16) return `var(--ansi-${index % 8})`;
  if (index >= 232) return readable(Array(3).fill(8 + (index - 232) * 10));
  return readable(
    [36, 6, 1].map((unit) => Math.floor((index - 16) / unit) % 6).map((level) => level && 55 + level * 40),
  );
}

/**
 * The colour, moved towards that of the theme's text, so that no line is black on black.
 * @param {number[]} rgb
 */
const readable = (rgb) => `color-mix(in srgb, rgb(${rgb.join(" ")}) 65%, var(--text))`;
