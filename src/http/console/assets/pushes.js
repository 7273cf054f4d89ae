// The list of pushes.

import { get } from "./api.js";
import { h, refresh } from "./dom.js";
import * as format from "./format.js";
import { empty, heading, Pager, pushLink, reached, standing, table, target } from "./parts.js";

const STATES = ["pending", "delivered", "timeout", "expired", "undeliverable", "aborted", "cancelled"];

/** @returns {import("./parts.js").Page} */
export function pushesPage() {
  /** @type {import("./api.js").Push[]} */
  let pushes = [];
  let [state, pager] = ["", new Pager()];
  const onchange = (/** @type {Event} */ event) => {
    [state, pager] = [event.target instanceof HTMLSelectElement ? event.target.value : "", new Pager()];
    refresh();
  };
  return {
    title: "Pushes",
    async load() {
      /** @type {{pushes: typeof pushes, next: string | null}} */
      const list = await get(
        `pushes?limit=25${state && `&state=${state}`}${pager.cursor && `&before=${pager.cursor}`}`,
      );
      [pushes, pager.next] = [list.pushes, list.next];
    },
    draw: () => [
      heading(
        "Pushes",
        "The newest first.",
        h(
          "select",
          { onchange, "aria-label": "State" },
          h("option", { value: "" }, "Any state"),
          STATES.map((name) => h("option", {}, name)),
        ),
      ),
      h(
        "section.card",
        {},
        pushes.length === 0
          ? empty(
              state ? `No push is ${state}` : "There are no pushes here",
              "Drop a file on one of the ",
              h("a", { href: "#/" }, "channels"),
              ", or choose another state.",
            )
          : table(
              ["File", "To", "Size", "Accepted", "Reached", "State"],
              pushes.map((push) => [
                push.push_id,
                pushLink(push),
                target(push),
                format.bytes(push.size),
                format.time(push.accepted_at),
                reached(push),
                standing(push),
              ]),
            ),
        pager.draw(),
      ),
    ],
  };
}
