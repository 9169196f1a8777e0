// An administrator's commands, each behind a confirmation that says what it will do.

import { fill, h } from "../../dom.js";
import { button, openDialog, toast } from "../../widgets/controls.js";
import { banner, messageOf, spinner } from "../../widgets/states.js";
import { administer } from "./nodes.js";

/** @import { Member } from "./nodes.js" */

const COMMANDS = {
  flush: {
    label: "Flush",
    effect: "All that was acknowledged is handed to the stores now. Pushes and queries go on meanwhile.",
    done: "The stores hold all that was acknowledged.",
  },
  "read-only": {
    label: "Make read-only",
    effect:
      "It takes no new data, also after a restart, and serves what it has. If too few others take data, pushes fail.",
    done: "It is read-only.",
  },
  drain: {
    label: "Drain",
    effect:
      "It takes no new data, and gives all that it has to the others. That needs enough others to hold every copy.",
    done: "It is draining.",
  },
  activate: {
    label: "Activate",
    effect: "It takes new data again, and any drain stops.",
    done: "It is active.",
  },
};

/**
 * @param {keyof typeof COMMANDS} command
 * @param {string} [node] Without one, a flush is of every ingester.
 */
export function commandButton(command, node) {
  const { label, effect, done } = COMMANDS[command];
  const risky = command === "drain" || command === "read-only";

  function confirm() {
    const problem = h("div");
    const proceed = button(label, { class: risky ? "danger" : "primary", onclick: carryOut });
    const cancel = button("Cancel", { autofocus: true, onclick: () => dialog.close() });
    const body = h(
      "div",
      { class: "form" },
      h("p", {}, effect),
      problem,
      h("div", { class: "bar end" }, cancel, proceed),
    );
    const dialog = openDialog(
      command === "read-only" ? `Make ${node} read-only?` : `${label} ${node ?? "every ingester"}?`,
      body,
    );

    async function carryOut() {
      proceed.disabled = true;
      fill(proceed, spinner(), label);
      fill(cancel, "Close");
      try {
        await administer(command, node);
        dialog.close();
        toast(done);
      } catch (error) {
        if (!dialog.open) toast(messageOf(error));
        fill(problem, banner("bad", messageOf(error)));
        fill(proceed, label);
        proceed.disabled = false;
      }
    }
  }

  return button(node ? label : "Flush all", { onclick: confirm });
}

/**
 * The commands that would change something on a node.
 * @param {Member} member
 */
export function commandsFor({ name, role, report }) {
  if (!report) return [];
  return [
    role === "ingester" && commandButton("flush", name),
    report.state !== "Active" && commandButton("activate", name),
    report.state === "Active" && commandButton("read-only", name),
    report.state !== "Draining" && commandButton("drain", name),
  ];
}
