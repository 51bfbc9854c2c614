// A graph of one measure over the last hour.

import { find, part, write } from "./dom.js";

/** @typedef {{age: number, value: number}} Point */

/** Seconds. Until the server has run for an hour, the shortest of these that holds all is shown. */
const SPANS = [120, 300, 900, 1800, 3600];
/** Points that are further apart have the device's absence between them. */
const GAP = 25;
const WIDTH = 1000;
const HEIGHT = 100;

/**
 * Round numbers below and above all `values`.
 * @type {(values: number[], isFromZero: boolean) => [number, number]}
 */
function bounds(values, isFromZero) {
  const least = isFromZero ? 0 : Math.min(...values);
  const most = Math.max(...values);
  const range = most - least || 1;
  const decade = 10 ** Math.floor(Math.log10(range));
  const step = Math.max(0.01, decade * ([1, 2, 5].find((own) => own * decade >= range) ?? 10));
  const low = Math.floor(least / step) * step;
  return [low, Math.max(low + step, Math.ceil(most / step) * step)];
}

/**
 * @param {HTMLElement} figure
 * @param {Point[]} points The oldest first.
 * @param {{name: string, unit: string, isFromZero: boolean}} measure
 */
export function draw(figure, points, { name, unit, isFromZero }) {
  figure.hidden = points.length === 0;
  if (figure.hidden) return;
  const values = points.map((own) => own.value);
  const [low, high] = bounds(values, isFromZero);
  const span = SPANS.find((own) => own >= points[0].age) ?? points[0].age;
  const x = (/** @type {Point} */ point) => (WIDTH * (1 - point.age / span)).toFixed(1);
  const y = (/** @type {Point} */ point) => ((HEIGHT * (high - point.value)) / (high - low)).toFixed(1);
  /** @type {Point[][]} */
  const runs = [];
  points.forEach((point, place) => {
    if (place === 0 || points[place - 1].age - point.age > GAP) runs.push([]);
    runs[runs.length - 1].push(point);
  });
  const lines = runs.map((run) => `M${run.map((point) => `${x(point)} ${y(point)}`).join("L")}h0`);
  const areas = runs.map((run, place) => `${lines[place]}V${HEIGHT}H${x(run[0])}z`);
  find(figure, ".line", SVGPathElement).setAttribute("d", lines.join(""));
  find(figure, ".area", SVGPathElement).setAttribute("d", areas.join(""));

  const amount = (/** @type {number} */ value) => `${Number(value.toFixed(2))} ${unit}`;
  const minutes = Math.round(span / 60);
  write(part(figure, ".top"), amount(high));
  write(part(figure, ".bottom"), amount(low));
  write(part(figure, ".oldest"), `${minutes} min ago`);
  figure.setAttribute("aria-label", `${name} in the last ${minutes} minutes: from ${amount(Math.min(...values))} to ${amount(Math.max(...values))}`);
}
