// What the rows of the lists say: an entity, an alert, and a line of an entity's banner.
// `about` is the overview, which has the user's words, the risks and what a viewer may do.

import { capitalised, counted, duration, exactly, html, moment, own, percent, svg, whole } from "./dom.js";

export const KINDS = {
  limit: "Limit",
  unreadable: "Unreadable value",
  silence: "Silence",
  correction: "Correction",
  risk: "Risk",
  unlikely: "Unlikely event",
  sustained: "Unusual run",
  regime_change: "New level",
  watch: "Watched label",
  drift: "Population drift",
};

const TROUBLES_SHOWN = 3;
// These change the meaning of all the rest, so a row never leaves them out. Each has its own badge.
const ALWAYS_SHOWN = { silence: "silent", outcome: "outcome" };
const DECISIONS = { review: "review", block: "blocked" };
const JUST_NOW = "just now";

const badge = (severity, word = severity) => html(`span.severity.${severity}`, {}, word);
const troubleBadge = ({ kind, severity }) => badge(severity, ALWAYS_SHOWN[kind] ?? severity);
const joined = (...parts) => parts.filter(Boolean).join(" · ");
const seenBy = ({ by }) => `Acknowledged${by ? ` by ${by}` : ""}`;

// How long ago a reading was: by the events' own clock if it has a time, and otherwise in events.
export function age(reading, row, now) {
  if (typeof reading.time === "number" && typeof now === "number") {
    const seconds = Math.max(now, row.time ?? now) - reading.time;
    return seconds < 60 ? JUST_NOW : `${duration(seconds)} ago`;
  }
  return reading.n && row.n > reading.n ? `${counted(row.n - reading.n, "event")} ago` : "";
}

// Each risk that is known, such as "12% risk of sepsis within 6 h".
export const chances = (row, about) =>
  about.risks.flatMap(({ asks }, i) => (typeof row.risks[i] === "number" ? [`${percent(row.risks[i])} risk of ${asks}`] : []));

export function entityRow(row, chosen, about) {
  const { entity, n, concern, risks, time, reason, troubles, outcome } = row;
  const when = (reading) => age(reading, row, about.now);
  let level = html("span");
  if (typeof risks[0] === "number") level = html("span.risk", {}, `${percent(risks[0])} risk`);
  else if (concern !== undefined && !about.risks.length) level = meter(concern);
  const isFirstOfKind = (trouble) => trouble === troubles.find(({ kind }) => kind === trouble.kind);
  const shown = troubles.filter((trouble, place) => place < TROUBLES_SHOWN || (ALWAYS_SHOWN[trouble.kind] && isFirstOfKind(trouble)));
  const lines = shown.map((trouble) => {
    const isDated = trouble.kind !== "silence" && trouble.kind !== "risk" && when(trouble) !== JUST_NOW;
    const note = joined(isDated && when(trouble), trouble.acknowledged && seenBy(trouble.acknowledged));
    return html("span.why", {}, troubleBadge(trouble), trouble.reason, note && html("span.note", {}, ` ${note}`));
  });
  const isPast = outcome && !troubles.some(({ kind }) => kind === "outcome");
  const others = about.risks.length > 1 ? chances(row, about) : [];
  const content = [
    html("b", {}, entity),
    level,
    ...lines,
    troubles.length > shown.length && html("span.note.wide", {}, `and ${troubles.length - shown.length} more`),
    reason && html("span.why", {}, reason),
    others.length > 0 && html("span.note.wide", {}, joined(...others)),
    isPast && html("span.note.wide", {}, joined(`Last outcome: ${outcome.text}`, when(outcome))),
    values(row, about.now),
    html(`span.note.wide${row.overdue ? ".overdue" : ""}`, {}, joined(moment(time), when(row), n && counted(n, "event"))),
  ];
  return { key: entity, entity, current: entity === chosen, content };
}

// Every sign's latest value. One from before the entity's last event has its own age.
export function values(row, now) {
  const shown = row.values.map((sign) => {
    const isOlder = sign.time === null ? sign.n < row.n : sign.time < row.time;
    const late = sign.late && `then ${sign.late.text}, dated ${sign.late.time === null ? "wrongly" : `${duration(sign.time - sign.late.time)} earlier`}`;
    const note = [isOlder && age(sign, row, now), late].filter(Boolean).join("; ");
    const style = `${sign.rare ? ".odd" : ""}${sign.troubled ? ".troubled" : ""}`;
    return html(`bdi${style}`, {}, `${sign.name} `, html("strong", {}, sign.text), note && ` (${note})`);
  });
  return shown.length > 0 && html("span.values", {}, shown);
}

export function alertRow(alert, about) {
  const { id, entity, n, time, raised, kind, reason, severity, corrected, replayed, closed } = alert;
  const everyone = kind === "drift";
  const when = moment(time ?? raised) || `event ${whole(n)}`;
  const notes = [joined(when, closed && !everyone && "since closed"), replayed ? "From a replay of history" : state(alert) || KINDS[kind] || kind];
  const content = [
    html("b", {}, everyone ? `All ${about.words.entities}` : joined(entity, alert.event_id)),
    badge(severity),
    html("span.why", {}, reason),
    corrected && html("span.why.overdue", {}, corrected.reason),
    html("span.note.wide.state", {}, notes.map((note) => html("span", {}, note))),
  ];
  return { key: id, entity: everyone ? null : entity, content, actions: actions(alert, about) };
}

// A trouble, or an open alert from the `past`.
export function bannerRow(item, row, about, now) {
  const isDated = item.past || (item.kind !== "silence" && item.kind !== "risk");
  const when = isDated && age(item, row, now);
  const content = [
    html("span.why", {}, troubleBadge(item), item.past && `${item.event_id ?? "Earlier"}: `, item.reason),
    html("span.note.wide", {}, joined(when, state(item))),
  ];
  return { key: `${item.kind} ${item.channel} ${item.id}`, entity: null, content, actions: actions(item, about) };
}

function state({ acknowledged, escalated }) {
  if (acknowledged) return `${seenBy(acknowledged)}, ${moment(acknowledged.time)}`;
  return escalated ? `Escalated: sent ${escalated + 1} times` : "";
}

// One of an entity's latest events that can get a verdict, such as a payment.
export function caseRow(event, risk, banner, about) {
  const { inputs = {}, verdicts } = event;
  const { p, action, because } = own(event.risks, risk.name) ?? event.risk;
  const [id, verdict] = [own(inputs, risk.event_id), own(verdicts, risk.name)];
  const facts = [about.amount, ...about.parties].filter((name) => own(inputs, name) !== undefined);
  const raising = because.filter(({ effect }) => effect > 0).map(({ words }) => words);
  const content = [
    html("b", {}, id ?? "(no id)"),
    html("span.risk", {}, action in DECISIONS && badge("high", DECISIONS[action]), p !== null && ` ${percent(p)} risk`),
    action in DECISIONS && raising.length > 0 && html("span.why", {}, `${capitalised(raising.join("; "))}.`),
    html("span.note.wide.state", {}, [
      html("span", {}, joined(...facts.map((name) => `${name} ${typeof inputs[name] === "number" ? exactly(inputs[name]) : inputs[name]}`))),
      html("span", {}, joined(moment(event.time), typeof verdict === "boolean" && verdictWord(risk, verdict))),
    ]),
  ];
  const alert = banner.find((item) => item.event_id === id && item.risk === risk.name);
  const subject = { entity: event.entity, risk: risk.name, event_id: id };
  return { key: event.n, entity: null, content, actions: about.may_acknowledge && id ? verdictActions(subject, verdict, alert, about) : [] };
}

function verdictWord({ word }, yes) {
  if (yes) return capitalised(word);
  return /fraud|charge.?back/i.test(word) ? "Genuine" : `Not ${word}`;
}

function verdictActions(event, verdict, alert, about) {
  const risk = about.risks.find(({ name }) => name === event.risk);
  return [true, false].map((yes) => ({ label: verdictWord(risk, yes), isChosen: verdict === yes, verb: "verdict", event, yes, alert }));
}

// A verdict also acknowledges its alert.
function actions(alert, about) {
  if (!about.may_acknowledge || !alert.id || alert.replayed) return [];
  const { entity, risk, event_id, verdict, acknowledged } = alert;
  const verdicts = risk && event_id ? verdictActions({ entity, risk, event_id }, verdict, alert, about) : [];
  if (acknowledged && typeof verdict === "boolean") return verdicts;
  return [...verdicts, acknowledged ? { label: "Undo", verb: "undo", alert } : { label: "Acknowledge", verb: "acknowledge", alert }];
}

function meter(concern) {
  const bar = { y: 2, height: 6, rx: 3 };
  return svg(
    `svg.meter${concern >= 1 ? ".high" : ""}`,
    { width: 90, height: 10, role: "img", "aria-label": `concern ${concern.toFixed(2)}` },
    svg("rect.track", { ...bar, width: 90 }),
    svg("rect.fill", { ...bar, width: Math.min(60 * concern, 90) }),
    svg("path", { d: "M60 0v10" }),
  );
}
