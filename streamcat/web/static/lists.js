// The ranking and the alert feed: lists of buttons that keep the focus while their order changes.

import { counted, duration, html, moment, percent, svg, whole } from "./dom.js";

export const KINDS = {
  limit: "Limit",
  silence: "Silence",
  risk: "Risk",
  unlikely: "Unlikely event",
  sustained: "Unusual run",
  regime_change: "New level",
  watch: "Watched label",
  drift: "Population drift",
};

const reachable = (item, index) => [...item.children].forEach((button) => (button.tabIndex = index));

export class List {
  #items = new Map();

  constructor(element, choose, acknowledge) {
    this.element = element;
    element.addEventListener("click", ({ target }) => (target.alert ? acknowledge([target.alert]) : target.entity && choose(target.entity)));
    element.addEventListener("keydown", (event) => this.#move(event));
  }

  // Each row is {key, entity, current, content, open}. The list is one stop for the Tab key.
  // `open` is an alert's id, for a button that acknowledges it.
  show(rows) {
    const focused = this.element.contains(document.activeElement) ? document.activeElement : null;
    const before = this.#items;
    this.#items = new Map();
    for (const { key, entity, current, content, open } of rows) {
      const item = before.get(key) ?? html("li", {}, html("button.row", { type: "button" }));
      Object.assign(item.firstChild, { entity, tabIndex: -1 }).replaceChildren(...content.filter(Boolean));
      item.firstChild.setAttribute("aria-current", Boolean(current));
      if (!open) item.children[1]?.remove();
      else if (!item.children[1]) item.append(Object.assign(html("button.control", { type: "button" }, "Acknowledge"), { alert: open }));
      if (open) item.children[1].tabIndex = -1;
      this.#items.set(key, item);
    }
    for (const [key, item] of before) if (!this.#items.has(key)) item.remove();
    [...this.#items.values()].forEach((item, place) => {
      const there = this.element.children[place] ?? null;
      if (there !== item) this.element.insertBefore(item, there);
    });
    const stop = focused?.isConnected ? focused : this.element.querySelector("button");
    if (stop) reachable(stop.parentNode, 0);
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
    reachable(item, -1);
    reachable(next, 0);
    next.firstChild.focus();
  }
}

const badge = (severity) => html(`span.severity.${severity}`, {}, severity);

export function entityRow({ entity, n, concern, risk, age, time, reason, severity, values = [] }, chosen, hasRisk) {
  const seen = moment(time) || (age >= 5 && `${duration(age)} ago`);
  const high = concern >= 1 ? ".high" : "";
  let level = html("span.note", {}, concern === undefined && !severity ? "stored" : "");
  if (typeof risk === "number") level = html("span.risk", {}, `${percent(risk)} risk`);
  else if (concern !== undefined && !hasRisk) level = meter(concern, high);
  const shown = values.map(({ name, text, rare }) => html(rare ? "bdi.odd" : "bdi", {}, `${name} `, html("strong", {}, text)));
  const content = [
    html("b", {}, entity),
    level,
    reason && html("span.why", {}, severity && badge(severity), reason),
    values.length > 0 && html("span.values", {}, shown),
    html("span.note.wide", {}, [seen, counted(n, "event")].filter(Boolean).join(" · ")),
  ];
  return { key: entity, entity, current: entity === chosen, content };
}

export function alertRow({ id, entity, n, time, raised, kind, reason, severity, acknowledged, replayed }, mayAcknowledge) {
  const everyone = kind === "drift";
  const when = moment(time ?? raised) || `event ${whole(n)}`;
  const done = acknowledged && `Acknowledged ${moment(acknowledged.time)}${acknowledged.by ? ` by ${acknowledged.by}` : ""}`;
  const content = [
    html("b", {}, everyone ? "All entities" : entity),
    badge(severity),
    html("span.why", {}, reason),
    html("span.note.wide", {}, `${KINDS[kind] ?? kind} · ${when}`),
    (done || replayed) && html("span.note.wide", {}, done || "From a replay of history"),
  ];
  return { key: id, entity: everyone ? null : entity, content, open: mayAcknowledge && !done && !replayed && id };
}

function meter(concern, high) {
  const bar = { y: 2, height: 6, rx: 3 };
  return svg(
    `svg.meter${high}`,
    { width: 90, height: 10, role: "img", "aria-label": `concern ${concern.toFixed(2)}` },
    svg("rect.track", { ...bar, width: 90 }),
    svg("rect.fill", { ...bar, width: Math.min(60 * concern, 90) }),
    svg("path", { d: "M60 0v10" }),
  );
}
