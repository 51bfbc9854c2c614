// Guides the user from speaker to speaker while they all blink.

/** @import {House} from "./api.js" */
import { call, request } from "./api.js";
import { enable, find, part, sentence, write } from "./dom.js";
import { record } from "./recorder.js";

/** @typedef {{instruction: string, seconds: number}} Stop */

const AT_SPEAKER_S = 11;
const AT_SEAT_S = 30;
/** The server ends the blinks five seconds after it was last asked for them. */
const RENEWAL_MS = 1500;
const TICK_MS = 100;

const dialog = find(document, "#walk-dialog", HTMLDialogElement);
const choices = find(dialog, "#walk-choices", HTMLFormElement);
const progress = find(dialog, "#walk-progress", HTMLProgressElement);
const level = find(dialog, "#walk-level", HTMLMeterElement);
const next = part(dialog, "#walk-next");
/** @type {string[]} */
let names = [];
let walking = new AbortController();

/** @type {(count: string, text: string) => void} */
function say(count, text) {
  write(part(dialog, "#walk-count"), count);
  write(part(dialog, "#walk-step"), text);
}

/**
 * Waits until `start` calls back, or fails when the walk is given up.
 * @type {(signal: AbortSignal, start: (done: () => void) => void) => Promise<void>}
 */
const until = (signal, start) =>
  new Promise((resolve, reject) => {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => reject(signal.reason));
    start(() => resolve());
  });

/** @type {(isForSeat: boolean) => Stop[]} */
function stops(isForSeat) {
  if (isForSeat) return [{ instruction: "Lay the phone where your head will be.", seconds: AT_SEAT_S }];
  const hold = "and hold the phone a hand's width in front of it.";
  const instructions = [...names.map((name) => `Go to ${name}, ${hold}`), `Go back to ${names[0]}, ${hold}`];
  return instructions.map((instruction) => ({ instruction, seconds: AT_SPEAKER_S }));
}

/** @type {(stop: Stop, count: string, signal: AbortSignal) => Promise<void>} */
async function visit({ instruction, seconds }, count, signal) {
  say(count, instruction);
  write(next, "It is there");
  enable(next, true);
  await until(signal, (done) => (next.onclick = done));
  enable(next, false);
  say(count, `Keep it still for ${seconds} seconds.`);
  const start = performance.now();
  progress.hidden = false;
  for (progress.value = 0; progress.value < 1; progress.value = (performance.now() - start) / 1000 / seconds) {
    await until(signal, (done) => setTimeout(done, TICK_MS));
  }
  progress.hidden = true;
}

/** @param {Blob} recording */
export async function sendRecording(recording) {
  return (await request("recording", { method: "POST", body: recording })).text();
}

/**
 * Returns the recording, if the page has made it.
 * @param {AbortController} control
 */
async function walk(control) {
  const { signal } = control;
  const chosen = new FormData(choices);
  const finish = chosen.get("recorder") === "page" ? await record((decibels) => (level.value = decibels), signal) : null;
  const blink = () => call("Calibration.Walk", { on: true });
  await blink();
  const renewal = setInterval(() => blink().catch((why) => control.abort(why)), RENEWAL_MS);
  // A screen that goes dark would stop the page.
  const wakeLock = navigator.wakeLock?.request().catch(() => null);
  level.hidden = !finish;
  try {
    const all = stops(chosen.get("aim") === "seat");
    for (const [place, stop] of all.entries()) await visit(stop, `Step ${place + 1} of ${all.length}`, signal);
    return finish?.();
  } finally {
    clearInterval(renewal);
    (await wakeLock)?.release();
    // If it fails, the blinks end by themselves.
    await call("Calibration.Walk", { on: false }).catch(() => null);
  }
}

async function begin() {
  const control = (walking = new AbortController());
  choices.hidden = true;
  next.onclick = null;
  enable(next, false);
  say("", "Starting…");
  const end = () => {
    control.abort();
    progress.hidden = level.hidden = next.hidden = true;
    part(dialog, "#walk-close").focus();
  };
  // The dialog may have been closed and opened for another walk since.
  const isCurrent = () => walking === control;
  try {
    const recording = await walk(control);
    if (!isCurrent()) return;
    end();
    say("", recording ? "Sending the recording…" : "Stop the voice memo. Then close this, and choose Send a voice memo.");
    const verdict = recording && (await sendRecording(recording));
    if (verdict && isCurrent()) say("Done", verdict);
  } catch (why) {
    if (!isCurrent()) return;
    end();
    say("That did not work", sentence(why));
  }
}

part(document, "#walk-open").addEventListener("click", () => {
  walking = new AbortController();
  choices.hidden = next.hidden = false;
  progress.hidden = level.hidden = true;
  say("", "");
  write(next, "Begin");
  enable(next, true);
  next.onclick = begin;
  dialog.showModal();
});
part(dialog, "#walk-close").addEventListener("click", () => dialog.close());
dialog.addEventListener("close", () => walking.abort());

/** @param {House} house */
export function planWalk(house) {
  names = house.zones.flatMap((zone) => zone.speakers).flatMap((own) => (own.is_connected ? [own.name] : []));
}
