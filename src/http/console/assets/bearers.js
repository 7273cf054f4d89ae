// The gateway's links to networks, and its channels' bearers.

import { get, Problem } from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { badge, empty, heading, table } from "./parts.js";

/** @typedef {{bearer: string, name: string, state: string, last_error: string | null, last_error_at: string | null}} Link */

/** @type {Record<string, string>} */
const KINDS = { cbs: "Cell broadcast centre", sms: "SMS centre", sip: "SIP core" };

/** @param {Link[] | null} links With none, the account may not see them. */
function linkTable(links) {
  if (!links)
    return empty(
      "This account cannot see the links",
      "Sign in as an operator who is not held to some channels.",
    );
  if (links.length === 0)
    return empty(
      "The gateway has no links",
      "Add ",
      h("code", {}, "[[cbs_centre]]"),
      ", ",
      h("code", {}, "[sms]"),
      " or ",
      h("code", {}, "[sip]"),
      " to pushcast.toml, and send it SIGHUP.",
    );
  return table(
    ["Link", "Kind", "State", "Last error", "When"],
    links.map((link) => [
      `${link.bearer} ${link.name}`,
      h("span.name", {}, link.name),
      KINDS[link.bearer] ?? link.bearer,
      badge(link.state, link.state === "unknown" ? "not tried yet" : link.state),
      link.last_error ?? "–",
      link.last_error_at ? format.time(link.last_error_at) : "–",
    ]),
  );
}

/** @returns {import("./parts.js").Page} */
export function bearersPage() {
  /** @type {{links: Link[] | null, channels: import("./api.js").Channel[]}} */
  let known = { links: [], channels: [] };
  return {
    title: "Bearers",
    async load() {
      const links = get("links").catch((error) =>
        error instanceof Problem && error.status === 403 ? { links: null } : Promise.reject(error),
      );
      known = Object.assign({}, ...(await Promise.all([links, get("channels")])));
    },
    draw: () => [
      heading("Bearers", "The ways out of this gateway."),
      h("section.card", {}, h("header", {}, h("h2", {}, "Links")), linkTable(known.links)),
      known.channels.length > 0 &&
        h(
          "section.card",
          {},
          h("header", {}, h("h2", {}, "By channel")),
          table(
            ["Channel", "Bearer", "State", "Limit", "Sent", "Trouble"],
            known.channels.flatMap((channel) =>
              channel.bearers.map(
                (bearer) =>
                  /** @type {[string, ...import("./dom.js").Child[]]} */ ([
                    `${channel.name} ${bearer.name}`,
                    h("span.name", {}, channel.title),
                    bearer.name.toUpperCase(),
                    badge(bearer.trouble ? "down" : "up"),
                    bearer.rate ? format.rate(bearer.rate) : "–",
                    bearer.sent_bytes === null ? "–" : format.bytes(bearer.sent_bytes),
                    bearer.trouble ?? "–",
                  ]),
              ),
            ),
          ),
        ),
    ],
  };
}
