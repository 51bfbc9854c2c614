// Talks to the server. The types are those of src/server/rpc/view.rs.

/**
 * @typedef {{id: string, name: string, is_connected: boolean, volume: number, is_muted: boolean,
 *   channel: string, delay_ms: number}} Speaker
 * @typedef {{id: string, name: string, is_muted: boolean, source: string, speakers: Speaker[]}} Zone
 * @typedef {{id: string, is_automatic: boolean, heard: string, playback: string, title: ?string,
 *   artist: ?string, album: ?string, position_s: number, duration_s: ?number, can_pause: boolean,
 *   can_go_back: boolean, can_go_next: boolean, can_seek: boolean}} Source
 * @typedef {{id: string, has_speaker: boolean, has_microphone: boolean, correction_ms: ?number,
 *   correction_uncertainty_us: ?number, timing_error_us: ?number, clock_uncertainty_us: number,
 *   round_trip_ms: number, resent_percent: ?number, lost_percent: ?number, is_following: boolean,
 *   trouble: ?string}} Device
 * @typedef {{is_running: boolean, is_walking: boolean, round_progress: ?number, count: number,
 *   problem: ?string}} Calibration
 * @typedef {{zones: Zone[], sources: Source[], devices: Device[], calibration: Calibration}} House
 * @typedef {[method: string, params: object]} Call
 */

const UNREACHABLE = "The server does not answer. Check that it runs, and that this device is on its network.";
/** The server sends the house every second, so a stream that is silent for this long is dead. */
const SILENCE_MS = 5000;
const RETRY_MS = 1500;

let token = "";

/** Takes the token out of the link, so that it is not shared or bookmarked by accident. */
export function takeToken() {
  token = location.hash.slice(1) || token;
  try {
    token ||= localStorage.getItem("token") ?? "";
    localStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  } catch {
    // Without storage it stays in the link.
  }
}

/**
 * @param {string} path
 * @param {RequestInit} options
 */
export async function request(path, options) {
  const headers = token ? { Authorization: `Bearer ${encodeURIComponent(token)}` } : undefined;
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error(UNREACHABLE);
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

/**
 * @param {Call[]} calls
 * @returns {Promise<unknown[]>}
 */
export async function callAll(calls) {
  if (calls.length === 0) return [];
  const batch = calls.map(([method, params], id) => ({ jsonrpc: "2.0", id, method, params }));
  const response = await request("jsonrpc", { method: "POST", body: JSON.stringify(batch) });
  /** @type {{result?: unknown, error?: {message: string}}[]} */
  const answers = [await response.json()].flat();
  const failure = answers.find((answer) => answer.error)?.error;
  if (failure) throw new Error(failure.message);
  return answers.map((answer) => answer.result);
}

/** @param {Call} one */
export async function call(...one) {
  return (await callAll([one]))[0];
}

/**
 * @param {(house: House) => void} show
 * @param {AbortController} control
 */
async function follow(show, control) {
  let timer = setTimeout(() => control.abort(), SILENCE_MS);
  const response = await request("events", { signal: control.signal });
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  while (reader && !document.hidden) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (value === undefined) throw new Error(UNREACHABLE);
    clearTimeout(timer);
    timer = setTimeout(() => control.abort(), SILENCE_MS);
    const events = (text + value).split("\n\n");
    text = events.pop() ?? "";
    const newest = events.pop();
    if (newest) show(JSON.parse(newest.slice("data: ".length)));
  }
}

/**
 * Shows the house for ever. A hidden page lets go, since a browser has only six connections to a server.
 * @param {(house: House) => void} show
 * @param {(why: unknown) => void} fail
 */
export async function watch(show, fail) {
  for (;;) {
    const control = new AbortController();
    await follow(show, control).catch((why) => document.hidden || fail(why));
    control.abort();
    await new Promise((resolve) => {
      document.addEventListener("visibilitychange", resolve, { once: true });
      if (!document.hidden) setTimeout(resolve, RETRY_MS);
    });
  }
}
