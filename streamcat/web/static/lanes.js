// The lanes of a timeline. Each is {name, height, marks, read}, where `read(i)` says event i in words.
// The frame has the edges of the plot, `x(i)` for the middle of event i, and the `step` between two.

import { amount, compact, counted, duration, exactly, own, percent, shortened, svg, whole } from "./dom.js";

const ROW = 13;
const MAX_ROWS = 7;
const RARE = 0.01;
const SHADES = 8;
const OFFER_LINES = 5;
const NATURAL = new Intl.Collator("en", { numeric: true });

const path = (kind, pieces, more = {}) => svg(`path.${kind}`, { d: pieces.join(""), ...more });
const polyline = (points) => points.map(([x, y], i) => `${i ? "L" : "M"}${x} ${y}`);
const box = (x, y, width, height) => `M${x} ${y}h${width}v${height}h${-width}z`;
const leftLabel = (frame, y, text) =>
  svg("text", { x: frame.left - 6, y: y + 4, "text-anchor": "end" }, shortened(text, frame.letters), svg("title", {}, text));

function value(frame, i, y, tail) {
  const [x, r] = [frame.x(i), Math.min(Math.max(frame.step / 3, 1.3), 2.4)];
  if (tail < RARE) return path("rare", [`M${x} ${y - 5.5}l5.5 5.5-5.5 5.5-5.5-5.5z`]);
  return svg("circle.dot", { cx: x, cy: y, r });
}

// A label's own, where the forecast pooled it with other unlisted ones.
const surpriseOf = (entry) => entry.own_surprise ?? entry.surprise;

// How a bound such as ">15" begins, from the bits of its mark.
const comparator = (mark = 0) => (mark & 3 ? (mark & 1 ? ">" : "<") + (mark & 4 ? "=" : "") : "");

// An event that lacks the channel reads as the last one that had it.
const reader = (events, name, entries, say) => (index) => {
  const { i, entry } = entries.findLast((item) => item.i <= index) ?? {};
  if (!entry) return index < 0 ? "" : "no value";
  const said = comparator(own(events[i].marks, name)) + say(entry);
  const seconds = events[index].place - events[i].place;
  if (i < index) return `${said}, ${seconds > 0 ? duration(seconds) : counted(index - i, "event")} earlier`;
  const tail = entry.own_tail ?? entry.tail;
  const odds = tail < 1e-6 ? "almost never" : `about 1 time in ${whole(Number((1 / tail).toPrecision(1)))}`;
  return said + (tail < RARE ? ` · unusual: ${odds}` : "");
};

// A channel's entries, each with the forecast that came before it, if that is remembered.
function entriesOf(events, name) {
  const entries = events.map((event, i) => ({ i, entry: own(event.channels, name) })).filter((e) => e.entry);
  return entries.map((item) => ({ ...item, forecast: events[item.i].before.get(name) }));
}

export function concernLane(frame, events) {
  const height = 54;
  const y = (concern) => height - (Math.min(concern, 2) / 2) * (height - 10);
  const line = polyline(events.map((event, i) => [frame.x(i), y(event.concern)]));
  const marks = [
    path("area", [...line, `V${height}H${frame.x(0)}z`]),
    path("trace", line),
    path("guide", [`M${frame.left} ${y(1)}H${frame.right}`]),
    leftLabel(frame, y(1), "alert at 1"),
    flagsOf(frame, events),
  ];
  return { name: "Concern", height, marks, read: (i) => events[i].concern.toFixed(2) };
}

// There is no lane until the risk is known.
export function riskLane(frame, events, { name, asks }, isOneOfSeveral) {
  const height = 54;
  const chanceOf = (event) => (isOneOfSeveral ? own(event.risks, name) : event.risk)?.p;
  const known = events.map((event, i) => [i, chanceOf(event)]).filter(([, p]) => typeof p === "number");
  if (!known.length) return null;
  const top = Math.min(Math.ceil(20 * Math.max(...known.map(([, p]) => p), 0.01)) / 20, 1);
  const y = (p) => height - (p / top) * (height - 12);
  const line = polyline(known.map(([i, p]) => [frame.x(i), y(p)]));
  const marks = [
    path("area", [...line, `V${height}H${frame.x(known[0][0])}z`]),
    path("trace", line),
    leftLabel(frame, y(top), `${Math.round(100 * top)}%`),
    leftLabel(frame, height - 4, "0%"),
    flagsOf(frame, events),
  ];
  const read = (i) => (typeof chanceOf(events[i]) === "number" ? percent(chanceOf(events[i])) : "not given");
  return { name: `Risk of ${asks}`, height, marks, read };
}

const flagsOf = (frame, events) =>
  path("flag", events.map((event, i) => (event.alerts.length ? `M${frame.x(i)} 0l5.5 10h-11z` : "")));

export const outcomeMarks = (frame, events, height) =>
  events.some((event) => event.outcome) && path("outcome", events.map((event, i) => (event.outcome ? `M${frame.x(i)} 0v${height}` : "")));

const limitMarks = (frame, limits, y) => limits.length > 0 && path("limit", limits.map((limit) => `M${frame.left} ${y(limit)}H${frame.right}`));

// What was at stake in each event. If that is a channel, it has a lane already, and is no input.
export function amountLane(frame, events, name) {
  const height = 44;
  const amounts = events.map((event) => Number(own(event.inputs, name)));
  const top = Math.max(...amounts.filter(Number.isFinite).map(Math.abs));
  if (!(top > 0)) return null;
  const bars = amounts.map((sum, i) => (sum ? box(frame.x(i) - 0.35 * frame.step, height, 0.7 * frame.step, (-height * Math.abs(sum)) / top) : ""));
  const marks = [path("bar", bars), leftLabel(frame, 5, amount(top)), leftLabel(frame, height - 4, "0")];
  return { name, height, marks, read: (i) => (Number.isFinite(amounts[i]) ? exactly(amounts[i]) : "no value") };
}

export function surpriseLane(frame, events) {
  const height = 30;
  const totals = events.map((event) => Object.values(event.channels).reduce((sum, e) => sum + surpriseOf(e), 0));
  const top = Math.ceil(Math.max(...totals, 4));
  const bars = totals.map((total, i) => box(frame.x(i) - 0.35 * frame.step, height, 0.7 * frame.step, (-height * total) / top));
  const marks = [path("bar", bars), leftLabel(frame, 5, `${top} nats`)];
  return { name: "Surprise", height, marks, read: (i) => `${totals[i].toFixed(1)} over all channels` };
}

// A row for each label, shaded by the chance that it was given. The rarest labels share the last row.
// An event's offers or time can change the forecast that the event before it left. The result then
// holds the chance of the label that came and of no other, so only that one is shaded.
export function labelLane(frame, events, { name, bins, offers }, state) {
  const entries = entriesOf(events, name);
  const { labels, rest } = rowsOf(entries, bins, state);
  const chances = (forecast) => {
    const listed = labels.map((label) => own(forecast.next, label) ?? 0);
    return rest ? [...listed, Math.max(1 - listed.reduce((a, b) => a + b, 0), 0)] : listed;
  };
  const shades = Array.from({ length: SHADES + 1 }, () => []);
  const shade = (i, row, p) => shades[Math.round(SHADES * p ** 0.7)].push(box(frame.x(i) - frame.step / 2, row * ROW, frame.step, ROW - 1));
  const rowOf = (label) => (labels.includes(label) ? labels.indexOf(label) : labels.length);
  let isPartlyShaded = false;
  for (const { i, entry, forecast } of entries) {
    const hasOffers = offers.some((offer) => own(events[i].inputs, offer));
    const isAsForecast = forecast && !hasOffers && Math.abs((own(forecast.next, entry.value) ?? entry.p) - entry.p) < 0.005;
    if (isAsForecast) chances(forecast).forEach((p, row) => shade(i, row, p));
    else shade(i, rowOf(entry.value), entry.p);
    isPartlyShaded ||= Boolean(forecast) && !isAsForecast;
  }
  const names = rest ? [...labels, "(other)"] : labels;
  const marks = [
    shades.slice(1).map((cells, k) => path("shade", cells, { opacity: (0.5 * (k + 1)) / SHADES })),
    names.map((label, row) => leftLabel(frame, row * ROW + 6, label)),
    entries.map(({ i, entry }) => value(frame, i, rowOf(entry.value) * ROW + 6, entry.own_tail ?? entry.tail)),
    chances(state).flatMap((p, row) => [
      svg("rect.bar", { x: frame.next, y: row * ROW + 2, width: Math.max(frame.bar * p, 0.5), height: ROW - 5 }),
      svg("text", { x: frame.width, y: row * ROW + 10, "text-anchor": "end" }, percent(p)),
    ]),
  ].flat();
  const read = reader(events, name, entries, (entry) => `${shortened(entry.value, 40)}, which was given ${percent(entry.p)}`);
  return { name, height: names.length * ROW - 1, marks, read, isPartlyShaded };
}

// An attribute of a channel's offers, such as the price: a line for each label, and a dot on the chosen.
// One that is only ever 0 or 1, such as a display, has a row for each label instead.
export function offerLane(frame, events, name, channel) {
  const offered = events.map((event) => own(event.inputs, name) ?? {});
  const chosen = events.map((event) => own(event.channels, channel.name)?.value);
  const times = (label) => chosen.filter((value) => value === label).length;
  const every = [...new Set(offered.flatMap(Object.keys))].sort((a, b) => times(b) - times(a));
  const labels = every.slice(0, OFFER_LINES).sort(NATURAL.compare);
  const pointsOf = (label) => offered.map((offers, i) => [i, own(offers, label)]).filter(([, number]) => number !== undefined);
  const numbers = labels.flatMap((label) => pointsOf(label).map(([, number]) => number));
  if (!numbers.length) return null;
  const isFlag = numbers.every((number) => number === 0 || number === 1);
  const height = Math.max(labels.length * ROW - 1, isFlag ? 0 : 44);
  const [low, high] = [Math.min(...numbers), Math.max(...numbers)];
  const y = (number) => height - 5 - ((number - low) / (high - low || 1)) * (height - 10);
  const flags = (label, row) => [
    leftLabel(frame, row * ROW + 6, label),
    path("area", pointsOf(label).map(([i, on]) => (on ? box(frame.x(i) - frame.step / 4, row * ROW + 2, frame.step / 2, ROW - 5) : ""))),
  ];
  const line = (label, row) => [
    path(`trace.s${row}`, polyline(pointsOf(label).map(([i, number]) => [frame.x(i), y(number)]))),
    svg(`text.s${row}`, { x: frame.next, y: row * ROW + 10 }, shortened(label, frame.letters)),
    ...pointsOf(label).filter(([i]) => chosen[i] === label).map(([i, number]) => value(frame, i, y(number), 1)),
  ];
  const marks = [...labels.flatMap(isFlag ? flags : line), ...(isFlag ? [] : [high, low].map((end) => leftLabel(frame, y(end), amount(end))))];
  const read = (i) => {
    const pairs = Object.entries(offered[i] ?? {}).sort(([a], [b]) => (b === chosen[i]) - (a === chosen[i]));
    if (isFlag) return pairs.filter(([, on]) => on).map(([label]) => label).join(", ") || "none";
    return pairs.map(([label, number]) => `${label} ${exactly(number)}`).join(", ") || "no value";
  };
  return { name, height, marks, read };
}

function rowsOf(entries, bins, state) {
  if (bins.length && bins.length <= 2 * MAX_ROWS) return { labels: [...bins].reverse(), rest: false };
  const weights = new Map(Object.entries(state.next));
  for (const { entry } of entries) weights.set(entry.value, (weights.get(entry.value) ?? 0) + 1);
  const rest = weights.size > MAX_ROWS;
  const heaviest = [...weights.keys()].sort((a, b) => weights.get(b) - weights.get(a));
  const labels = heaviest.slice(0, rest ? MAX_ROWS - 1 : MAX_ROWS);
  // In a fixed order, so that rows do not trade places as events arrive.
  labels.sort(bins.length ? (a, b) => bins.indexOf(b) - bins.indexOf(a) : NATURAL.compare);
  return { labels, rest };
}

// Counts over their 90% forecast interval, and under them the regime as a numbered strip.
export function countLane(frame, events, { name, limits }, state) {
  const [plot, height] = [52, 68];
  const entries = entriesOf(events, name);
  const top = Math.max(1, ...entries.map(({ entry }) => Math.max(entry.value, entry.next.q95)));
  const y = (count) => plot - 3 - (count / top) * (plot - 8);
  const foreseen = entries.filter((e) => e.forecast);
  const bands = foreseen.map(({ i, forecast: { next } }) =>
    box(frame.x(i) - frame.step / 2, y(next.q95) - 1, frame.step, y(next.q05) - y(next.q95) + 2),
  );
  const lines = [`mean ${compact(Number(state.next.mean.toFixed(2)))}`, `${compact(state.next.q05)} to ${compact(state.next.q95)}`];
  const marks = [
    path("area", bands),
    limitMarks(frame, limits.filter((limit) => limit >= 0 && limit <= top), y),
    path("trace", polyline(foreseen.map(({ i, forecast }) => [frame.x(i), y(Math.min(forecast.next.mean, top))]))),
    entries.map(({ i, entry }) => value(frame, i, y(entry.value), entry.tail)),
    regimeStrip(frame, entries, plot + 3, state.regime_p.length),
    entries.length ? [leftLabel(frame, y(top), compact(top)), leftLabel(frame, y(0) - 2, "0")] : [],
    leftLabel(frame, plot + 9, "regime"),
    lines.map((line, k) => svg("text", { x: frame.next, y: 20 + 14 * k }, line)),
    svg("text", { x: frame.next, y: plot + 13 }, `regime ${state.regime}`),
  ].flat();
  const read = reader(events, name, entries, (entry) => `${whole(entry.value)} in regime ${entry.regime}`);
  return { name, height, marks, read };
}

// Measured values over the 90% interval that was forecast for each.
export function measureLane(frame, events, { name, limits }, state) {
  const height = 44;
  const entries = entriesOf(events, name);
  const ends = [state.next.q05, state.next.q95, ...entries.map(({ entry }) => entry.value)];
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const y = (number) => height - 5 - Math.min(Math.max((number - low) / (high - low || 1), -0.1), 1.1) * (height - 10);
  const bands = entries.filter((e) => e.forecast).map(({ i, forecast: { next } }) =>
    box(frame.x(i) - frame.step / 2, y(next.q95), frame.step, Math.max(y(next.q05) - y(next.q95), 1)),
  );
  const lines = [amount(state.next.q50), `${amount(state.next.q05)} to ${amount(state.next.q95)}`];
  const marks = [
    path("area", bands),
    limitMarks(frame, limits.filter((limit) => limit >= low && limit <= high), y),
    path("trace", polyline(entries.map(({ i, entry }) => [frame.x(i), y(entry.level)]))),
    entries.map(({ i, entry }) => value(frame, i, y(entry.value), entry.tail)),
    [high, low].map((end) => leftLabel(frame, y(end), amount(end))),
    lines.map((line, k) => svg("text", { x: frame.next, y: 18 + 14 * k }, line)),
  ].flat();
  const read = entries.length ? reader(events, name, entries, (entry) => exactly(entry.value)) : () => `${exactly(state.value)}, earlier`;
  return { name, height, marks, read };
}

// A row for each of the likeliest next items, with a dot where a basket held it.
export function basketLane(frame, events, { name }, state) {
  const entries = entriesOf(events, name);
  const items = Object.entries(state.next).sort((a, b) => b[1] - a[1]);
  const marks = items.flatMap(([item, p], row) => [
    leftLabel(frame, row * ROW + 6, item),
    entries.filter(({ entry }) => entry.value.includes(item)).map(({ i }) => value(frame, i, row * ROW + 6, 1)),
    svg("rect.bar", { x: frame.next, y: row * ROW + 2, width: Math.max((frame.bar * p) / items[0][1], 0.5), height: ROW - 5 }),
    svg("text", { x: frame.width, y: row * ROW + 10, "text-anchor": "end" }, percent(p)),
  ]).flat();
  const read = reader(events, name, entries, ({ value }) => `${counted(value.length, "item")}: ${shortened(value.join(", "), 60)}`);
  return { name, height: Math.max(items.length * ROW - 1, ROW), marks, read };
}

function regimeStrip(frame, entries, y, regimes) {
  const starts = entries.filter(({ entry }, k) => entry.regime !== entries[k - 1]?.entry.regime);
  return starts.flatMap(({ i, entry: { regime } }, k) => {
    const x = frame.x(i) - frame.step / 2;
    const width = ((starts[k + 1]?.i ?? entries.at(-1).i + 1) - i) * frame.step;
    const opacity = 0.1 + (0.35 * regime) / Math.max(regimes - 1, 1);
    const number = width > 9 && svg("text.dot", { x: x + width / 2, y: y + 10.5, "text-anchor": "middle" }, regime);
    return [svg("rect.shade", { x, y, width: Math.max(width - 1, 1), height: 13, opacity }), number];
  });
}
