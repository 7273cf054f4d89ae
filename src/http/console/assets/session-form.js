// The dialog that makes or changes a session.

import { send, upload } from "./api.js";
import { h, refresh } from "./dom.js";
import * as format from "./format.js";
import { toast, words } from "./parts.js";

/** @typedef {import("./api.js").Session} Session */

/** @param {string} label @param {Element} control @param {string} [kind] */
const field = (label, control, kind = "") => h(`label.field.${kind}`, {}, h("span", {}, label), control);

/** @param {string} name @param {string[][]} options Each a value and its words. @param {string} chosen */
const choice = (name, options, chosen) =>
  h(
    "select",
    { name },
    options.map(([value, text = value]) => h("option", { value, selected: value === chosen }, text)),
  );

/**
 * A new session is a draft until it has all its files, so that it is made whole or not at all.
 * @param {FormData} form @param {Session | undefined} old @param {(words: string) => void} tell
 */
async function save(form, old, tell) {
  const text = (/** @type {string} */ name) => String(form.get(name) ?? "").trim();
  const files = form.getAll("files").flatMap((file) => (file instanceof File && file.name ? [file] : []));
  // A time that is left as it was shown keeps its seconds, and a session that repeats its time zone.
  const moved = /** @type {const} */ (["start", "stop"]).filter(
    (name) => !old || text(name) !== format.forField(old[name]),
  );
  const times = Object.fromEntries(moved.map((name) => [name, new Date(text(name)).toISOString()]));
  const zone = old?.recur ? old.time_zone : format.zone;
  const terms = {
    ...times,
    time_zone: zone,
    recur: text("recur") || null,
    carousel: text("carousel") || null,
    priority: text("priority"),
  };
  /** @type {Session} */
  const session = old
    ? await send("PATCH", `sessions/${old.session_id}`, terms)
    : await send("POST", "sessions", {
        ...terms,
        channel: text("channel"),
        draft: true,
        sizes: files.map((file) => file.size),
      });
  const path = `sessions/${session.session_id}`;
  try {
    for (const file of files)
      await upload(`${path}/files/${encodeURIComponent(file.name)}`, file, (fraction) =>
        tell(`Uploading ${file.name}: ${Math.floor(fraction * 100)}%`),
      );
    if (session.state === "draft") await send("PATCH", path, { draft: false });
  } catch (error) {
    if (!old) await send("DELETE", path).catch(() => {});
    throw error;
  }
}

/** @param {import("./api.js").Channel[]} channels @param {Session} [old] */
export function editSession(channels, old) {
  const [dialog, note] = [document.createElement("dialog"), h("p.note", { role: "alert" })];
  const submit = h("button.primary", {}, old ? "Save" : "Schedule");
  const onsubmit = async (/** @type {Event} */ event) => {
    event.preventDefault();
    submit.setAttribute("disabled", "");
    const tell = (/** @type {string} */ text, isBad = false) => {
      note.textContent = text;
      note.classList.toggle("error", isBad);
    };
    try {
      await save(new FormData(/** @type {HTMLFormElement} */ (event.target)), old, tell);
      toast(old ? "The session is changed" : "The session is scheduled");
      dialog.close();
    } catch (error) {
      tell(words(error), true);
    }
    submit.removeAttribute("disabled");
    refresh();
  };
  const time = (/** @type {"start" | "stop"} */ name, /** @type {number} */ minutes) =>
    h("input", {
      name,
      type: "datetime-local",
      required: true,
      value: format.forField(old?.[name] ?? Date.now() + minutes * 60_000),
    });
  dialog.setAttribute("aria-labelledby", "session-title");
  dialog.onclose = () => dialog.remove();
  dialog.append(
    h(
      "form.grid",
      { onsubmit },
      h(
        "div.wide",
        {},
        h("h2", { id: "session-title" }, old ? `Change the session on ${old.channel}` : "New session"),
        h(
          "p.quiet",
          {},
          `Times are in ${format.zone}.`,
          old?.recur &&
            ` They are those of its first window, and it repeats by the clock of ${old.time_zone}.`,
        ),
      ),
      !old &&
        field(
          "Channel",
          choice(
            "channel",
            channels.map(({ name, title }) => [name, title]),
            "",
          ),
          "wide",
        ),
      field("Start", time("start", 10)),
      field("Stop", time("stop", 70)),
      field(
        "Repeats",
        choice(
          "recur",
          [
            ["", "Never"],
            ["daily", "Daily"],
            ["weekly", "Weekly"],
            ["monthly", "Monthly"],
          ],
          old?.recur ?? "",
        ),
      ),
      field(
        "Priority",
        choice(
          "priority",
          [
            ["low", "Low"],
            ["medium", "Medium"],
            ["high", "High"],
          ],
          old?.priority ?? "medium",
        ),
      ),
      field(
        "Send again every",
        h("input", {
          name: "carousel",
          placeholder: "Once; or like 30s",
          value: old?.carousel ? `${old.carousel}s` : "",
        }),
      ),
      field(
        old ? "Files to add or replace" : "Files",
        h("input", { name: "files", type: "file", multiple: true, required: !old }),
      ),
      h("div.wide", {}, note),
      h(
        "div.wide.tools",
        {},
        h("button", { type: "button", onclick: () => dialog.close() }, "Close"),
        submit,
      ),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
}
