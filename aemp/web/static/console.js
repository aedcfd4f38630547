"use strict";

const REFRESH_MS = 3000;
const TIMEOUT_MS = 10000;

// Fetches the page again, and swaps in the parts marked data-live. Forms that are being filled in are not among them.
async function refresh() {
  const answer = await fetch(location.href, { headers: { Accept: "text/html" }, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (answer.redirected) {
    location.assign(answer.url);
    return;
  }
  if (answer.status >= 500) throw new Error(answer.statusText);
  const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
  const selection = getSelection();
  for (const part of document.querySelectorAll("[data-live]")) {
    const replacement = fresh.getElementById(part.id);
    const isBeingCopied = !selection.isCollapsed && selection.containsNode(part, true);
    if (!replacement || isBeingCopied || replacement.isEqualNode(part)) continue;
    const focused = part.contains(document.activeElement) && document.activeElement.getAttribute("href");
    part.replaceWith(replacement);
    if (focused) replacement.querySelector(`a[href="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
  }
}

async function keepFresh(warning) {
  if (!document.hidden) {
    warning.hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(keepFresh, REFRESH_MS, warning);
}

const warning = document.getElementById("stale");
if (warning) setTimeout(keepFresh, REFRESH_MS, warning);
