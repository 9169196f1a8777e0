// Results as files.

import { request } from "../api.js";
import { h } from "../dom.js";
import { fromNanos, iso } from "../time.js";
import { button, menu, toast } from "../widgets/controls.js";
import { messageOf } from "../widgets/states.js";
import { csv } from "./csv.js";

/** @import { Line } from "../api.js" */
/** @import { Params } from "../router.js" */

/** Time for the browser to begin saving a file, before its memory is let go. */
const BLOB_LIFETIME = 60_000;

/**
 * @param {string} extension
 * @param {BlobPart[]} parts
 */
export function download(extension, parts) {
  const href = URL.createObjectURL(new Blob(parts, { type: "application/octet-stream" }));
  h("a", { href, download: `logboom-${iso(Date.now()).slice(0, 19).replaceAll(":", "-")}.${extension}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), BLOB_LIFETIME);
}

/** @param {Line[]} lines */
function linesAsCsv(lines) {
  const names = [...new Set(lines.flatMap(({ labels }) => Object.keys(labels)))].sort();
  const time = (/** @type {string} */ nanos) => iso(fromNanos(nanos)).replace("Z", `${nanos.slice(-6)}Z`);
  const rows = lines.map(({ timestamp, labels, line }) => [
    time(timestamp),
    ...names.map((name) => labels[name] ?? ""),
    line,
  ]);
  return csv([["time", ...names, "line"], ...rows]);
}

/**
 * @param {Params} params
 * @param {AbortSignal} signal
 */
async function downloadAll(params, signal) {
  toast("Exporting. The file is saved once it is whole.");
  try {
    download("ndjson", [await (await request("api/v1/query", { ...params, limit: "0" }, { signal })).blob()]);
  } catch (error) {
    toast(`The export failed: ${messageOf(error)}`);
  }
}

/**
 * @param {() => Line[]} lines Those that are loaded.
 * @param {{ params: () => Params, signal: AbortSignal }} [search] What finds all of them.
 */
export function exportMenu(lines, search) {
  /** @type {Parameters<typeof menu>[1]} */
  const items = [
    [
      "Loaded lines as text",
      () =>
        download(
          "log",
          lines().map(({ line }) => `${line}\n`),
        ),
    ],
    ["Loaded lines as CSV", () => download("csv", linesAsCsv(lines()))],
    [
      "Loaded lines as NDJSON",
      () =>
        download(
          "ndjson",
          lines().map((line) => `${JSON.stringify(line)}\n`),
        ),
    ],
  ];
  if (search) items.push(["Every match in the range as NDJSON", () => downloadAll(search.params(), search.signal)]);
  return menu(button("Export", { icon: "download", class: "quiet" }), items);
}
