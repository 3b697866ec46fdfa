// What a viewer does to alerts: acknowledging them under a name, and undoing that.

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

// Carries out a button's action, which is {verb, alert}. A failure is told at once, and stays.
export async function act({ verb, alert }) {
  if (verb !== "undo" && !name && !(await askName())) return;
  const wish = verb === "undo" ? "taken back" : "acknowledged";
  const subject = verb === "undo" ? "The acknowledgement" : "The alert";
  try {
    acted.set(alert.id, performance.now());
    const reply = await post("acknowledge", { alerts: [alert.id], by: name, undo: verb === "undo" });
    acted.set(alert.id, performance.now());
    tell(reply.acknowledged?.length === 0 ? `The alert for ${alert.entity} had already been acknowledged, or is no longer stored.` : "");
  } catch (error) {
    const [doubt, why] = error instanceof Refused ? ["was not", error.message] : ["may not have been", "the service is not answering"];
    tell(`${subject} for ${alert.entity} ${doubt} ${wish}: ${why}.`);
  }
}

$("naming-form").addEventListener("submit", (event) => {
  event.preventDefault();
  $("naming").close("named");
});
$("naming-cancel").addEventListener("click", () => $("naming").close(""));
$("viewer").addEventListener("click", askName);
$("failure-close").addEventListener("click", () => tell(""));
