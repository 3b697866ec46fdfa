// The view for engineers: throughput, the forecasts' quality and the Granger graph.

import { $, duration, html, svg, whole, write } from "./dom.js";

export function showFigures({ stats, pulse, quality }) {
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

// A `graph` that is undefined has not changed.
export function showGraph(graph, { last_graph, refit_error }) {
  write("graph-note", refit_error ?? (last_graph ? `version ${last_graph}; not proof of cause` : ""));
  if (graph === undefined) return;
  // The service draws it, as it does for a report, and escapes every name.
  const drawn = graph && new DOMParser().parseFromString(graph.html, "text/html").body.firstChild;
  $("graph").replaceChildren(drawn ?? html("p.empty", {}, "No graph has been fitted yet."));
}
