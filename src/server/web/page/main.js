// Starts the page, and hands each state of the house to its sections.

import { takeToken, watch } from "./api.js";
import { showCalibration } from "./calibration.js";
import { part, sentence, write } from "./dom.js";
import { showOffline, showTiming } from "./timing.js";
import { planWalk } from "./walk.js";
import { showZones } from "./zones.js";

const main = part(document, "main");
const link = part(document, "#link");

const tabs = document.querySelectorAll("nav button");
for (const tab of tabs) {
  tab.addEventListener("click", () => {
    document.body.dataset.tab = tab.getAttribute("data-tab") ?? "";
    tabs.forEach((own) => own.removeAttribute("aria-current"));
    tab.setAttribute("aria-current", "true");
    scrollTo(0, 0);
  });
}

takeToken();
addEventListener("hashchange", takeToken);
watch(
  (house) => {
    link.hidden = true;
    main.hidden = main.inert = false;
    main.classList.remove("stale");
    for (const show of [showZones, showTiming, showCalibration, planWalk]) show(house);
  },
  (why) => {
    link.hidden = false;
    write(link, sentence(why));
    main.inert = true;
    main.classList.add("stale");
    showOffline();
  },
);
