// One entity's events in lanes, with a cursor that the pointer or the arrow keys move.

import { $, html, moment, own, svg, whole, write } from "./dom.js";
import { amountLane, basketLane, concernLane, countLane, labelLane, measureLane, offerLane, outcomeMarks, riskLane, surpriseLane } from "./lanes.js";

const LANES = { count: countLane, measure: measureLane, basket: basketLane, categorical: labelLane, bins: labelLane };
const MIN_STEP = 4; // pixels an event
const MIN_COLUMNS = 16;
const UNUSABLE = 8; // the mark of a value that was rejected

export class Timeline {
  #shown = null;
  #events = [];
  #lanes = [];
  #frame = null;
  #cursor = null; // an event's number, or null for the latest

  constructor(element) {
    this.element = element;
    element.addEventListener("pointermove", (event) => this.#point(event));
    element.addEventListener("pointerdown", (event) => this.#point(event));
    element.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.#select(null));
    element.addEventListener("blur", () => this.#select(null));
    element.addEventListener("keydown", (event) => this.#step(event));
    addEventListener("resize", () => this.#shown && this.show(...this.#shown));
  }

  say(message) {
    [this.#shown, this.#events, this.#lanes] = [null, [], []];
    this.element.replaceChildren(html("p.empty", {}, message));
    $("key").hidden = true;
    write("reading", "");
  }

  // `about` is the overview, and `remembered` has the events in their order of arrival.
  show(about, remembered, state, technical) {
    this.#shown = [about, remembered, state, technical];
    const { frame, events } = layOut(this.element.clientWidth, inOrderOfTime(remembered));
    const lanes = about.risks.map((risk) => riskLane(frame, events, risk, about.risks.length > 1)).filter(Boolean);
    if (events.length && (technical || !lanes.length)) lanes.push(concernLane(frame, events));
    if (events.length && technical) lanes.push(surpriseLane(frame, events));
    if (about.amount) lanes.push(...[amountLane(frame, events, about.amount)].filter(Boolean));
    for (const channel of about.channels.filter(({ kind }) => own(LANES, kind))) {
      // A measurement has no state while all its values are doubted, but they must still be seen.
      const last = events.findLast((event) => own(event.channels, channel.name));
      const known = own(state.channels, channel.name) ?? (channel.kind === "measure" && last?.channels[channel.name]);
      if (known) lanes.push(LANES[channel.kind](frame, events, channel, known));
      lanes.push(...channel.offers.map((offer) => offerLane(frame, events, offer, channel)).filter(Boolean));
    }
    [this.#frame, this.#events, this.#lanes] = [frame, events, lanes.map((lane) => mount(frame, lane, events))];
    this.element.replaceChildren(...this.#lanes.map((lane) => lane.element), axis(frame, events, about.channels.length > 0));
    $("key").hidden = !events.length;
    $("key-values").hidden = $("key-rare").hidden = !about.channels.length;
    $("key-outcome").hidden = !events.some((event) => event.outcome);
    $("key-limit").hidden = !this.element.querySelector(".limit");
    $("key-offers").hidden = !lanes.some((lane) => lane.isPartlyShaded);
    this.#select(this.#cursor);
  }

  get #index() {
    const index = this.#events.findIndex((event) => event.n === this.#cursor);
    return index < 0 ? this.#events.length - 1 : index;
  }

  #select(n) {
    this.#cursor = n;
    const i = this.#index;
    for (const { words, cursor, read, height } of this.#lanes) {
      write(words, read(i));
      cursor.setAttribute("d", n === null || i < 0 ? "" : `M${this.#frame.x(i)} 0v${height}`);
    }
    if (i < 0) return write("reading", this.#shown ? "None of its events is in this page's memory. These are its stored forecasts." : "");
    const event = this.#events[i];
    const when = [`Event ${whole(event.n)}`, moment(event.time), event.flags && "out of order"].filter(Boolean).join(", ");
    const because = event.risk?.because.map((reason) => reason.words).join("; ");
    const quiet = because ? `no alert. The risk rests on: ${because}.` : `no alert.${event.risk?.note ? ` ${event.risk.note}` : ""}`;
    const rejected = Object.entries(event.marks ?? {}).filter(([, mark]) => mark & UNUSABLE);
    const facts = [
      event.outcome && `the outcome, ${event.outcome}.`,
      event.alerts.map((alert) => alert.reason).join(" ") || (!event.outcome && quiet),
      rejected.length && `Could not be used: ${rejected.map(([name]) => name).join(", ")}.`,
    ];
    write("reading", `${when}: ${facts.filter(Boolean).join(" ")}`);
  }

  #moveTo(index) {
    this.#select(this.#events[Math.min(Math.max(index, 0), this.#events.length - 1)]?.n ?? null);
  }

  #point(event) {
    if (!this.#events.length) return;
    const x = event.clientX - this.element.getBoundingClientRect().left;
    this.#moveTo(Math.round((x - this.#frame.x(0)) / this.#frame.step));
  }

  #step(event) {
    const index = { ArrowLeft: this.#index - 1, ArrowRight: this.#index + 1, Home: 0, End: Infinity }[event.key];
    if (index === undefined || event.altKey) return;
    event.preventDefault();
    this.#moveTo(index);
  }
}

// A late event is drawn where its time puts it, so that the last in a lane is the newest.
// Each event gets the entries from `before` it, which hold the forecasts that it was scored by.
function inOrderOfTime(arrived) {
  const latest = new Map();
  let clock = -Infinity;
  const events = arrived.map((event) => {
    const before = new Map(latest);
    for (const [name, entry] of Object.entries(event.channels)) latest.set(name, entry);
    const isPlaced = event.time !== null && !event.flags?.includes("wild_time");
    if (isPlaced) clock = Math.max(clock, event.time);
    return { ...event, before, place: isPlaced ? event.time : clock };
  });
  return events.sort((a, b) => (a.place === b.place ? 0 : a.place - b.place));
}

// Labels on the left, the events in the middle with the latest last, and the next forecast on the right.
function layOut(width, remembered) {
  const [left, gutter] = width < 480 ? [66, 74] : [92, 100];
  const right = width - gutter;
  const events = remembered.slice(-Math.max(Math.floor((right - left) / MIN_STEP), 1));
  const step = (right - left) / Math.max(events.length, MIN_COLUMNS);
  const x = (i) => right - (events.length - i - 0.5) * step;
  const frame = { width, left, right, step, x, next: right + 12, bar: gutter - 52, letters: Math.floor(left / 6.5) };
  return { frame, events };
}

function mount(frame, { name, height, marks, read }, events) {
  const [words, cursor] = [html("span"), svg("path.cursor")];
  const backdrop = svg("rect.backdrop", { x: frame.left, width: frame.right - frame.left, height });
  const drawing = svg("svg", { width: "100%", height }, backdrop, outcomeMarks(frame, events, height), marks, cursor);
  const element = html("div.lane", {}, html("p", {}, html("b", {}, name), words), drawing);
  return { element, words, cursor, read, height };
}

function axis(frame, events, hasForecasts) {
  const label = (event) => moment(event.time) || `event ${whole(event.n)}`;
  const roomy = events.length > 1 && frame.right - frame.x(0) > 13 * label(events[0]).length + 12;
  return svg(
    "svg",
    { width: "100%", height: 14 },
    roomy && svg("text", { x: frame.x(0) - frame.step / 2, y: 9 }, label(events[0])),
    events.length ? svg("text", { x: frame.right, y: 9, "text-anchor": "end" }, label(events.at(-1))) : null,
    hasForecasts && svg("text", { x: frame.next, y: 9 }, "↑ next value"),
  );
}
