// Pushing the files that are dropped on a channel. Uploads go on while other pages are looked at.

import { upload } from "./api.js";
import { h, redraw, refresh } from "./dom.js";
import * as format from "./format.js";
import { toast, words } from "./parts.js";

/** @typedef {{id: number, channel: string, name: string, fraction: number, error?: string}} Upload */

/** @type {Set<Upload>} */
const uploads = new Set();
/** The channels whose files are for later. @type {Set<string>} */
const later = new Set();
let hovered = "";
let serial = 0;

window.addEventListener("beforeunload", (event) => {
  if ([...uploads].some((entry) => !entry.error)) event.preventDefault();
});
// A file that misses its target must not take the console's place.
for (const name of ["dragover", "drop"]) window.addEventListener(name, (event) => event.preventDefault());

/** @param {string} channel @param {File[]} files @param {Element | null} area */
async function push(channel, files, area) {
  const field = area?.querySelector("input[type=datetime-local]");
  const at = field instanceof HTMLInputElement ? field.value : null;
  if (at === "") return toast("Choose the time first, and then the files.", true);
  const query = at ? `?at=${new Date(at).toISOString()}` : "";
  const queue = files.map((file) => ({
    file,
    entry: /** @type {Upload} */ ({ id: serial++, channel, name: file.name, fraction: 0 }),
  }));
  for (const { entry } of queue) uploads.add(entry);
  for (const { file, entry } of queue) {
    try {
      await upload(`channels/${channel}/files/${encodeURIComponent(file.name)}${query}`, file, (fraction) => {
        entry.fraction = fraction;
        redraw();
      });
      uploads.delete(entry);
      toast(at ? `${file.name} goes out at ${format.time(at, false)}` : `${file.name} is on its way`);
    } catch (error) {
      entry.error = words(error);
    }
    refresh();
  }
}

/** What makes a whole card take files. @param {string} channel */
export function dropTarget(channel) {
  const hover = (/** @type {string} */ name) => {
    if (hovered === name) return;
    hovered = name;
    redraw();
  };
  const ondrop = (/** @type {Event} */ event) => {
    hover("");
    const dropped = event instanceof DragEvent ? event.dataTransfer : null;
    if ([...(dropped?.items ?? [])].some((item) => item.webkitGetAsEntry()?.isDirectory))
      return toast("Drop files, not folders. `pushcast push` takes a folder.", true);
    return push(
      channel,
      [...(dropped?.files ?? [])],
      event.currentTarget instanceof Element ? event.currentTarget : null,
    );
  };
  return {
    ondragover: () => hover(channel),
    ondragleave: () => hover(""),
    ondrop,
    "data-hovered": hovered === channel,
  };
}

/** @param {string} channel */
export function dropZone(channel) {
  const onchange = (/** @type {Event} */ { target }) => {
    if (!(target instanceof HTMLInputElement)) return;
    push(channel, [...(target.files ?? [])], target.closest("section"));
    target.value = "";
  };
  const choose = () => [later.delete(channel) || later.add(channel), redraw()];
  const row = (/** @type {Upload} */ entry) =>
    h(
      "li",
      { "data-key": entry.id },
      h("span.name", {}, entry.name),
      entry.error
        ? [
            h("span.error", { role: "alert" }, entry.error),
            h(
              "button.small",
              { type: "button", onclick: () => [uploads.delete(entry), redraw()] },
              "Dismiss",
            ),
          ]
        : h("progress", { value: entry.fraction, "aria-label": `Uploading ${entry.name}` }),
    );
  return h(
    "div.sender",
    {},
    h(
      "div.row",
      {},
      h(
        "label.drop",
        {},
        h("input.unseen", {
          type: "file",
          multiple: true,
          onchange,
          "aria-label": `Push files to ${channel}`,
        }),
        h("span", {}, "Drop files, or ", h("u", {}, "choose")),
      ),
      h(
        "select",
        { onchange: choose, "aria-label": "When to send" },
        h("option", {}, "Now"),
        h("option", { selected: later.has(channel) }, "At a time"),
      ),
    ),
    later.has(channel) && h("input", { type: "datetime-local", "aria-label": `The time, in ${format.zone}` }),
    h("ul.uploads", {}, [...uploads].filter((entry) => entry.channel === channel).map(row)),
  );
}
