// The Calibrate button with its progress, and the upload of a voice memo.

/** @import {House} from "./api.js" */
import { call } from "./api.js";
import { enable, find, onPress, part, sentence, write } from "./dom.js";
import { sendRecording } from "./walk.js";

const button = part(document, "#calibrate");
const progress = find(document, "#calibration-progress", HTMLProgressElement);
const memo = find(document, "#memo", HTMLInputElement);
/** How many calibrations had ended when the page was opened. @type {?number} */
let countAtFirst = null;
let round = 1;
let lastShare = 0;

onPress(button, () => call("Calibration.Start", {}));

memo.addEventListener("change", async () => {
  const [file] = memo.files ?? [];
  const news = part(document, "#memo-news");
  if (!file) return;
  write(news, "Sending the recording…");
  write(news, await sendRecording(file).catch(sentence));
  memo.value = "";
});

/** @param {House} house */
export function showCalibration({ calibration }) {
  const { is_running: isRunning, round_progress: share, count, problem } = calibration;
  countAtFirst ??= count;
  round = isRunning ? round + Number((share ?? 0) < lastShare) : 1;
  lastShare = share ?? 0;
  enable(button, !isRunning && !calibration.is_walking);
  progress.hidden = !isRunning;
  progress.value = lastShare;
  let news = count === countAtFirst ? "" : "Done. The corrections are under Timing.";
  if (problem) news = sentence(problem);
  if (isRunning) news = `Round ${round} is running. Keep the house quiet.`;
  write(part(document, "#calibration-news"), news);
}
