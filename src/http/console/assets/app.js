// The frame of the console: signing in, choosing the page, and keeping it current.

import { get, Problem, signIn } from "./api.js";
import { bearersPage } from "./bearers.js";
import { channelsPage } from "./channels.js";
import { h, patch } from "./dom.js";
import { empty, words } from "./parts.js";
import { pushPage } from "./push.js";
import { pushesPage } from "./pushes.js";
import { schedulePage } from "./schedule.js";

const INTERVAL = 1000;
/** @type {[string, string, () => import("./parts.js").Page][]} */
const PAGES = [
  ["", "Channels", channelsPage],
  ["pushes", "Pushes", pushesPage],
  ["schedule", "Schedule", schedulePage],
  ["bearers", "Bearers", bearersPage],
];

/** Unknown at first, and null while nobody is signed in. @type {import("./api.js").Caller | null | undefined} */
let caller;
let page = open();
let [isLoaded, trouble, round, timer] = [false, /** @type {unknown} */ (null), 0, 0];

function open() {
  const [, name = "", id = ""] = location.hash.split("/");
  return name === "pushes" && /^\w+$/.test(id)
    ? pushPage(id)
    : (PAGES.find(([path]) => path === name)?.[2] ?? channelsPage)();
}

function brand() {
  return h("a.brand", { href: "#/" }, h("img", { src: "console/icon.svg", alt: "" }), "pushcast");
}

function signInForm() {
  const onsubmit = async (/** @type {Event} */ event) => {
    event.preventDefault();
    const form = new FormData(/** @type {HTMLFormElement} */ (event.target));
    signIn([String(form.get("account")), String(form.get("secret"))]);
    try {
      caller = await get("me");
      await reopen();
    } catch (error) {
      signIn(null);
      trouble = error;
      draw();
    }
  };
  return h(
    "main.door",
    { "data-key": "door" },
    h(
      "form.card",
      { onsubmit },
      brand(),
      h("h1", {}, "Sign in"),
      h("p.quiet", {}, "Use an operator's or an initiator's account from pushcast.toml."),
      h(
        "label.field",
        {},
        h("span", {}, "Account"),
        h("input", { name: "account", required: true, autofocus: true, autocomplete: "username" }),
      ),
      h(
        "label.field",
        {},
        h("span", {}, "Secret"),
        h("input", { name: "secret", type: "password", required: true, autocomplete: "current-password" }),
      ),
      h("p.error", { role: "alert" }, trouble ? words(trouble) : ""),
      h("button.primary", {}, "Sign in"),
    ),
  );
}

function frame() {
  const section = location.hash.split("/")[1] ?? "";
  const signOut = () => {
    signIn(null);
    location.reload();
  };
  const isGone = trouble instanceof Problem && trouble.status === 404;
  return h(
    "div.frame",
    { "data-key": "frame" },
    h(
      "aside",
      {},
      brand(),
      h(
        "nav",
        {},
        PAGES.map(([path, label]) =>
          h("a", { href: `#/${path}`, "aria-current": path === section && "page" }, label),
        ),
      ),
      h(
        "div.who",
        {},
        h(`span.pulse.${trouble && !isGone ? "bad" : ""}`, {}, trouble && !isGone ? "Not live" : "Live"),
        caller && h("span.name", {}, caller.account ? `${caller.account} · ${caller.role}` : "Local mode"),
        caller?.account && h("button.small", { type: "button", onclick: signOut }, "Sign out"),
      ),
    ),
    h(
      "main",
      { "data-key": location.hash },
      Boolean(trouble) &&
        !isGone &&
        h("p.banner", { role: "alert" }, `${words(trouble)} The console keeps trying.`),
      ...(isGone
        ? [
            empty(
              words(trouble),
              "It may be past its retention, or another account's. See ",
              h("a", { href: "#/pushes" }, "all pushes"),
              ".",
            ),
          ]
        : isLoaded
          ? page.draw()
          : []),
    ),
  );
}

function draw() {
  document.title = `${caller === null ? "Sign in" : page.title} · pushcast`;
  patch(document.getElementById("app") ?? document.body, caller === null ? signInForm() : frame());
}

/** Asks the gateway, draws, and comes again. A later call takes over from an earlier. */
async function poll() {
  const own = ++round;
  clearTimeout(timer);
  if (caller === null) return;
  const loading = async () => {
    caller ??= await get("me");
    await page.load();
  };
  const failure = await loading().then(
    () => null,
    (/** @type {unknown} */ error) => error,
  );
  if (own !== round) return;
  const isLockedOut = failure instanceof Problem && failure.status === 401;
  [trouble, isLoaded, caller] = [
    isLockedOut ? null : failure,
    isLoaded || !failure,
    isLockedOut ? null : caller,
  ];
  draw();
  timer = setTimeout(poll, document.hidden ? 15 * INTERVAL : INTERVAL);
}

async function reopen() {
  [page, isLoaded, trouble] = [open(), false, null];
  await poll();
  document.querySelector("h1")?.focus();
}

window.addEventListener("hashchange", reopen);
window.addEventListener("redraw", draw);
window.addEventListener("refresh", poll);
document.addEventListener("visibilitychange", poll);
poll();
