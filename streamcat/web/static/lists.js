// The ranking and the alert feed: lists of buttons that keep the focus while their order changes.

import { counted, duration, html, moment, svg, whole } from "./dom.js";

const KINDS = {
  unlikely: "Unlikely event",
  sustained: "Sustained surprise",
  regime_change: "Regime change",
  watch: "Watched label",
  drift: "Population drift",
};

export class List {
  #items = new Map();

  constructor(element, choose) {
    this.element = element;
    element.addEventListener("click", ({ target }) => target.entity && choose(target.entity));
    element.addEventListener("keydown", (event) => this.#move(event));
  }

  // Each row is {key, entity, current, content}. The list is one stop for the Tab key.
  show(rows) {
    const focused = this.element.contains(document.activeElement) ? document.activeElement : null;
    const before = this.#items;
    this.#items = new Map();
    for (const { key, entity, current, content } of rows) {
      const item = before.get(key) ?? html("li", {}, html("button.row", { type: "button" }));
      Object.assign(item.firstChild, { entity, tabIndex: -1 }).replaceChildren(...content.filter(Boolean));
      item.firstChild.setAttribute("aria-current", Boolean(current));
      this.#items.set(key, item);
    }
    for (const [key, item] of before) if (!this.#items.has(key)) item.remove();
    [...this.#items.values()].forEach((item, place) => {
      const there = this.element.children[place] ?? null;
      if (there !== item) this.element.insertBefore(item, there);
    });
    const stop = focused?.isConnected ? focused : this.element.querySelector("button");
    if (stop) stop.tabIndex = 0;
    if (focused && document.activeElement !== stop) stop?.focus({ preventScroll: true });
  }

  #move(event) {
    const item = event.target.closest("li");
    const next = {
      ArrowDown: item?.nextSibling,
      ArrowUp: item?.previousSibling,
      Home: this.element.firstChild,
      End: this.element.lastChild,
    }[event.key];
    if (!next) return;
    event.preventDefault();
    event.target.tabIndex = -1;
    next.firstChild.tabIndex = 0;
    next.firstChild.focus();
  }
}

export function entityRow({ entity, n, concern, age, reason }, chosen, warmUp) {
  const stored = concern === undefined;
  const high = concern >= 1 ? ".high" : "";
  const seen = age >= 5 ? ` · ${duration(age)} ago` : "";
  const why = reason ?? (high && n <= warmUp && "Still in its warm-up, so no alert was raised.");
  const content = [
    html("b", {}, entity),
    html(`span.level${high}`, {}, stored ? "stored" : `${high && "▲ "}${concern.toFixed(2)}`),
    html("span.note", {}, counted(n, "event") + seen),
    stored ? html("span") : meter(concern, high),
    why && html("span.why", {}, why),
  ];
  return { key: entity, entity, current: entity === chosen, content };
}

export function alertRow({ id, entity, n, time, kind, reason }) {
  const everyone = kind === "drift";
  const content = [
    html("b", {}, everyone ? "All entities" : entity),
    html("span.kind", {}, KINDS[kind] ?? kind),
    html("span.note", {}, moment(time)),
    html("span.note", {}, everyone ? "" : `event ${whole(n)}`),
    html("span.why", {}, reason),
  ];
  return { key: id, entity: everyone ? null : entity, content };
}

function meter(concern, high) {
  const bar = { y: 2, height: 6, rx: 3 };
  return svg(
    `svg.meter${high}`,
    { width: 90, height: 10, "aria-hidden": true },
    svg("rect.track", { ...bar, width: 90 }),
    svg("rect.fill", { ...bar, width: Math.min(60 * concern, 90) }),
    svg("path", { d: "M60 0v10" }),
  );
}
