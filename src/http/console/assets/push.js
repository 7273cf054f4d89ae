// One push: how far it is, and who has it.

import { get, request, send } from "./api.js";
import { h, refresh } from "./dom.js";
import * as format from "./format.js";
import { action, badge, empty, heading, Pager, standing, table, target, toast } from "./parts.js";
import { plot } from "./plot.js";

/**
 * @typedef {import("./api.js").Push} Push
 * @typedef {"confirmed" | "repaired" | "unicast" | "missing"} Outcome
 * @typedef {Record<Outcome, number> & {curve: [string, number][], one_by_one_bytes: number, spent_bytes: number}} Audience
 * @typedef {{client_id: string, name: string | null, address: string | null, outcome: Outcome, state: string,
 *   reported_at: string | null, repair_bytes: number, bearer: string | null, reason: string | null}} Member
 */

/** @type {[Outcome, string][]} */
const OUTCOMES = [
  ["confirmed", "Confirmed"],
  ["repaired", "Repaired"],
  ["unicast", "By unicast"],
  ["missing", "Missing"],
];

/** @param {Push} push */
function onAir(push) {
  const fraction = push.sent_at ? 1 : (push.progress ?? 0);
  const times = /** @type {const} */ ([
    ["Accepted", push.accepted_at],
    ["Due", push.at],
    ["Sent", push.sent_at],
    ["Ended", push.ended_at],
  ]);
  return h(
    "section.card",
    { "data-key": "air" },
    h("header", {}, h("h2", {}, "On the air"), standing(push)),
    h(
      "div.row",
      {},
      h("progress", { value: fraction, "aria-label": "Sent" }),
      h("strong", {}, `${Math.floor(fraction * 100)}%`),
    ),
    push.reason && h("p.quiet", {}, push.reason),
    h(
      "dl.figures.minor",
      {},
      times.map(([label, time]) => time && h("div", {}, h("dt", {}, label), h("dd", {}, format.time(time)))),
    ),
  );
}

/** @param {Audience} audience */
function savings({ one_by_one_bytes: each, spent_bytes: spent }) {
  const bar = (/** @type {string} */ label, /** @type {number} */ bytes) =>
    h(
      "div.compare",
      {},
      h("span", {}, label),
      h("progress", { value: bytes / Math.max(each, spent, 1), "aria-label": label }),
      h("span", {}, format.bytes(bytes)),
    );
  const saved = each > spent ? `${format.bytes(each - spent)} saved` : "Nothing saved so far";
  return h(
    "section.card",
    { "data-key": "saved" },
    h("header", {}, h("h2", {}, "Against sending to each"), badge(each > spent ? "up" : "", saved)),
    bar("To each", each),
    bar("This push", spent),
  );
}

/** @param {Push} push @param {Audience} audience @param {number} members */
function confirmations(push, { curve }, members) {
  const start = Date.parse(push.at ?? push.accepted_at);
  const end = Math.max(
    start + 1000,
    push.ended_at ? Date.parse(push.ended_at) : Date.now(),
    ...curve.map(([at]) => Date.parse(at)),
  );
  /** @type {[number, number][]} */
  const points = [[0, 0]];
  for (const [at, count] of curve) {
    const x = Math.max(0, (Date.parse(at) - start) / (end - start));
    points.push([x, points.at(-1)?.[1] ?? 0], [x, count / members]);
  }
  points.push([1, points.at(-1)?.[1] ?? 0]);
  const summary = `${format.count(curve.at(-1)?.[1] ?? 0)} of ${format.count(members)} have confirmed`;
  return h(
    "section.card.tall",
    { "data-key": "curve" },
    h("header", {}, h("h2", {}, "Confirmations"), h("span.quiet", {}, summary)),
    plot({
      summary,
      points,
      top: `all ${format.count(members)}`,
      ends: [format.time(start), format.time(end)],
    }),
  );
}

/** @param {Member} member @returns {[string, ...import("./dom.js").Child[]]} */
function row(member) {
  const details = {
    confirmed: "",
    repaired: `${format.bytes(member.repair_bytes)} fetched`,
    unicast: `${member.state} by ${member.bearer}`,
    missing: member.state === "failed" ? "reported a failure" : "no word",
  };
  return [
    member.client_id,
    h("span.name", { title: member.client_id }, member.name ?? member.client_id),
    member.address ?? "–",
    badge(member.outcome),
    member.reported_at ? format.time(member.reported_at) : "–",
    member.reason ?? (details[member.outcome] || "–"),
  ];
}

/** @param {string} id @returns {import("./parts.js").Page} */
export function pushPage(id) {
  /** @type {{push: Push, audience: Audience, members: Member[]} | undefined} */
  let known;
  let [outcome, pager] = ["", new Pager()];
  const filter = () => (outcome ? `outcome=${outcome}` : "");
  const resend = async () => {
    /** @type {Push} */
    const again = await send("POST", `pushes/${id}/resend`);
    toast("It is being sent again");
    location.hash = `#/pushes/${again.push_id}`;
  };
  const save = async () => {
    const href = URL.createObjectURL(
      await (await request("GET", `pushes/${id}/recipients.csv?${filter()}`)).blob(),
    );
    h("a", { href, download: `${id}.csv` }).dispatchEvent(new MouseEvent("click"));
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
  const tile = (/** @type {[Outcome, string]} */ [name, label]) => {
    const onclick = () => {
      [outcome, pager] = [outcome === name ? "" : name, new Pager()];
      refresh();
    };
    return h(
      `button.tile.${name}`,
      { type: "button", onclick, "aria-pressed": String(outcome === name) },
      h("span", {}, label),
      h("strong", {}, format.count(known?.audience[name] ?? 0)),
    );
  };
  return {
    title: "Push",
    async load() {
      /** @type {[Push, Audience, {recipients: Member[], next: string | null}]} */
      const [push, audience, list] = await Promise.all([
        get(`pushes/${id}?recipients=0`),
        get(`pushes/${id}/audience`),
        get(`pushes/${id}/recipients?limit=50&after=${pager.cursor}&${filter()}`),
      ]);
      [known, pager.next] = [{ push, audience, members: list.recipients }, list.next];
    },
    draw() {
      if (!known) return [];
      const { push, audience, members } = known;
      const all = push.reports?.members ?? 0;
      const cancel = async () => confirm(`Cancel ${push.name}?`) && send("DELETE", `pushes/${id}`);
      return [
        heading(
          push.name,
          `${format.bytes(push.size)} to ${target(push)}${push.bearer ? ` by ${push.bearer}` : ""} · ${push.content_type} · ${id}`,
          push.state === "pending" && !push.sent_at && action("danger", "Cancel push", cancel),
          push.state !== "pending" &&
            audience.missing > 0 &&
            action("primary", `Send again to ${format.count(audience.missing)} missing`, resend),
        ),
        h("div.panels", {}, onAir(push), all > 0 && [confirmations(push, audience, all), savings(audience)]),
        all === 0
          ? push.channel &&
            h(
              "section.card",
              { "data-key": "none" },
              empty(
                "No member has a record here",
                "To see who has a file, set ",
                h("code", {}, "reports = true"),
                " in the channel and have receivers register. Members are counted once a push is on the air.",
              ),
            )
          : h(
              "section.card",
              { "data-key": "members" },
              h(
                "header",
                {},
                h("h2", {}, format.counted(all, "member")),
                action("small", "Export as CSV", save),
              ),
              h("div.tiles", {}, OUTCOMES.map(tile)),
              members.length > 0
                ? table(["Member", "Address", "Outcome", "Reported", "Detail"], members.map(row))
                : empty("No member is in this group", "Press it again to see them all."),
              pager.draw(),
            ),
      ];
    },
  };
}
