// Asks the service for its documents once a second, and shows them.

import { act, justAcknowledged, showName, tell } from "./acting.js";
import { $, ZONE, capitalised, counted, duration, html, moment, whole, write } from "./dom.js";
import { showFigures, showGraph } from "./figures.js";
import { List } from "./lists.js";
import { KINDS, age, alertRow, bannerRow, caseRow, chances, entityRow, values } from "./rows.js";
import { Refused, read } from "./service.js";
import { Timeline } from "./timeline.js";

const INTERVAL_MS = 1000;
const LIVE_SECONDS = 10; // since the last event, after which the status says how long it has been
const BANNER_ROWS = 4;
const CASE_ROWS = 20;

const handlers = { choose, tell, act: (action) => act(action).then(refresh) };
const [ranking, alerts, banner, cases] = ["ranking", "alerts", "banner", "cases"].map((id) => new List($(id), handlers));
const timeline = new Timeline($("timeline"));

let overview = null;
let technical = false; // the view for engineers
let graphKey = null;
let heardAt = null;
let paused = false;
let round = 0;
let timer;

const chosen = () => new URLSearchParams(location.hash.slice(1)).get("entity");

function choose(entity) {
  if (entity === chosen()) showChoice();
  else location.hash = entity === null ? "" : new URLSearchParams({ entity });
}

// On a narrow screen the chosen entity comes before the lists.
function showChoice() {
  document.body.classList.toggle("chosen", chosen() !== null);
  const { top } = $("entity").getBoundingClientRect();
  if (chosen() !== null && (top < 0 || top > innerHeight / 2)) scrollTo(0, 0);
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
      read("alerts", { ...filters, keep: justAcknowledged() }),
      key !== graphKey ? read("graph") : undefined,
    ]);
    const name = chosen() ?? rows[0]?.entity ?? null;
    const entity = name && (await read("entity", { name }));
    if (mine !== round) return false;
    [overview, graphKey, heardAt] = [latest, key, new Date()];
    showWords();
    showFigures(overview);
    showRanking(rows, name, text);
    showAlerts(feed, filters);
    showEntity(name, entity);
    showGraph(graph, overview.stats);
    showHealth(feed);
    showNotices();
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

function showWords() {
  const { words, clinical, may_acknowledge } = overview;
  write("attention-title", capitalised(words.entities));
  write("entities-title", capitalised(words.entities));
  $("search").placeholder = $("search").ariaLabel = `Find ${words.entities} by name  ( / )`;
  write("back", `All ${words.entities}`);
  $("disclaimer").hidden = !clinical;
  showName(may_acknowledge);
}

// The service can be well while its feed has stopped, so "Live" also needs a recent event.
function showHealth({ store_error, idle, patience }) {
  const isStopped = idle !== null && idle > patience;
  const troubles = [
    store_error && `Events are being refused, because the store cannot be written: ${store_error}`,
    overview.stats.role === "standby" && "This is the standby. It shows what it has followed, and cannot acknowledge.",
    isStopped && `No event has come for ${duration(idle)}.`,
  ];
  let [state, word] = ["live", "Live"];
  if (paused) [state, word] = ["paused", "Paused"];
  else if (idle === null) [state, word] = ["waiting", "No events yet"];
  else if (idle > LIVE_SECONDS) [state, word] = [isStopped ? "stopped" : "waiting", `Last event ${duration(idle)} ago`];
  showLink(state, word, troubles.filter(Boolean).join(" "));
}

function showNotices() {
  const { notices, rejected, stats } = overview;
  const named = rejected.map(({ entity, channel, time }) => `${channel} of ${entity}${time === null ? "" : ` (${moment(time)})`}`);
  const latest = named.length ? ` The latest: ${named.join("; ")}.` : "";
  const lost = stats.rejected > 0 && `${counted(stats.rejected, "event")} had a value that could not be used.${latest}`;
  $("notices").replaceChildren(...[...notices, lost].filter(Boolean).map((notice) => html("li", {}, notice)));
}

function showLoss(error) {
  const cause = error instanceof Refused ? ` (${error.message})` : "";
  const since = heardAt ? ` What you see is from ${heardAt.toLocaleTimeString("en-GB")}.` : "";
  showLink("lost", "Connection lost", `The service is not answering${cause}.${since} ${paused ? "Resume to try" : "Trying"} again.`);
}

function showRanking(rows, name, text) {
  const { risks, words, stats } = overview;
  ranking.show(rows.map((row) => entityRow(row, name, overview)));
  const hasRisk = rows.some((row) => typeof row.risks[0] === "number");
  const order = hasRisk ? `by the risk of ${risks[0].asks}` : "by how unusual";
  write("attention-note", rows.some((row) => row.troubles.length) ? `unresolved first, then ${order}` : order);
  const stored = `Earlier ${words.entities} are found by their whole name.`;
  const quiet = stats.entities ? `None has sent anything lately. ${stored}` : "Waiting for the first event.";
  write("ranking-empty", text ? `No recent ${words.entity} matches. ${stored}` : quiet);
  $("ranking-empty").hidden = rows.length > 0;
}

function showAlerts(feed, { text, severity, kind, shown }) {
  alerts.show(feed.alerts.map((alert) => alertRow(alert, overview)));
  const open = Object.entries(feed.open).filter(([, count]) => count);
  const said = ([name, count]) => `${whole(count)}${feed.more.includes(name) ? "+" : ""} ${name}`;
  write("alerts-note", open.length ? `open: ${open.map(said).join(", ")}` : "");
  write("alerts-empty", text || severity || kind ? "No alert matches." : shown ? "None so far." : "No open alerts.");
  $("alerts-empty").hidden = feed.alerts.length > 0;
}

function showEntity(name, entity) {
  const following = chosen() === null;
  const { state, events, row, now } = entity || {};
  $("follow").hidden = following;
  write("entity-name", name || "Timeline");
  const last = state && age(row, row, now);
  const notes = state ? [...chances(row, overview), counted(state.n, "event"), last && `last event ${last}`, following && "top of the list"] : [];
  write("entity-note", notes.filter(Boolean).join(" · "));

  // An alert on a single event is shown with that event, if it is among the latest.
  const judged = overview.risks.find((risk) => risk.event_id);
  const latest = judged && state ? events.slice(-CASE_ROWS).reverse() : [];
  cases.show(latest.map((event) => caseRow(event, judged, entity.banner, overview)));
  const isListed = (item) => item.event_id && item.risk === judged?.name && latest.some(({ n }) => n === item.n);
  const items = entity ? entity.banner.filter((item) => !isListed(item)) : [];
  banner.show(items.slice(0, BANNER_ROWS).map((item) => bannerRow(item, row, overview, now)));
  $("banner").dataset.severity = items[0]?.severity ?? "";
  write("banner-more", items.length > BANNER_ROWS ? `and ${items.length - BANNER_ROWS} more, none of them graver` : "");
  $("signs").replaceChildren((state && !latest.length && values(row, now)) || "");

  if (state) timeline.show(overview, events, state, technical);
  else if (entity?.away) timeline.say(`The shard of this ${overview.words.entity} does not answer.`);
  else timeline.say(name ? `The service knows no ${overview.words.entity} of this name.` : "Values and forecasts appear here.");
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
  if (event.key !== "/" || event.target.matches("input")) return;
  event.preventDefault();
  $("search").select();
});
addEventListener("hashchange", () => {
  showChoice();
  refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || paused || refresh());
showChoice();
refresh();
