// Refreshes pages automatically, and adds a few conveniences. Every page works without this script.
"use strict";

/** Updates `node` to match `fresh`. Only differences are applied, which preserves focus and input. */
function morph(node, fresh) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  // The user decides whether a <details> element is open.
  const names = new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()]);
  names.delete("open");
  for (const name of names) {
    const value = fresh.getAttribute(name);
    if (value === null) node.removeAttribute(name);
    else if (value !== node.getAttribute(name)) node.setAttribute(name, value);
  }

  const kind = (child) => `${child.nodeName} ${child.dataset ? child.dataset.key : ""}`;
  const wanted = [...fresh.childNodes];
  const unmatched = [...node.childNodes];
  const kept = wanted.map((child) => {
    const index = unmatched.findIndex((old) => kind(old) === kind(child));
    return index < 0 ? null : unmatched.splice(index, 1)[0];
  });
  unmatched.forEach((old) => old.remove());
  wanted.forEach((child, index) => {
    const next = kept[index] || child;
    if (node.childNodes[index] !== next) node.insertBefore(next, node.childNodes[index] || null);
    if (kept[index]) morph(next, child);
    else if (child.nodeName === "TR") child.animate({ opacity: [0, 1] }, 500);
  });
}

async function refresh(main) {
  const response = await fetch(location.href, { headers: { "Rks-Refresh": "1" } });
  // A redirect means that the session has ended.
  if (response.redirected) location.reload();
  if (!response.ok || response.redirected) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  morph(main, page.querySelector("main"));
  document.title = page.title;
}

async function refreshPeriodically(main) {
  let elapsedMs = 0;
  while (main.dataset.refresh) {
    // A slow page is refreshed less often, so that it cannot keep the database busy.
    const pause = Math.max(main.dataset.refresh * 1000, elapsedMs * 4);
    await new Promise((resolve) => setTimeout(resolve, Math.min(pause, 30000)));
    if (document.hidden || String(getSelection())) continue;
    const started = performance.now();
    document.getElementById("stale").hidden = await refresh(main).then(() => true, () => false);
    elapsedMs = performance.now() - started;
  }
}

function openTarget() {
  const target = document.getElementById(location.hash.slice(1));
  if (target instanceof HTMLDetailsElement) target.open = true;
}

// Until the user chooses a time zone, the browser's time zone is used.
if (!document.cookie.includes("rks_zone=")) {
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  document.cookie = `rks_zone=${zone}; Path=/console; Max-Age=31536000; SameSite=Lax`;
  const isShown = zone !== "UTC" && document.querySelector(".account");
  if (isShown && document.cookie.includes("rks_zone=")) location.reload();
}

// Empty fields are left out of the URL.
addEventListener("formdata", ({ target, formData }) => {
  if (target.method !== "get") return;
  if (!formData.get("from") && !formData.get("to")) formData.delete("zone");
  for (const [name, value] of [...formData]) if (!value) formData.delete(name);
});

addEventListener("keydown", (event) => {
  const box = document.getElementById("q");
  if (event.key !== "/" || !box || event.target.closest("input, select")) return;
  event.preventDefault();
  box.focus();
});

addEventListener("hashchange", openTarget);
openTarget();
refreshPeriodically(document.querySelector("main"));
