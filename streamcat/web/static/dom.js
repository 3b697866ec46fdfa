// Building elements and writing numbers. Text only ever enters the page as text nodes.

export const $ = (id) => document.getElementById(id);

// Control characters, and those that reorder text, are spelled out.
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;
const spelled = (letter) => `\\u${letter.codePointAt(0).toString(16).padStart(4, "0")}`;
const safe = (child) => (typeof child === "string" ? child.replace(UNSAFE, spelled) : child);

function builder(create) {
  return (selector, attributes = {}, ...children) => {
    const [name, ...classes] = selector.split(".");
    const element = create(name);
    element.classList.add(...classes);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    element.append(...children.flat().filter((child) => child || child === 0).map(safe));
    return element;
  };
}

export const html = builder((name) => document.createElement(name));
export const svg = builder((name) => document.createElementNS("http://www.w3.org/2000/svg", name));

// Leaves text that has not changed alone, which keeps a selection and spares screen readers.
export function write(id, text) {
  const element = typeof id === "string" ? $(id) : id;
  if (element.textContent !== safe(text)) element.textContent = safe(text);
}

// A key such as "constructor" is an ordinary channel or label.
export const own = (object, key) => (object && Object.hasOwn(object, key) ? object[key] : undefined);

export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const whole = (number) => Math.round(number).toLocaleString("en");
export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const compact = (number) =>
  number.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

export const amount = (number) =>
  number.toLocaleString("en", Math.abs(number) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: Math.abs(number) < 1 ? 2 : 3 });

// A reading keeps its digits, since a limit may turn on them.
export const exactly = (number) => number.toLocaleString("en", Math.abs(number) >= 1e5 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 6 });

export function percent(share) {
  if (share < 0.001) return "<0.1%";
  if (share > 0.995) return ">99%";
  return `${(100 * share).toFixed(share < 0.0995 ? 1 : 0)}%`;
}

export function duration(seconds) {
  if (seconds < 1) return `${(1000 * seconds).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
  if (seconds < 5) return `${seconds.toFixed(1)} s`;
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([s]) => seconds >= s);
  const tenths = size >= 3600 && seconds < 10 * size ? 10 : 1;
  return `${Math.floor((tenths * seconds) / size) / tenths} ${unit}`;
}

// Times are seconds. Small ones are a log's own numbers and no dates.
export function moment(time) {
  if (time === null || time === undefined) return "";
  if (time < 1e8 || time > 2.5e11) return `time ${time}`;
  const date = new Date(1000 * time);
  const day = date.toDateString() === new Date().toDateString() ? {} : { dateStyle: "medium" };
  return date.toLocaleString("en-GB", { ...day, timeStyle: date.getSeconds() ? "medium" : "short" });
}

export const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

export function shortened(text, most) {
  const letters = [...text];
  return letters.length <= most ? text : `${letters.slice(0, most - 1).join("")}…`;
}
