// Every channel at a glance.

import { get } from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { badge, copyable, empty, heading, pushLink, reached, standing } from "./parts.js";
import { plot } from "./plot.js";
import { dropTarget, dropZone } from "./uploads.js";

/** @typedef {import("./api.js").Channel} Channel */
/** @typedef {import("./api.js").Push} Push */

const SPAN = 60_000;
const SHOWN = 12;
/** By channel: times, and the bytes sent by then. @type {Map<string, [number, number][]>} */
const samples = new Map();

/** @param {Channel} channel @param {"rate" | "sent_bytes"} field */
const total = (channel, field) => channel.bearers.reduce((sum, bearer) => sum + (bearer[field] ?? 0), 0);

/** @param {Channel} channel */
function rates(channel) {
  const seen = samples.get(channel.name) ?? [];
  const now = seen.at(-1)?.[0] ?? 0;
  const all = seen.slice(1).map(([at, sent], index) => {
    const [then = 0, before = 0] = seen[index] ?? [];
    return { at, bits: Math.max(0, ((sent - before) * 8000) / (at - then)) };
  });
  const isLimited = channel.bearers.every((bearer) => bearer.sent_bytes === null || bearer.rate !== null);
  const limit = isLimited ? total(channel, "rate") : Math.max(1000, ...all.map(({ bits }) => bits));
  const current = format.rate(all.at(-1)?.bits ?? 0);
  const top = `${isLimited ? "limit" : "no limit; peak"} ${format.rate(limit)}`;
  return {
    current,
    drawing: plot({
      summary: `${current}, ${top}`,
      top,
      ends: ["60 s ago", "now"],
      points: all.map(({ at, bits }) => [1 - (now - at) / SPAN, bits / limit]),
    }),
  };
}

/** @param {Channel} channel @param {Push[]} pushes */
function card(channel, pushes) {
  const meter = channel.bearers.some((bearer) => bearer.sent_bytes !== null) && rates(channel);
  const figure = (/** @type {string} */ label, /** @type {string} */ value) =>
    h("div", {}, h("dt", {}, label), h("dd", {}, value));
  const command = `pushcast-receiver ${format.quoted(channel.uri)} --out inbox${channel.needs_account ? " --account NAME" : ""}`;
  const recent = (/** @type {Push} */ push) =>
    h("li", { "data-key": push.push_id }, pushLink(push), h("span.quiet", {}, reached(push)), standing(push));
  return h(
    "section.card.channel",
    {
      "data-key": channel.name,
      "aria-label": channel.title,
      ...(!channel.sessions_only && dropTarget(channel.name)),
    },
    h(
      "header",
      {},
      h("div", {}, h("h2", {}, channel.title), h("span.quiet", {}, channel.name)),
      h(
        "div.tools",
        {},
        channel.bearers.map((bearer) => badge(bearer.trouble ? "down" : "", bearer.name.toUpperCase())),
      ),
    ),
    channel.bearers.flatMap(({ name, trouble }) =>
      trouble ? [h("p.error", { "data-key": name }, `${name}: ${trouble}`)] : [],
    ),
    h(
      "dl.figures",
      {},
      meter && figure("Rate", meter.current),
      figure("Members", format.count(channel.members)),
      figure("Pending", format.count(channel.pending)),
    ),
    meter ? meter.drawing : null,
    h(
      "ul.recent",
      {},
      pushes.length > 0
        ? pushes.map(recent)
        : h("li.quiet", {}, "Nothing has been pushed yet. Drop a file below."),
    ),
    channel.sessions_only
      ? h("p.quiet", {}, "On the air only in ", h("a", { href: "#/schedule" }, "sessions"), ".")
      : dropZone(channel.name),
    h("footer", {}, copyable("URI", channel.uri), copyable("Receive", command)),
  );
}

/** @returns {import("./parts.js").Page} */
export function channelsPage() {
  /** @type {Channel[]} */
  let channels = [];
  /** @type {Map<string, Push[]>} */
  let latest = new Map();
  let wanted = "";
  const matching = () =>
    channels.filter(({ name, title }) => `${name} ${title}`.toLowerCase().includes(wanted));
  return {
    title: "Channels",
    async load() {
      /** @type {{channels: Channel[], at: string}} */
      const list = await get("channels");
      const at = Date.parse(list.at);
      channels = list.channels;
      for (const channel of channels) {
        const kept = (samples.get(channel.name) ?? []).filter(
          ([then]) => then >= at - SPAN && then < at - 500,
        );
        samples.set(channel.name, [...kept, [at, total(channel, "sent_bytes")]]);
      }
      const field = document.getElementById("find");
      wanted = field instanceof HTMLInputElement ? field.value.toLowerCase() : "";
      const recent = async (/** @type {Channel} */ { name }) =>
        /** @type {const} */ ([
          name,
          /** @type {{pushes: Push[]}} */ (await get(`pushes?channel=${name}&limit=3`)).pushes,
        ]);
      latest = new Map(await Promise.all(matching().slice(0, SHOWN).map(recent)));
    },
    draw: () => [
      heading(
        "Channels",
        "What is on the air, and who is listening.",
        channels.length > SHOWN &&
          h("input", {
            id: "find",
            type: "search",
            placeholder: "Find a channel",
            "aria-label": "Find a channel",
          }),
      ),
      channels.length === 0
        ? empty(
            "There is no channel for you yet",
            "Run ",
            h("code", {}, "pushcast init"),
            " or put a file in ",
            h("code", {}, "channels/"),
            ", and send the gateway SIGHUP. An account sees only its own channels.",
          )
        : h(
            "div.cards",
            {},
            matching()
              .slice(0, SHOWN)
              .map((channel) => card(channel, latest.get(channel.name) ?? [])),
          ),
      matching().length > SHOWN &&
        h(
          "p.quiet",
          {},
          `These are ${SHOWN} of ${format.count(matching().length)}. Find the others by name.`,
        ),
    ],
  };
}
