// Which fields are shown before each line, and how wide. Columns only come and grow, so arriving lines move little.

import { fieldValue } from "./line.js";

/** @import { Line } from "../api.js" */

/** In `show`, it stands for no columns, where nothing would stand for the default. */
export const NO_COLUMNS = "-";

/** Unless the reader has chosen columns, the first of these that tells the lines apart is one. */
const SOURCE_LABELS = ["service_name", "app", "job", "container", "pod", "host", "instance"];

const [MIN_CHARS, MAX_CHARS] = [4, 28];

/** So many lines are looked at, at each end of the list. */
const SAMPLE_LINES = 100;

export class Columns {
  /** @type {string | undefined} */
  #source;
  /** @type {Map<string, number>} */
  #widths = new Map();

  /**
   * @param {string} show The parameter of that name.
   * @param {Line[]} lines
   */
  choose(show, lines) {
    const sample = [...lines.slice(0, SAMPLE_LINES), ...lines.slice(-SAMPLE_LINES)];
    this.#source ??= SOURCE_LABELS.find((name) => sample.some(({ labels }) => labels[name] !== sample[0].labels[name]));
    const names = show === NO_COLUMNS ? undefined : show || this.#source;
    return (names?.split(",") ?? []).map((name) => {
      const widest = Math.max(
        this.#widths.get(name) ?? MIN_CHARS,
        ...sample.map((line) => fieldValue(line, name).length),
      );
      this.#widths.set(name, widest);
      return { name, width: Math.min(widest, MAX_CHARS) };
    });
  }
}
