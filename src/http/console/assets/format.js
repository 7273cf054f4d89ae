// Figures and times as people read them, in the browser's language and time zone.

export const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;

/** @param {number} value @param {number} step @param {string[]} units */
function scaled(value, step, units) {
  const power = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log(value || 1) / Math.log(step))));
  return `${(value / step ** power).toLocaleString([], { maximumSignificantDigits: power ? 3 : 4 })} ${units[power]}`;
}

export const bytes = (/** @type {number} */ count) =>
  scaled(count, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
export const rate = (/** @type {number} */ bits) =>
  scaled(Math.round(bits), 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
export const count = (/** @type {number} */ value) => value.toLocaleString();

/** @param {number} value @param {string} one @param {string} [many] */
export const counted = (value, one, many = `${one}s`) => `${count(value)} ${value === 1 ? one : many}`;

/** With its date, unless that is today's. @param {string | number} when @param {boolean} [exact] */
export function time(when, exact = true) {
  const date = new Date(when);
  const clock = date.toLocaleTimeString([], { timeStyle: exact ? "medium" : "short" });
  return date.toDateString() === new Date().toDateString()
    ? clock
    : `${date.toLocaleDateString([], { dateStyle: "medium" })}, ${clock}`;
}

/** The value of a `datetime-local` field. @param {string | number} when */
export function forField(when) {
  const date = new Date(when);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}

/** As one word of a shell's. @param {string} text */
export const quoted = (text) => (/^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
