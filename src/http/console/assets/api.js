// The gateway's public API. /openapi.json describes these documents in full.

/**
 * @typedef {{account: string | null, role: string, version: string}} Caller
 * @typedef {{name: string, trouble: string | null, rate: number | null, sent_bytes: number | null}} Bearer
 * @typedef {{name: string, title: string, uri: string, bearers: Bearer[], members: number, pending: number, needs_account: boolean, sessions_only: boolean}} Channel
 * @typedef {{members: number, confirmed: number, failed: number, silent: number, sent?: number}} Tally
 * @typedef {{push_id: string, state: string, channel: string, address: string | null, name: string, size: number,
 *   content_type: string, accepted_at: string, sent_at: string | null, ended_at: string | null, at: string | null,
 *   progress: number | null, reason: string | null, session_id: string | null, bearer: string | null, reports: Tally | null}} Push
 * @typedef {{start: string, stop: string}} Span
 * @typedef {{session_id: string, state: string, channel: string, start: string, stop: string, recur: string | null, time_zone: string,
 *   carousel: number | null, priority: string, windows: Span[], files: number, size: number}} Session
 */

const KEY = "pushcast-authorization";
const SILENT = "The gateway does not answer. Check that `pushcast serve` is running.";

export class Problem extends Error {
  /** @param {number} status With 0, no answer came. @param {string} body */
  constructor(status, body) {
    let detail = status ? `The gateway answered with the status ${status}.` : SILENT;
    try {
      detail = JSON.parse(body).detail ?? detail;
    } catch {
      // It is some proxy's page.
    }
    super(detail);
    this.status = status;
  }
}

/** They last as long as the tab. @param {[string, string] | null} credentials */
export function signIn(credentials) {
  if (!credentials) return sessionStorage.removeItem(KEY);
  sessionStorage.setItem(
    KEY,
    `Basic ${btoa(String.fromCharCode(...new TextEncoder().encode(credentials.join(":"))))}`,
  );
}

/** @param {string} method @param {string} path @param {object} [body] */
export async function request(method, path, body) {
  const authorization = sessionStorage.getItem(KEY);
  const headers = {
    ...(authorization && { authorization }),
    ...(body && { "content-type": "application/json" }),
  };
  // With no credentials of its own, the browser shows no password box of its own.
  const asked = fetch(`api/v1/${path}`, {
    method,
    headers,
    credentials: "omit",
    body: body ? JSON.stringify(body) : null,
    signal: AbortSignal.timeout(60_000),
  });
  const response = await asked.catch(() => Promise.reject(new Problem(0, "")));
  if (!response.ok) throw new Problem(response.status, await response.text());
  return response;
}

/** @template T @param {string} method @param {string} path @param {object} [body] @returns {Promise<T>} */
export const send = async (method, path, body) => (await request(method, path, body)).json();

/** @template T @param {string} path @returns {Promise<T>} */
export const get = (path) => send("GET", path);

/**
 * @param {string} path
 * @param {File} file
 * @param {(fraction: number) => void} progress
 * @returns {Promise<Push>}
 */
export function upload(path, file, progress) {
  return new Promise((resolve, reject) => {
    const exchange = new XMLHttpRequest();
    const authorization = sessionStorage.getItem(KEY);
    exchange.open("PUT", `api/v1/${path}`);
    if (authorization) exchange.setRequestHeader("authorization", authorization);
    exchange.upload.onprogress = (event) => progress(event.loaded / (event.total || 1));
    exchange.onloadend = () =>
      exchange.status === 202
        ? resolve(JSON.parse(exchange.responseText))
        : reject(new Problem(exchange.status, exchange.responseText));
    exchange.send(file);
  });
}
