/** Builds elements, and brings a live page up to date without disturbing focus, selection or scrolling. No markup is parsed. */
import { printable } from "../../platform/words.js";

export type Child = Node | string | false | undefined | readonly Child[];
type Handler = (control: HTMLInputElement) => void;

const EVENTS = ["click", "input", "change"] as const;
type Handlers = Partial<Record<(typeof EVENTS)[number], Handler>>;

/** `key` tells an element from its siblings. The children of one with `data-foreign` are left to whoever put them there. */
interface Attributes {
  readonly key?: string | number;
  readonly on?: Handlers;
  readonly [name: string]: string | number | boolean | Handlers | undefined;
}

const handlers = new WeakMap<EventTarget, Handlers | undefined>();
const keys = new WeakMap<Node, Attributes["key"]>();

function nodesOf(child: Child): Node[] {
  if (typeof child === "string") return [document.createTextNode(printable(child))];
  if (child instanceof Node) return [child];
  return child ? child.flatMap(nodesOf) : [];
}

/** `selector` is a tag, perhaps with classes: `span.chip.good`. */
export function h(selector: string, { key, on, ...attributes }: Attributes = {}, ...children: Child[]): HTMLElement {
  const [tag = "div", ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length > 0) element.className = classes.join(" ");
  for (const [name, value] of Object.entries(attributes))
    if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  element.append(...nodesOf(children));
  keys.set(element, key);
  handlers.set(element, on);
  return element;
}

export function listen(root: HTMLElement): void {
  for (const type of EVENTS) {
    root.addEventListener(type, (event) => {
      const control = event.composedPath().find((target) => handlers.get(target)?.[type]);
      if (control) handlers.get(control)?.[type]?.(control as HTMLInputElement);
    });
  }
}

/** Makes the children of `parent` equal to `wanted`. */
export function update(parent: Element, wanted: Child): void {
  const focused = document.activeElement;
  reconcile(parent, nodesOf(wanted));
  // An element that has moved among its siblings has lost the focus.
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

function reconcile(parent: Element, wanted: readonly Node[]): void {
  const spare = new Set<Node>(parent.childNodes);
  const nodes = wanted.map((fresh) => {
    for (const old of spare) {
      if (old.nodeName !== fresh.nodeName || keys.get(old) !== keys.get(fresh)) continue;
      spare.delete(old);
      adapt(old, fresh);
      return old;
    }
    return fresh;
  });
  for (const old of spare) parent.removeChild(old);
  for (const [index, node] of nodes.entries())
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
}

function adapt(old: Node, fresh: Node): void {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  handlers.set(old, handlers.get(fresh));
  const hasNewValue = old.getAttribute("value") !== fresh.getAttribute("value");
  for (const name of old.getAttributeNames())
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  if (old instanceof HTMLInputElement && fresh instanceof HTMLInputElement) {
    old.checked = fresh.checked;
    // What is being typed stays.
    if (old !== document.activeElement || (hasNewValue && old.type !== "range")) old.value = fresh.value;
  } else if (old instanceof HTMLSelectElement && fresh instanceof HTMLSelectElement) {
    if (old.value !== fresh.value) old.value = fresh.value;
  } else if (!fresh.hasAttribute("data-foreign")) reconcile(old, [...fresh.childNodes]);
}
