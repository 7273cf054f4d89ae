// Building the page, and bringing it up to date in place. Text only ever becomes a text node.

/** @typedef {Node | string | number | null | undefined | false} Leaf */
/** @typedef {Leaf | Leaf[]} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: Event) => unknown)>} Attributes */

const SVG = new Set(["svg", "path", "line", "circle"]);
const EVENTS = ["onclick", "onchange", "onsubmit", "ondragover", "ondragleave", "ondrop", "onclose"];

/**
 * An element from a tag such as `div.card.wide`.
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {HTMLElement | SVGElement}
 */
export function h(tag, attributes = {}, ...children) {
  const [name = "div", ...classes] = tag.split(".");
  const element = SVG.has(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, key, value);
    else if (key === "style") element.style.cssText = String(value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : String(value));
  }
  element.append(...nodes(children));
  return element;
}

/** @param {Child[]} children */
function nodes(children) {
  return children
    .flat()
    .flatMap((child) =>
      child == null || child === false
        ? []
        : [child instanceof Node ? child : document.createTextNode(String(child))],
    );
}

/**
 * Gives `parent` these children. What is there already is kept, with its focus, its selection and
 * what has been typed into it, unless its tag or its `data-key` differs.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function patch(parent, ...children) {
  const wanted = nodes(children);
  const key = (/** @type {Node} */ node) =>
    `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;
  const spare = [...parent.childNodes];
  const kept = wanted.map((next) => {
    const index = spare.findIndex((old) => key(old) === key(next));
    const [old] = index < 0 ? [] : spare.splice(index, 1);
    if (old) update(old, next);
    return old ?? next;
  });
  for (const node of spare) node.remove();
  kept.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

/** @param {Node} old @param {Node} next */
function update(old, next) {
  if (!((old instanceof HTMLElement || old instanceof SVGElement) && next instanceof Element)) {
    if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...next.getAttributeNames()])) {
    const value = next.getAttribute(name);
    if (value === old.getAttribute(name)) continue;
    if (name === "style") old.style.cssText = value ?? "";
    else if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  for (const name of EVENTS) Reflect.set(old, name, Reflect.get(next, name));
  patch(old, [...next.childNodes]);
}

/** Has the page drawn again from what is known. */
export const redraw = () => window.dispatchEvent(new Event("redraw"));

/** Has the gateway asked again at once. */
export const refresh = () => window.dispatchEvent(new Event("refresh"));
