// The sessions of each channel, on a timeline and as a list.

import { get, send } from "./api.js";
import { h, redraw } from "./dom.js";
import * as format from "./format.js";
import { action, badge, empty, heading, table, toast } from "./parts.js";
import { editSession } from "./session-form.js";

/** @typedef {import("./api.js").Session} Session */
/** @typedef {import("./api.js").Channel} Channel */

const HOUR = 3_600_000;
/** The words for each range, its hours, and the hours between its marks. @type {[string, number, number][]} */
const RANGES = [
  ["6 hours", 6, 1],
  ["24 hours", 24, 4],
  ["7 days", 168, 24],
  ["30 days", 720, 120],
];
const LIVE = ["active", "scheduled", "draft"];

/** @param {Channel[]} channels @param {Session[]} sessions @param {number} hours @param {number} step */
function timeline(channels, sessions, hours, step) {
  const start = Date.now() - (hours * HOUR) / 24;
  const place = (/** @type {number} */ time) =>
    Math.min(100, Math.max(0, ((time - start) / (hours * HOUR)) * 100));
  /** @type {{ left: string, words: string }[]} */
  const marks = [];
  // By the clock on the wall, so that a change to summer time moves no mark.
  for (
    const mark = new Date(new Date(start).setHours(0, 0, 0, 0));
    place(+mark) < 96;
    mark.setHours(mark.getHours() + step)
  ) {
    const words =
      step < 24
        ? mark.toLocaleTimeString([], { hour: "numeric", minute: "2-digit" })
        : mark.toLocaleDateString([], { month: "short", day: "numeric" });
    if (+mark > start) marks.push({ left: `left: ${place(+mark)}%`, words });
  }
  const bars = (/** @type {Session} */ session) =>
    session.windows
      .filter((span) => place(Date.parse(span.start)) < 100)
      .map((span) => {
        const [from, to] = [place(Date.parse(span.start)), place(Date.parse(span.stop))];
        const title = `${format.counted(session.files, "file")}, ${format.time(span.start, false)} to ${format.time(span.stop, false)}`;
        const kind = session.state === "active" && Date.parse(span.start) <= Date.now() ? "open" : "";
        return h(
          `button.window.${kind}`,
          {
            type: "button",
            title,
            "aria-label": title,
            style: `left: ${from}%; width: ${to - from}%`,
            onclick: () => editSession(channels, session),
          },
          to - from > 7 && format.counted(session.files, "file"),
        );
      });
  const lane = (/** @type {Channel} */ channel) =>
    h(
      "div.lane",
      { "data-key": channel.name },
      h("span.name", {}, channel.title),
      h(
        "div.track",
        {},
        marks.map(({ left }) => h("i", { style: left })),
        h("i.now", { style: `left: ${place(Date.now())}%` }),
        sessions
          .filter((session) => session.channel === channel.name)
          .map((session) => h("div.session", { "data-key": session.session_id }, bars(session))),
      ),
    );
  const busy = channels.filter(
    (channel, index) => index < 12 || sessions.some((session) => session.channel === channel.name),
  );
  return h(
    "div.timeline",
    {},
    h(
      "div.lane",
      {},
      h("span"),
      h(
        "div.scale",
        {},
        marks.map(({ left, words }) => h("span", { style: left }, words)),
      ),
    ),
    busy.map(lane),
  );
}

/** @returns {import("./parts.js").Page} */
export function schedulePage() {
  /** @type {[Channel[], Session[], Session[]]} */
  let [channels, live, past] = [[], [], []];
  let range = RANGES[1];
  /** @param {Session} session @returns {[string, ...import("./dom.js").Child[]]} */
  const row = (session) => {
    const { start, stop } = session.windows[0] ?? session;
    const cancel = async () => {
      if (!confirm(`Cancel the session on ${session.channel}? Its files are not sent again.`)) return;
      await send("DELETE", `sessions/${session.session_id}`);
      toast("The session is cancelled");
      // Its buttons are about to go.
      const next = document.querySelector("main button");
      if (next instanceof HTMLElement) next.focus();
    };
    const tools = h(
      "div.tools",
      {},
      LIVE.includes(session.state) && [
        h("button.small", { type: "button", onclick: () => editSession(channels, session) }, "Change"),
        action("small.danger", "Cancel", cancel),
      ],
    );
    const repeats =
      [session.recur, session.carousel && `carousel ${session.carousel} s`].filter(Boolean).join(", ") ||
      "once";
    return [
      session.session_id,
      h("span.name", { title: session.session_id }, session.channel),
      `${format.time(start, false)} – ${format.time(stop, false)}`,
      repeats,
      `${format.counted(session.files, "file")}, ${format.bytes(session.size)}`,
      badge(session.state),
      tools,
    ];
  };
  const list = async (/** @type {string} */ query) =>
    /** @type {{sessions: Session[]}} */ (await get(`sessions?${query}`)).sessions;
  const chooser = (/** @type {typeof RANGES[0]} */ its) => {
    const onclick = () => {
      range = its;
      redraw();
    };
    return h("button.small", { type: "button", onclick, "aria-pressed": String(its === range) }, its[0]);
  };
  return {
    title: "Schedule",
    async load() {
      const [all, latest, ...each] = await Promise.all([
        /** @type {Promise<{channels: Channel[]}>} */ (get("channels")),
        list("limit=20"),
        ...LIVE.map((state) => list(`state=${state}&limit=1000`)),
      ]);
      channels = all.channels;
      live = [...new Map(each.flat().map((session) => [session.session_id, session])).values()].sort(
        (a, b) => Date.parse(a.windows[0]?.start ?? a.start) - Date.parse(b.windows[0]?.start ?? b.start),
      );
      past = latest.filter((session) => live.every((other) => other.session_id !== session.session_id));
    },
    draw: () => [
      heading(
        "Schedule",
        `Delivery sessions, in your time zone: ${format.zone}.`,
        channels.length > 0 &&
          h("button.primary", { type: "button", onclick: () => editSession(channels) }, "New session"),
      ),
      h(
        "section.card",
        {},
        h("header", {}, h("h2", {}, "Timeline"), h("div.tools", {}, RANGES.map(chooser))),
        timeline(channels, live, range?.[1] ?? 24, range?.[2] ?? 4),
      ),
      h(
        "section.card",
        {},
        live.length + past.length === 0
          ? empty(
              "Nothing is scheduled",
              "A session sends files within a window of time, once or as a carousel. Press New session to plan one.",
            )
          : table(["Channel", "Window", "Repeats", "Content", "State", ""], [...live, ...past].map(row)),
      ),
    ],
  };
}
