// Asks the service for its documents once a second, and shows them.

import { $, ZONE, counted, duration, html, percent, svg, whole, write } from "./dom.js";
import { KINDS, List, alertRow, entityRow } from "./lists.js";
import { Timeline } from "./timeline.js";

const INTERVAL_MS = 1000;
const PATIENCE_MS = 7000;

const ranking = new List($("ranking"), choose);
const alerts = new List($("alerts"), choose, acknowledge);
const timeline = new Timeline($("timeline"));

let overview = null;
let technical = false; // the view for engineers
let failure = ""; // of the last acknowledgement
let graphKey = null;
let heardAt = null;
let paused = false;
let round = 0;
let timer;

class Refused extends Error {}

async function read(name, query = {}, options = {}) {
  // Made from the origin, since fetch refuses an address that still holds a password.
  const url = new URL(`data/${name}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Refused((await response.text()).trim().slice(0, 200));
  return response.json();
}

async function acknowledge(ids) {
  const headers = { "Content-Type": "application/json", "X-Streamcat": "acknowledge" };
  try {
    await read("acknowledge", {}, { method: "POST", headers, body: JSON.stringify(ids), referrerPolicy: "same-origin" });
    failure = "";
  } catch (error) {
    failure = `The alert was not acknowledged: ${error.message}`;
  }
  refresh();
}

const chosen = () => new URLSearchParams(location.hash.slice(1)).get("entity");

function choose(entity) {
  location.hash = entity === null ? "" : new URLSearchParams({ entity });
  if (entity !== null) $("entity-name").scrollIntoView({ block: "nearest" });
}

// A later round, begun by a key or a click, overrules one that is still waiting, which gives false.
async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  try {
    const latest = paused && overview ? overview : await read("overview");
    const text = $("search").value.trim();
    const filters = { text, severity: $("severity").value, kind: $("kind").value, shown: $("shown").value };
    const key = latest.stats.last_graph;
    const [rows, feed, graph] = await Promise.all([
      text ? read("search", { text }) : latest.ranking,
      read("alerts", filters),
      key !== graphKey ? read("graph") : undefined,
    ]);
    const name = chosen() ?? rows[0]?.entity ?? null;
    const entity = name && (await read("entity", { name }));
    if (mine !== round) return false;
    [overview, graphKey, heardAt] = [latest, key, new Date()];
    showFigures();
    showRanking(rows, name, text);
    showAlerts(feed, filters);
    showEntity(name, entity);
    showGraph(graph);
    showHealth(feed.store_error);
  } catch (error) {
    if (mine !== round) return false;
    graphKey = null; // the service may come back with other state
    showLoss(error);
  }
  if (!paused) timer = setTimeout(refresh, INTERVAL_MS * (document.hidden ? 10 : (overview?.pause ?? 1)));
  return true;
}

function showLink(state, word, trouble) {
  document.body.dataset.link = state;
  document.title = state === "live" ? "streamcat" : `${word} · streamcat`;
  write("status", word);
  write("trouble", trouble);
  $("trouble").hidden = !trouble;
}

function showHealth(error) {
  const trouble = error ? `Events are being refused, because the store cannot be written: ${error}` : failure;
  showLink(paused ? "paused" : "live", paused ? "Paused" : "Live", trouble);
  const { notices, rejected } = overview.stats;
  const lost = rejected > 0 && `${counted(rejected, "event")} had a value that could not be used.`;
  $("notices").replaceChildren(...[...notices, lost].filter(Boolean).map((notice) => html("li", {}, notice)));
}

function showLoss(error) {
  const cause = error instanceof Refused ? ` (${error.message})` : "";
  const since = heardAt ? ` What you see is from ${heardAt.toLocaleTimeString("en-GB")}.` : "";
  showLink("lost", "Connection lost", `The service is not answering${cause}.${since} ${paused ? "Resume to try" : "Trying"} again.`);
}

function showFigures() {
  const { stats, pulse, quality } = overview;
  write("rate", pulse.rate > 0 && pulse.rate < 10 ? pulse.rate.toFixed(1) : whole(pulse.rate));
  const top = Math.max(...pulse.history, 1);
  const steps = pulse.history.map((events, second) => `L${second} ${1 - events / top}`);
  $("history").setAttribute("viewBox", `0.1 -0.05 ${Math.max(steps.length - 1.2, 1)} 1.07`);
  $("history").replaceChildren(svg("path", { d: `M0 1${steps.join("")}V1z` }));

  write("events", whole(stats.position));
  write("events-note", `${whole(stats.rejected)} rejected · up ${duration(Math.max(stats.uptime_seconds, 1))}`);
  write("entities", whole(stats.entities));
  write("entities-note", `${whole(stats.resident_entities)} in memory`);
  const timed = pulse.latency_p50 !== null;
  write("latency", timed ? duration(pulse.latency_p50) : "–");
  write("latency-note", timed ? `99% within ${duration(pulse.latency_p99)}` : "");

  const total = (of) => quality.reduce((sum, entry) => sum + entry.events * of(entry), 0);
  const [served, baseline] = [total((e) => e.log_loss), total((e) => e.baseline_log_loss)];
  write("loss", quality.length ? (served / total(() => 1)).toFixed(3) : "–");
  write("loss-note", quality.length ? `${change(served, baseline)} against the best baselines` : "");
  $("quality").replaceChildren(...quality.map(qualityRow));
}

function change(served, baseline) {
  if (baseline < 1e-4) return "–";
  return `${served <= baseline ? "−" : "+"}${Math.abs(100 * (served / baseline - 1)).toFixed(1)}%`;
}

function qualityRow({ channel, log_loss, baseline, baseline_log_loss }) {
  return html(
    "tr",
    {},
    html("td", {}, channel),
    html("td.number", {}, log_loss.toFixed(3)),
    html("td.number", {}, baseline_log_loss.toFixed(3), html("div.note", {}, baseline)),
    html("td.number", {}, change(log_loss, baseline_log_loss)),
  );
}

function riskName({ outcome, horizon }) {
  return `${outcome}${horizon ? ` within ${duration(horizon)}` : ""}`;
}

function showRanking(rows, name, text) {
  const hasRisk = rows.some((row) => typeof row.risk === "number");
  ranking.show(rows.map((row) => entityRow(row, name, Boolean(overview.risk))));
  const order = hasRisk ? `by the risk of ${riskName(overview.risk)}` : "by how unusual";
  write("attention-note", rows.some((row) => row.severity) ? `limits and silences, then ${order}` : order);
  const stored = "An entity from earlier is found by its whole name.";
  const quiet = overview.stats.entities ? `Nobody has sent anything lately. ${stored}` : "Waiting for the first event.";
  write("ranking-empty", text ? `No recent entity matches. ${stored}` : quiet);
  $("ranking-empty").hidden = rows.length > 0;
}

function showAlerts(feed, { text, severity, kind, shown }) {
  alerts.show(feed.alerts.map((alert) => alertRow(alert, overview.may_acknowledge)));
  const open = Object.entries(feed.open).filter(([, count]) => count);
  const said = ([name, count]) => `${whole(count)}${count >= feed.most ? "+" : ""} ${name}`;
  write("alerts-note", open.length ? `open: ${open.map(said).join(", ")}` : "");
  write("alerts-empty", text || severity || kind ? "No alert matches." : shown ? "None so far." : "No open alerts.");
  $("alerts-empty").hidden = feed.alerts.length > 0;
}

function showEntity(name, entity) {
  const following = chosen() === null;
  $("follow").hidden = following;
  write("entity-name", name || "Timeline");
  const risk = entity?.state?.risk?.p;
  const notes = entity?.state && [
    typeof risk === "number" && `${percent(risk)} risk of ${riskName(overview.risk)}`,
    counted(entity.state.n, "event"),
    following && "top of the list",
  ];
  write("entity-note", (notes || []).filter(Boolean).join(" · "));
  if (entity?.state) timeline.show(overview.channels, entity.events, entity.state, technical);
  else timeline.say(name ? "The service knows no entity of this name." : "An entity's values and forecasts appear here.");
}

function showGraph(graph) {
  const { last_graph, refit_error } = overview.stats;
  write("graph-note", refit_error ?? (last_graph ? `version ${last_graph}; not proof of cause` : ""));
  if (graph === undefined) return;
  // The service draws it, as it does for a report, and escapes every name.
  const drawn = graph && new DOMParser().parseFromString(graph.html, "text/html").body.firstChild;
  $("graph").replaceChildren(drawn ?? html("p.empty", {}, "No graph has been fitted yet."));
}

$("pause").addEventListener("click", () => {
  paused = !paused;
  write("pause", paused ? "Resume" : "Pause");
  refresh();
});
$("technical").addEventListener("click", () => {
  technical = !technical;
  $("technical").setAttribute("aria-pressed", technical);
  for (const part of document.querySelectorAll(".technical")) part.hidden = !technical;
  refresh();
});
$("kind").append(...Object.entries(KINDS).map(([value, name]) => html("option", { value }, name)));
$("filters").addEventListener("change", refresh);
write("zone", `Times are local (${ZONE}).`);
$("follow").addEventListener("click", () => {
  choose(null);
  $("timeline").focus({ preventScroll: true });
});

let typing;
$("search").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(refresh, 150);
});
$("search").addEventListener("keydown", async (event) => {
  if (event.key !== "Enter" && event.key !== "ArrowDown") return;
  event.preventDefault();
  clearTimeout(typing);
  // Until a round of its own has drawn the list, the first row may be someone else.
  for (let tries = 0; !(await refresh()); tries++) if (tries === 2) return;
  $("ranking").querySelector("button")?.[event.key === "Enter" ? "click" : "focus"]();
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === $("search")) return;
  event.preventDefault();
  $("search").select();
});
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || paused || refresh());
refresh();
