// Requests to the node that served this page, as the reader's tenant and with the reader's token.

import { param, queryString } from "./router.js";

/** @import { Params } from "./router.js" */

/**
 * @typedef {object} Line
 * @property {string} timestamp Nanoseconds.
 * @property {Record<string, string>} labels Of the stream, the metadata and the query's parsers.
 * @property {string} line
 * @property {string} cursor
 */
/** @typedef {Partial<Line> & { notice?: string, error?: string, status?: number }} Row */

/** The root of the node's routes, with whatever prefix a proxy has put before it. */
export const ROOT = new URL("../../", import.meta.url);

const TOKEN_KEY = `logboom token ${ROOT.pathname}`;
const MAX_ERROR_CHARS = 2000;

/** A request that failed. Its status is 0 if no answer came. */
export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  /** Whether the same request may succeed later. */
  get mayPass() {
    return this.status === 0 || this.status === 429 || this.status >= 500;
  }
}

/** The token stays in this tab, and out of every URL. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY) ?? "",
  set: (/** @type {string} */ value) => sessionStorage.setItem(TOKEN_KEY, value),
};

/**
 * Fails unless the answer is a success.
 * @param {string} path Relative to `ROOT`.
 * @param {Params} params
 * @param {RequestInit} init
 */
export async function request(path, params, init) {
  const headers = {
    ...(token.get() && { authorization: `Bearer ${token.get()}` }),
    ...(param("tenant") && { "x-scope-orgid": encodeURI(param("tenant")) }),
  };
  const url = Object.assign(new URL(path, ROOT), { search: queryString(params) });
  const response = await fetch(url, { ...init, headers, cache: "no-store" }).catch(unreachable);
  if (response.ok) return response;
  throw new ApiError(response.status, await reason(response));
}

/** @param {Response} response */
async function reason(response) {
  const [type, text] = [response.headers.get("content-type") ?? "", await response.text().catch(unreachable)];
  if (type.includes("html") || !text) return `A proxy answered ${response.status} ${response.statusText}`;
  return String((type.includes("json") && JSON.parse(text).error) || text.trim()).slice(0, MAX_ERROR_CHARS);
}

/**
 * @param {unknown} error
 * @returns {never}
 */
function unreachable(error) {
  throw isAbort(error) ? error : new ApiError(0, "The connection to the node failed.");
}

/** @param {unknown} error */
const isAbort = (error) => error instanceof DOMException && error.name === "AbortError";

/**
 * @param {string} path
 * @param {Params} params
 * @param {AbortSignal} signal
 * @returns {Promise<any>}
 */
export async function getJson(path, params, signal) {
  return JSON.parse(await (await request(path, params, { signal })).text().catch(unreachable));
}

/**
 * The rows of an export or a stream, in groups as they arrive. An error row is thrown, after the rows before it.
 * @param {string} path
 * @param {Params} params
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<Row[]>}
 */
export async function* getRows(path, params, signal) {
  const { body } = await request(path, params, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; reader;) {
    const { done, value } = await reader.read().catch(unreachable);
    signal.throwIfAborted();
    if (done) return;
    const texts = value.split("\n");
    texts[0] = rest + texts[0];
    rest = texts.pop() ?? "";
    /** @type {Row[]} */
    const rows = texts.map((text) => JSON.parse(text));
    const failure = rows.at(-1)?.error === undefined ? undefined : rows.pop();
    if (rows.length > 0) yield rows;
    if (failure) throw new ApiError(failure.status ?? 500, failure.error ?? "");
  }
}

/**
 * @param {Row} row
 * @returns {row is Line}
 */
export const isLine = (row) => row.line !== undefined;

/**
 * The names of stream labels or, with `name`, the values of one.
 * @param {{ name?: string } & Params} params
 * @param {AbortSignal} signal
 * @returns {Promise<string[]>}
 */
export async function getLabels({ name, ...params }, signal) {
  const path = name ? `label/${encodeURIComponent(name)}/values` : "labels";
  return (await getJson(`loki/api/v1/${path}`, params, signal)).data ?? [];
}

/** @typedef {{ labels: Record<string, string>, points: Map<number, number> }} Series Its times are milliseconds. */

/**
 * Runs a metric query over a range.
 * @param {Params} params
 * @param {AbortSignal} signal
 * @returns {Promise<{ series: Series[], warnings: string[] }>}
 */
export async function getSeries(params, signal) {
  /** @type {{ data: { result: { metric: Record<string, string>, values: [number, string][] }[] }, warnings?: string[] }} */
  const { data, warnings = [] } = await getJson("loki/api/v1/query_range", params, signal);
  const series = data.result.map(({ metric, values }) => ({
    labels: metric,
    points: new Map(values.map(([time, value]) => [Math.round(time * 1000), Number(value.replace("Inf", "Infinity"))])),
  }));
  return { series, warnings };
}
