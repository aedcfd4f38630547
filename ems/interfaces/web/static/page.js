"use strict";

const REFRESH_MS = 3000;

// The server renders the whole page; each part marked data-live takes its new content from that.
async function refresh() {
  const answer = await fetch("/", { signal: AbortSignal.timeout(10000) });
  if (answer.status === 401) return location.assign("/login");
  if (!answer.ok) throw new Error(answer.statusText);
  const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (!next) return location.assign("/");
    const changed = part.dataset.key ? part.dataset.key !== next.dataset.key : part.innerHTML !== next.innerHTML;
    if (changed) part.replaceWith(next);
  }
  showSliders();
}

async function keepCurrent() {
  if (!document.hidden) {
    const failed = await refresh().then(() => false, () => true);
    document.getElementById("stale").hidden = !failed;
  }
  setTimeout(keepCurrent, REFRESH_MS);
}

function showSliders() {
  for (const slider of document.querySelectorAll(".slider")) slider.hidden = false;
}

document.addEventListener("input", ({ target }) => {
  const slider = target.form?.querySelector(".slider");
  if (target === slider) target.form.elements.energy_kwh.value = slider.value;
  else if (target.name === "energy_kwh") slider.value = target.value.replace(",", ".");
});

showSliders();
setTimeout(keepCurrent, REFRESH_MS);
