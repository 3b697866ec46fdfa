// Requests to the service that serves this page.

const PATIENCE_MS = 7000;

// The service answered, and said no.
export class Refused extends Error {}

export async function read(name, query = {}, options = {}) {
  // Made from the origin, since fetch refuses an address that still holds a password.
  const url = new URL(`data/${name}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Refused((await response.text()).trim().slice(0, 200));
  return response.json();
}

export function post(name, body) {
  const headers = { "Content-Type": "application/json", "X-Streamcat": "acknowledge" };
  return read(name, {}, { method: "POST", headers, body: JSON.stringify(body), referrerPolicy: "same-origin" });
}
