// What a viewer does to alerts: acknowledging them under a name, undoing that, and giving verdicts.

import { $, write } from "./dom.js";
import { Refused, post } from "./service.js";

const NAME_KEY = "streamcat.name";
const KEPT_MS = 8000; // for which an acknowledged alert keeps its place, with its Undo

const acted = new Map(); // when this viewer acknowledged each alert, by id
let name = stored(() => localStorage.getItem(NAME_KEY)) ?? "";

// A browser may refuse storage. The name then lasts as long as the page.
function stored(use) {
  try {
    return use();
  } catch {
    return null;
  }
}

// The ids that stay among the open alerts for now, so that no other row slides under the pointer.
export function justAcknowledged() {
  for (const [id, time] of acted) if (performance.now() - time > KEPT_MS) acted.delete(id);
  return [...acted.keys()];
}

export function showName(mayAcknowledge) {
  $("viewer").hidden = !(mayAcknowledge && name);
  write("viewer", name);
}

// Resolves to whether a name was given.
export function askName() {
  const dialog = $("naming");
  if (dialog.open) return Promise.resolve(false);
  [$("name").value, dialog.returnValue] = [name, ""];
  dialog.showModal();
  return new Promise((resolve) => {
    const closed = () => {
      if (dialog.returnValue) name = $("name").value.trim();
      stored(() => localStorage.setItem(NAME_KEY, name));
      showName(true);
      resolve(Boolean(dialog.returnValue));
    };
    dialog.addEventListener("close", closed, { once: true });
  });
}

export function tell(message) {
  write("failure-text", message);
  $("failure").hidden = !message;
}

// Carries out a button's action: {verb, alert}, or for a verdict {verb, alert, event, yes}, where the
// event is {entity, risk, event_id} and may have no alert. A failure is told at once, and stays.
export async function act({ verb, alert, event, yes }) {
  const acknowledges = verb === "acknowledge" || (verb === "verdict" && alert && !alert.acknowledged);
  if (acknowledges && !name && !(await askName())) return;
  if (alert) acted.set(alert.id, performance.now());
  let message = "";
  if (verb === "verdict") message = await attempt(`The verdict on ${event.event_id}`, "recorded", () => judge(event, yes));
  if (verb === "undo") message = await attempt(`The acknowledgement for ${alert.entity}`, "taken back", () => post("acknowledge", { alerts: [alert.id], undo: true }));
  if (acknowledges && !message) message = await attempt(`The alert for ${alert.entity}`, "acknowledged", () => acknowledge(alert));
  if (alert) acted.set(alert.id, performance.now());
  tell(message);
}

async function acknowledge(alert) {
  const { acknowledged } = await post("acknowledge", { alerts: [alert.id], by: name });
  if (!acknowledged.length) throw new Refused("it had been already, or is no longer stored");
}

async function judge(event, yes) {
  const { result, problems } = await post("verdict", { ...event, yes });
  const [problem] = [...problems, ...(result.problems ?? [])];
  if (problem) throw new Refused(problem.reason.replace(/^the verdict was not used: /, ""));
}

// Resolves to what went wrong, in a sentence that is empty if nothing did.
async function attempt(subject, wish, work) {
  try {
    await work();
    return "";
  } catch (error) {
    if (error instanceof Refused) return `${subject} was not ${wish}: ${error.message}.`;
    return `${subject} may not have been ${wish}: the service is not answering.`;
  }
}

$("naming-form").addEventListener("submit", (event) => {
  event.preventDefault();
  $("naming").close("named");
});
$("naming-cancel").addEventListener("click", () => $("naming").close(""));
$("viewer").addEventListener("click", askName);
$("failure-close").addEventListener("click", () => tell(""));
