// How each device is doing, and the line at the top that sums that up.

/** @import {Device, House} from "./api.js" */
import { callAll } from "./api.js";
import { copyOf, find, list, part, write } from "./dom.js";
import { draw } from "./graph.js";

/**
 * @typedef {{id: string, name: string, device: Device | undefined}} Card
 * @typedef {{age: number} & Record<string, ?number>} Sample
 */

/** @type {Record<string, {name: string, unit: string, isFromZero: boolean}>} */
const MEASURES = {
  timing_error_us: { name: "Timing error", unit: "µs", isFromZero: true },
  correction_ms: { name: "Correction", unit: "ms", isFromZero: false },
  round_trip_ms: { name: "Round trip", unit: "ms", isFromZero: true },
  resent_percent: { name: "Packets sent again", unit: "%", isFromZero: true },
};
const AUDIBLE_US = 1000;
const HISTORY_MS = 10_000;
const AWAY = "It is not connected. Check its power and its network, and that audiosync play runs on it.";

const section = part(document, "#timing");
/** @type {Map<string, Sample[]>} */
let histories = new Map();
let nextFetch = 0;
/** @type {Card[]} */
let cards = [];

/** @param {number} micros */
function time(micros) {
  const size = Math.abs(micros);
  if (size >= 1000) return `${(size / 1000).toFixed(size < 100_000 ? 2 : 1)} ms`;
  return `${size.toFixed(size < 10 ? 1 : 0)} µs`;
}

/** @type {(pill: HTMLElement, [text, mood]: [string, string]) => void} */
function setPill(pill, [text, mood]) {
  write(pill, text);
  pill.dataset.mood = mood;
}

/** @type {(device: Device) => boolean} */
const isExact = (device) => (device.correction_uncertainty_us ?? Infinity) < AUDIBLE_US;

/** @type {(device: Device | undefined) => [string, string]} */
function verdict(device) {
  if (!device) return ["Not connected", "bad"];
  if (device.trouble) return ["Needs a look", "bad"];
  if (!device.has_speaker) return ["Microphone", "plain"];
  if (device.correction_uncertainty_us === null) return ["Not calibrated", "plain"];
  if (!isExact(device)) return ["Roughly calibrated", "plain"];
  return [device.is_following ? "In step, and listening" : "Calibrated", "good"];
}

/** @type {(device: Device) => Record<string, string>} */
function readings(device) {
  const { correction_ms: correction, correction_uncertainty_us: uncertainty, resent_percent: resent, lost_percent: lost } = device;
  return {
    ".error": device.timing_error_us === null ? "–" : time(device.timing_error_us),
    ".clock": `clock ± ${time(device.clock_uncertainty_us)}`,
    ".correction": correction === null ? "–" : `${correction.toFixed(correction < 100 ? 2 : 1)} ms`,
    ".uncertainty": uncertainty === null ? "not measured" : `± ${time(uncertainty)}`,
    ".trip": time(1000 * device.round_trip_ms),
    ".packets": lost ? `${lost.toFixed(2)}% lost` : resent === null ? "no music yet" : `${resent.toFixed(1)}% resent`,
  };
}

function makeCard() {
  const element = copyOf("device-template");
  const show = (/** @type {Card} */ { id, name, device }) => {
    write(part(element, "h3"), name);
    element.setAttribute("aria-label", name);
    setPill(part(element, ".pill"), verdict(device));
    write(part(element, ".trouble"), device ? (device.trouble ?? "") : AWAY);
    part(element, "dl").hidden = !device;
    for (const [selector, text] of Object.entries(device ? readings(device) : {})) write(part(element, selector), text);
    const measure = find(section, "[name=measure]:checked", HTMLInputElement).value;
    const points = (histories.get(id) ?? []).flatMap(({ age, [measure]: value }) => (value === null ? [] : [{ age, value }]));
    draw(part(element, "figure"), points, MEASURES[measure]);
  };
  return { element, show };
}

const showCards = list(part(section, "#devices"), makeCard);
part(section, "#measures").addEventListener("change", () => showCards(cards));

async function fetchHistories() {
  const ids = cards.map((card) => card.id);
  const answers = /** @type {Sample[][]} */ (await callAll(ids.map((id) => ["House.GetHistory", { id }])));
  histories = new Map(ids.map((id, place) => [id, answers[place]]));
  showCards(cards);
}

/** @type {(house: House) => [string, string]} */
function summary({ devices, calibration }) {
  const speakers = devices.filter((own) => own.has_speaker);
  const troubled = devices.filter((own) => own.trouble).length;
  const away = cards.filter((card) => !card.device).length;
  const count = (/** @type {number} */ number) => `${number} ${number === 1 ? "speaker" : "speakers"}`;
  if (calibration.is_running || calibration.is_walking) return ["Calibrating", "plain"];
  if (troubled) return [`${count(troubled)} ${troubled === 1 ? "needs" : "need"} a look`, "bad"];
  if (away) return [`${count(away)} not connected`, "plain"];
  const exact = speakers.filter(isExact).length;
  if (exact < 2) return [count(speakers.length), "plain"];
  return [exact < speakers.length ? `${exact} of ${speakers.length} calibrated` : `${count(exact)} calibrated`, "good"];
}

/** @param {House} house */
export function showTiming(house) {
  const speakers = house.zones.flatMap((zone) => zone.speakers);
  const others = house.devices.filter((device) => speakers.every((own) => own.id !== device.id));
  const named = [...speakers, ...others.map(({ id }) => ({ id, name: id }))];
  cards = named.map(({ id, name }) => ({ id, name, device: house.devices.find((own) => own.id === id) }));
  cards.sort((a, b) => a.name.localeCompare(b.name));
  showCards(cards);
  setPill(part(document, "#summary"), summary(house));
  if (section.offsetParent && performance.now() >= nextFetch) {
    nextFetch = performance.now() + HISTORY_MS;
    // The page says by itself when the server is away.
    fetchHistories().catch(() => (nextFetch = 0));
  }
}

export function showOffline() {
  setPill(part(document, "#summary"), ["Not connected", "bad"]);
}
