// The dialog in which the reader gives a token and picks a tenant.

import { token } from "../api.js";
import { h } from "../dom.js";
import { param, setParams } from "../router.js";
import { button, openDialog } from "./controls.js";

export function openAccess() {
  const common = { class: "field mono", autocomplete: "off", spellcheck: "false" };
  const secret = h("input", { ...common, type: "password", value: token.get(), pattern: "[ -~]*", autofocus: true });
  const tenant = h("input", { ...common, value: param("tenant"), placeholder: "default" });
  const form = h(
    "form",
    {
      class: "form",
      method: "dialog",
      onsubmit: () => {
        token.set(secret.value.trim());
        setParams({ tenant: tenant.value.trim() });
      },
    },
    h("label", {}, "Token", secret),
    h("p", { class: "hint" }, "It is kept until this tab closes. A port-forward needs none."),
    h("label", {}, "Tenant", tenant),
    h("p", { class: "hint" }, "Whose logs to show."),
    h("div", { class: "bar end" }, button("Apply", { type: "submit", class: "primary" })),
  );
  openDialog("Token and tenant", form);
}
