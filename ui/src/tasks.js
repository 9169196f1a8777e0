// Work that ends with its page: pauses, and runs of which only the latest counts.

/**
 * Resolves after `millis`, or as soon as `signal` aborts.
 * @param {number} millis
 * @param {AbortSignal} signal
 */
export function pause(millis, signal) {
  return new Promise((resolve) => {
    const timer = setTimeout(finish, signal.aborted ? 0 : millis);
    signal.addEventListener("abort", finish);
    function finish() {
      clearTimeout(timer);
      signal.removeEventListener("abort", finish);
      resolve(undefined);
    }
  });
}

/**
 * Returns a function that aborts the signal that it gave last, and gives a new one. All end with `parent`.
 * @param {AbortSignal} parent
 */
export function latest(parent) {
  let controller = new AbortController();
  parent.addEventListener("abort", () => controller.abort());
  return () => {
    controller.abort();
    controller = new AbortController();
    return parent.aborted ? parent : controller.signal;
  };
}
