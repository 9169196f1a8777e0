// Makes docs/ui.png, the README's picture, from the sample logs. Run it with `ui/run screenshot`.

import { execFileSync } from "node:child_process";
import { address, launch, open } from "./tests/support/browser.js";
import { serve } from "./tests/support/logboom.js";

const beside = (path) => new URL(path, import.meta.url).pathname;
const cleanUps = [];
const scope = { after: (work) => cleanUps.unshift(work) };

try {
  const [node, browser] = [await serve(scope), await launch()];
  scope.after(() => browser.close());
  execFileSync(beside("sample-logs"), ["--addr", node.url]);
  await node.fetch("/admin/v1/flush", { method: "POST" });
  const url = address(node.url, "search", {
    q: '{namespace="shop"} |~ "timeout|declined|captured"',
    to: "now-17m",
    show: "app",
  });
  const page = await open(scope, browser, url, { colorScheme: "dark", viewport: { width: 1440, height: 820 } });
  await page.locator(".legend button").first().waitFor();
  await page.locator(".facet").first().waitFor();
  await page.getByRole("option").filter({ hasText: "charge failed" }).first().click();
  await page.mouse.move(0, 0);
  await page.screenshot({ path: beside("../docs/ui.png") });
} finally {
  for (const work of cleanUps) await work();
}
