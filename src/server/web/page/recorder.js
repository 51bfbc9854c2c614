// Records the microphone as it is, into a WAV file.

/** Each would change or remove the speakers' sweeps. */
const UNTOUCHED = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
/** Below the server's limit for an upload. */
const MAX_BYTES = 120 << 20;

/** @type {(rate: number, bytes: number) => ArrayBuffer} */
function wavHeader(rate, bytes) {
  const header = new DataView(new ArrayBuffer(44));
  new Uint8Array(header.buffer).set(new TextEncoder().encode("RIFF....WAVEfmt ....................data"));
  const sizes = { 4: 36 + bytes, 16: 16, 24: rate, 28: 2 * rate, 40: bytes };
  const pcmMono16 = { 20: 1, 22: 1, 32: 2, 34: 16 };
  for (const [place, value] of Object.entries(sizes)) header.setUint32(Number(place), value, true);
  for (const [place, value] of Object.entries(pcmMono16)) header.setUint16(Number(place), value, true);
  return header.buffer;
}

async function openMicrophone() {
  if (!navigator.mediaDevices) throw new Error("A browser records only over HTTPS. Open the link that the server prints, or use a voice memo.");
  return navigator.mediaDevices.getUserMedia({ audio: UNTOUCHED }).catch((why) => {
    throw new Error(`The microphone cannot be opened (${why.message}). Allow it for this page, or use a voice memo.`);
  });
}

/**
 * It must be called within a tap, or iOS keeps the audio off. Recording ends when `signal` is aborted.
 * Returns the way to get what has been recorded.
 * @param {(decibels: number) => void} showLevel
 * @param {AbortSignal} signal
 */
export async function record(showLevel, signal) {
  const context = new AudioContext({ latencyHint: "playback" });
  /** @type {(end: () => void) => void} */
  const atEnd = (end) => (signal.aborted ? end() : signal.addEventListener("abort", end));
  atEnd(() => context.close());
  const stream = await openMicrophone();
  const [track] = stream.getAudioTracks();
  atEnd(() => track.stop());
  const { echoCancellation, noiseSuppression, autoGainControl } = track.getSettings();
  if (echoCancellation || noiseSuppression || autoGainControl) {
    throw new Error("This browser will not turn its voice processing off. Use a voice memo instead.");
  }
  await context.audioWorklet.addModule("capture.js");
  const capture = new AudioWorkletNode(context, "capture", { channelCount: 1, channelCountMode: "explicit", channelInterpretation: "discrete" });
  /** @type {Int16Array<ArrayBuffer>[]} */
  const blocks = [];
  let bytes = 0;
  capture.port.onmessage = (/** @type {MessageEvent<Int16Array<ArrayBuffer>>} */ { data }) => {
    bytes += data.byteLength;
    if (bytes <= MAX_BYTES) blocks.push(data);
    showLevel(20 * Math.log10(data.reduce((peak, own) => Math.max(peak, Math.abs(own)), 1) / 32768));
  };
  // Safari runs only what leads to the output. It gives that silence.
  context.createMediaStreamSource(stream).connect(capture).connect(context.destination);
  await context.resume();
  return () => {
    if (bytes > MAX_BYTES) throw new Error("The walk has taken more than 20 minutes, which is too long to send.");
    return new Blob([wavHeader(context.sampleRate, bytes), ...blocks], { type: "audio/wav" });
  };
}
