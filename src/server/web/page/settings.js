// The dialogs of a speaker and of a zone. They send only what the user has changed.

/** @import {Call, House, Speaker, Zone} from "./api.js" */
import { callAll } from "./api.js";
import { find, options, part, sentence, write } from "./dom.js";

const speakerDialog = find(document, "#speaker-dialog", HTMLDialogElement);
const zoneDialog = find(document, "#zone-dialog", HTMLDialogElement);
const zoneSelect = find(speakerDialog, "[name=zone]", HTMLSelectElement);
const showZoneChoices = options(zoneSelect);
const NEW_ZONE = "";

/** @type {(dialog: HTMLDialogElement, calls: Call[]) => Promise<void>} */
const submit = (dialog, calls) =>
  callAll(calls).then(
    () => dialog.close(),
    (why) => write(part(dialog, ".trouble"), sentence(why)),
  );

/**
 * @param {HTMLDialogElement} dialog
 * @param {string} name
 * @param {(entered: FormData) => (Call | false)[]} changes
 */
function open(dialog, name, changes) {
  const form = find(dialog, "form", HTMLFormElement);
  write(part(dialog, "h2"), name);
  write(part(dialog, ".trouble"), "");
  find(dialog, "[name=title]", HTMLInputElement).value = name;
  part(dialog, "[name=cancel]").onclick = () => dialog.close();
  form.onsubmit = (event) => {
    event.preventDefault();
    submit(dialog, changes(new FormData(form)).filter((own) => own !== false));
  };
  dialog.showModal();
  // In the first field, the focus would bring up a phone's keyboard.
  part(dialog, "[name=cancel]").focus();
}

/**
 * A speaker that has moved has a new button.
 * @param {string} id
 */
export function focusSpeaker(id) {
  const button = document.querySelector(`[data-speaker="${CSS.escape(id)}"]`);
  if (button instanceof HTMLElement) button.focus();
}

/** @type {(house: House, zone: Zone, speaker: Speaker) => void} */
export function editSpeaker(house, zone, speaker) {
  const { id } = speaker;
  showZoneChoices([...house.zones, ...(zone.speakers.length > 1 ? [{ id: NEW_ZONE, name: "A zone of its own" }] : [])]);
  zoneSelect.value = zone.id;
  speakerDialog.onclose = () => focusSpeaker(id);
  find(speakerDialog, `[name=channel][value=${speaker.channel}]`, HTMLInputElement).checked = true;
  find(speakerDialog, "[name=delay]", HTMLInputElement).valueAsNumber = speaker.delay_ms;
  const forget = part(speakerDialog, "[name=forget]");
  forget.hidden = speaker.is_connected;
  forget.onclick = () => submit(speakerDialog, [["Server.DeleteClient", { id }]]);
  open(speakerDialog, speaker.name, (entered) => {
    const [name, group, channel] = ["title", "zone", "channel"].map((field) => entered.get(field));
    const delay = Number(entered.get("delay"));
    return [
      name !== speaker.name && ["Client.SetName", { id, name }],
      channel !== speaker.channel && ["Client.SetChannel", { id, channel }],
      delay !== speaker.delay_ms && ["Client.SetLatency", { id, latency: -delay }],
      group !== zone.id && ["House.Move", { clients: [id], group: group === NEW_ZONE ? null : group }],
    ];
  });
}

/** @type {(house: House, zone: Zone) => void} */
export function editZone(house, zone) {
  const { id } = zone;
  const before = zone.speakers.map((own) => own.id);
  const choice = (/** @type {Speaker} */ speaker) => {
    const label = document.createElement("label");
    const fields = { type: "checkbox", name: "speaker", value: speaker.id, checked: before.includes(speaker.id) };
    label.append(Object.assign(document.createElement("input"), fields), speaker.name);
    return label;
  };
  part(zoneDialog, ".checks div").replaceChildren(...house.zones.flatMap((own) => own.speakers).map(choice));
  open(zoneDialog, zone.name, (entered) => {
    const name = entered.get("title");
    const clients = entered.getAll("speaker");
    const areSame = clients.length === before.length && before.every((own) => clients.includes(own));
    return [name !== zone.name && ["Group.SetName", { id, name }], !areSame && ["Group.SetClients", { id, clients }]];
  });
}
