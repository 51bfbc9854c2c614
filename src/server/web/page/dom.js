// Small tools for changing the page in place, so that focus and a finger on a slider are not lost.
// Whatever comes from the server goes in as text, never as markup.

const TOAST_MS = 6000;
/** After the user's last move, a slider does not follow the server for this long. */
const HOLD_MS = 700;

/**
 * @template {Element} T
 * @param {ParentNode} parent
 * @param {string} selector
 * @param {new () => T} kind
 */
export function find(parent, selector, kind) {
  const found = parent.querySelector(selector);
  if (!(found instanceof kind)) throw new Error(`The page has no ${selector}`);
  return found;
}

/** @type {(parent: ParentNode, selector: string) => HTMLElement} */
export const part = (parent, selector) => find(parent, selector, HTMLElement);

/** @param {string} id Of a template. */
export function copyOf(id) {
  const template = find(document, `#${id}`, HTMLTemplateElement);
  return part(document.importNode(template.content, true), "*");
}

/**
 * A screen reader speaks a live region whenever it is written, so the same text is not written again.
 * @param {Element} element
 * @param {string} text
 */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** @type {(button: Element, name: string) => void} */
export const setIcon = (button, name) => find(button, "use", SVGUseElement).setAttribute("href", `#i-${name}`);

/**
 * Unlike `disabled`, this leaves the focus on the button that was just pressed.
 * @type {(button: Element, isEnabled: boolean) => void}
 */
export const enable = (button, isEnabled) => button.setAttribute("aria-disabled", String(!isEnabled));

/** @param {unknown} why */
export function sentence(why) {
  // The server's advice is worded for a terminal.
  const text = (why instanceof Error ? why.message : String(why))
    .replace("run 'audiosync calibrate --walk'", "take a walk with the phone")
    .replace("while 'audiosync calibrate --walk' runs", "during a walk")
    .replace("; 'audiosync status' lists them", "");
  return text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
}

let toastTimer = 0;

/** @param {unknown} why */
export function complain(why) {
  const toast = part(document, "#toast");
  write(toast, sentence(why));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => write(toast, ""), TOAST_MS);
}

/** @type {(button: Element, action: () => Promise<unknown>) => void} */
export function onPress(button, action) {
  button.addEventListener("click", () => button.getAttribute("aria-disabled") === "true" || action().catch(complain));
}

/**
 * Keeps one child of `parent` for each item.
 * @template {{id: string}} T
 * @param {Element} parent
 * @param {() => {element: Element, show: (item: T) => void}} make
 * @returns {(items: T[]) => void}
 */
export function list(parent, make) {
  /** @type {Map<string, ReturnType<typeof make>>} */
  const rows = new Map();
  return (items) => {
    for (const [id, row] of rows) {
      if (items.some((item) => item.id === id)) continue;
      row.element.remove();
      rows.delete(id);
    }
    items.forEach((item, place) => {
      const row = rows.get(item.id) ?? make();
      rows.set(item.id, row);
      row.show(item);
      if (parent.children[place] !== row.element) parent.insertBefore(row.element, parent.children[place] ?? null);
    });
  };
}

/** @param {HTMLSelectElement} select */
export function options(select) {
  return list(select, () => {
    const element = new Option();
    const show = (/** @type {{id: string, name: string}} */ item) => {
      element.value = item.id;
      write(element, item.name);
    };
    return { element, show };
  });
}

/**
 * Sends one value at a time, and always the last. Returns the way to show the server's value.
 * @param {HTMLInputElement} input
 * @param {{event: "input" | "change", send: (value: number) => Promise<unknown>, paint: (value: number) => void}} ways
 */
export function slider(input, { event, send, paint }) {
  let heldUntil = 0;
  let isPressed = false;
  let isSending = false;
  /** @type {?number} */
  let unsent = null;
  const isHeld = () => isPressed || isSending || performance.now() < heldUntil;
  const repaint = () => {
    input.style.setProperty("--share", `${(100 * input.valueAsNumber) / Number(input.max)}%`);
    paint(input.valueAsNumber);
  };
  input.addEventListener("pointerdown", () => (isPressed = true));
  for (const end of ["pointerup", "pointercancel", "change", "blur"]) input.addEventListener(end, () => (isPressed = false));
  input.addEventListener("input", () => {
    heldUntil = performance.now() + HOLD_MS;
    repaint();
  });
  input.addEventListener(event, async () => {
    unsent = input.valueAsNumber;
    if (isSending) return;
    isSending = true;
    while (unsent !== null) {
      const value = unsent;
      unsent = null;
      await send(value).catch(complain);
    }
    isSending = false;
    heldUntil = performance.now() + HOLD_MS;
  });
  /** Returns whether it has followed. */
  return (/** @type {number} */ value) => {
    if (isHeld()) return false;
    input.valueAsNumber = value;
    repaint();
    return true;
  };
}
