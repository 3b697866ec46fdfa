// A list of rows, each with its own buttons, that is safe to use while its order changes.

import { html, write } from "./dom.js";

const REACTION_MS = 700; // within which a viewer cannot have noticed that a row has moved

const reachable = (item, index) => item.querySelectorAll("button").forEach((button) => (button.tabIndex = index));

export class List {
  #items = new Map();
  #aimedAt = null; // the item under the mouse when that last moved
  #movedAt = 0; // when another item last came under the mouse

  // `choose` opens an entity, `act` carries out a button's action, and `tell` shows a message.
  constructor(element, { choose, act, tell }) {
    Object.assign(this, { element, choose, act, tell });
    element.addEventListener("click", (event) => this.#click(event));
    element.addEventListener("keydown", (event) => this.#move(event));
    element.addEventListener("pointermove", ({ target, pointerType }) => (this.#aimedAt = pointerType === "mouse" ? target.closest("li") : null));
    element.addEventListener("pointerover", () => (this.#movedAt = performance.now()));
    for (const type of ["pointerleave", "wheel"]) element.addEventListener(type, () => (this.#aimedAt = null), { passive: true });
  }

  // Each row is {key, entity, current, content, actions}, and an action is {label, isChosen} and what `act` takes.
  // The list is one stop for the Tab key.
  show(rows) {
    const focused = this.element.contains(document.activeElement) ? document.activeElement : null;
    const focusedPlace = [...this.element.children].findIndex((item) => item.contains(focused));
    const before = this.#items;
    this.#items = new Map(rows.map((row) => [row.key, filled(before.get(row.key), row)]));
    for (const [key, item] of before) if (!this.#items.has(key)) item.remove();
    const items = [...this.#items.values()];
    items.forEach((item, place) => {
      const there = this.element.children[place] ?? null;
      if (there !== item) this.element.insertBefore(item, there);
    });
    // If the focused row has gone, the focus stays in its place, but on nothing that acts.
    const heir = items[Math.min(Math.max(focusedPlace, 0), items.length - 1)];
    const stop = focused?.isConnected ? focused : (heir?.firstChild ?? this.element);
    if (heir) reachable(stop.closest("li"), 0);
    if (focused && document.activeElement !== stop) stop.focus({ preventScroll: true });
  }

  async #click({ target, detail }) {
    if (!target.action) return target.entity && this.choose(target.entity);
    if (detail > 1 || target.ariaBusy === "true") return; // a double click acts once
    const hasSlid = detail && this.#aimedAt && !this.#aimedAt.contains(target);
    if (hasSlid && performance.now() - this.#movedAt < REACTION_MS) {
      return this.tell("The list moved just as you clicked, so nothing was done. Please look again.");
    }
    target.ariaBusy = "true";
    await this.act(target.action);
    target.ariaBusy = "false";
  }

  #move(event) {
    if (event.repeat && event.key === "Enter") return event.preventDefault(); // a held key acts once
    const item = event.target.closest("li");
    const next = {
      ArrowDown: item?.nextSibling,
      ArrowUp: item?.previousSibling,
      Home: this.element.firstChild,
      End: this.element.lastChild,
    }[event.key];
    if (!next || !item) return;
    event.preventDefault();
    reachable(item, -1);
    reachable(next, 0);
    next.firstChild.focus();
  }
}

// An item's buttons are kept and relabelled, so that one of them can keep the focus.
function filled(item, { entity, current, content, actions = [] }) {
  item ??= html("li", {}, html("button.row", { type: "button" }), html("div.actions"));
  const [row, buttons] = item.children;
  Object.assign(row, { entity }).replaceChildren(...content.filter(Boolean));
  row.setAttribute("aria-current", Boolean(current));
  while (buttons.children.length > actions.length) buttons.lastChild.remove();
  actions.forEach((action, place) => {
    const button = buttons.children[place] ?? buttons.appendChild(html("button.control", { type: "button" }));
    write(Object.assign(button, { action }), action.label);
    button.ariaPressed = action.isChosen ?? null;
  });
  reachable(item, -1);
  return item;
}
