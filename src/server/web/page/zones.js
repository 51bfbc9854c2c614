// The zones, with what they play and their speakers' volumes.

/** @import {House, Source, Speaker, Zone} from "./api.js" */
import { call, callAll } from "./api.js";
import { complain, copyOf, enable, find, list, onPress, options, part, setIcon, slider, write } from "./dom.js";
import { editSpeaker, editZone, focusSpeaker } from "./settings.js";

/**
 * One slider: a speaker's, or that of a whole zone.
 * @typedef {{id: string, name: string, tag: string, trouble: string, zone: Zone, speaker: ?Speaker, house: House}} Level
 */

/** @param {number} seconds */
function clock(seconds) {
  const whole = Math.floor(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

/** @type {(speakers: Speaker[]) => number} */
const loudest = (speakers) => Math.max(...speakers.map((own) => own.volume));

/** @type {(speakers: Speaker[], volume: number) => [string, number][]} */
function scaled(speakers, volume) {
  const top = loudest(speakers);
  return speakers.map((own) => [own.id, Math.round(top ? (own.volume * volume) / top : volume)]);
}

function makeLevel() {
  const element = copyOf("level-template");
  const input = find(element, "input", HTMLInputElement);
  const mute = part(element, ".mute");
  /** @type {Level} */
  let level;
  /** As they were last set one by one, so that their proportions survive rounding and a trip to zero. @type {Speaker[]} */
  let speakers = [];
  const setVolume = slider(input, {
    event: "input",
    send: (volume) => callAll(scaled(speakers, volume).map(([id, percent]) => ["Client.SetVolume", { id, volume: { percent } }])),
    paint: (volume) => write(part(element, ".percent"), String(volume)),
  });
  onPress(mute, () => {
    const { speaker, zone } = level;
    if (speaker) return call("Client.SetVolume", { id: speaker.id, volume: { muted: !speaker.is_muted } });
    return call("Group.SetMute", { id: zone.id, mute: !zone.is_muted });
  });
  part(element, ".more").addEventListener("click", () => level.speaker && editSpeaker(level.house, level.zone, level.speaker));

  const show = (/** @type {Level} */ shown) => {
    level = shown;
    const { speaker, zone } = level;
    const own = speaker ? [speaker] : zone.speakers;
    const isMuted = (speaker ?? zone).is_muted;
    const called = speaker ? speaker.name : `all of ${zone.name}`;
    const isOwnDoing = String(scaled(speakers, loudest(own))) === String(own.map((each) => [each.id, each.volume]));
    if (setVolume(loudest(own)) && !isOwnDoing) speakers = own;
    part(element, ".more").dataset.speaker = level.id;
    write(part(element, ".name"), level.name);
    write(part(element, ".tag"), level.tag);
    write(part(element, ".trouble"), level.trouble);
    element.classList.toggle("whole", !speaker);
    element.classList.toggle("silent", isMuted || zone.is_muted || speaker?.is_connected === false);
    input.setAttribute("aria-label", `Volume of ${called}`);
    mute.setAttribute("aria-label", `Mute ${called}`);
    mute.setAttribute("aria-pressed", String(isMuted));
    setIcon(mute, isMuted ? "muted" : "sound");
    part(element, ".more").setAttribute("aria-label", `Settings of ${called}`);
  };
  return { element, show };
}

/** @type {(house: House, zone: Zone) => Level[]} */
function levels(house, zone) {
  const sorted = [...zone.speakers].sort((a, b) => a.name.localeCompare(b.name));
  const each = sorted.map((speaker) => ({
    id: speaker.id,
    name: speaker.name,
    tag: [speaker.channel === "stereo" ? "" : speaker.channel, speaker.is_connected ? "" : "not connected"].filter(Boolean).join(", "),
    trouble: house.devices.find((own) => own.id === speaker.id)?.trouble ?? "",
    house,
    zone,
    speaker,
  }));
  // No speaker has an empty id.
  const whole = { id: "", name: "Whole zone", tag: "", trouble: "", house, zone, speaker: null };
  return each.length > 1 || (each.length === 1 && zone.is_muted) ? [whole, ...each] : each;
}

/** @type {(source: Source) => [string, string]} */
function describe(source) {
  if (source.title !== null) {
    const detail = [source.artist, source.album].filter(Boolean).join(" · ");
    return [source.title, source.playback === "stopped" ? "The list has ended" : detail];
  }
  if (source.can_pause) return ["Ready", "The music starts with the first speaker"];
  return source.playback === "playing" ? [source.heard, "Live"] : ["Nothing is playing", ""];
}

/** @param {HTMLElement} element */
function makePlayer(element) {
  const position = find(element, ".seek input", HTMLInputElement);
  const toggle = part(element, ".toggle");
  /** @type {Source} */
  let source;
  const control = (/** @type {string} */ command, params = {}) => call("Stream.Control", { id: source.heard, command, params });
  const setPosition = slider(position, {
    event: "change",
    send: (seconds) => control("setPosition", { position: seconds }),
    paint: (seconds) => {
      write(part(element, ".elapsed"), clock(seconds));
      position.setAttribute("aria-valuetext", `${clock(seconds)} of ${clock(source.duration_s ?? 0)}`);
    },
  });
  onPress(toggle, () => control(source.playback === "playing" ? "pause" : "play"));
  onPress(part(element, ".previous"), () => control("previous"));
  onPress(part(element, ".next"), () => control("next"));

  return (/** @type {Source} */ shown) => {
    source = shown;
    const [title, detail] = describe(source);
    const isPlaying = source.playback === "playing";
    write(part(element, ".title"), title);
    write(part(element, ".detail"), detail);
    part(element, ".transport").hidden = !source.can_pause;
    enable(part(element, ".previous"), source.can_go_back);
    enable(part(element, ".next"), source.can_go_next);
    toggle.setAttribute("aria-label", isPlaying ? "Pause" : "Play");
    setIcon(toggle, isPlaying ? "pause" : "play");
    part(element, ".seek").hidden = source.duration_s === null;
    position.disabled = !source.can_seek;
    position.max = String(Math.max(1, Math.ceil(source.duration_s ?? 0) - 1));
    write(part(element, ".duration"), clock(source.duration_s ?? 0));
    setPosition(Math.floor(source.position_s));
  };
}

function makeZone() {
  const element = copyOf("zone-template");
  const select = find(element, ".source", HTMLSelectElement);
  const showSources = options(select);
  const showPlayer = makePlayer(part(element, ".playing"));
  const showLevels = list(part(element, ".speakers"), makeLevel);
  /** @type {{id: string, house: House, zone: Zone}} */
  let current;
  let shownSource = "";
  part(element, ".edit").addEventListener("click", () => editZone(current.house, current.zone));
  select.addEventListener("change", () => {
    call("Group.SetStream", { id: current.id, stream_id: select.value }).catch((why) => {
      select.value = shownSource;
      complain(why);
    });
  });

  const show = (/** @type {typeof current} */ shown) => {
    const { house, zone } = (current = shown);
    write(part(element, "h3"), zone.name);
    element.setAttribute("aria-label", zone.name);
    part(element, ".edit").setAttribute("aria-label", `Name and speakers of ${zone.name}`);
    select.setAttribute("aria-label", `Source of ${zone.name}`);
    select.hidden = house.sources.length <= 2 && house.sources[0].id === zone.source;
    showSources(house.sources.map((own) => ({ id: own.id, name: own.is_automatic ? "Automatic" : own.id })));
    // Setting it again would disturb a list that is open.
    if (shownSource !== zone.source) select.value = shownSource = zone.source;
    showPlayer(house.sources.find((own) => own.id === zone.source) ?? house.sources[0]);
    showLevels(levels(house, zone));
    part(element, ".empty").hidden = zone.speakers.length > 0;
  };
  return { element, show };
}

const showAll = list(part(document, "#zones"), makeZone);

/** @param {House} house */
export function showZones(house) {
  const focused = document.activeElement?.getAttribute("data-speaker");
  showAll(house.zones.map((zone) => ({ id: zone.id, house, zone })));
  if (focused && document.activeElement === document.body) focusSpeaker(focused);
}
