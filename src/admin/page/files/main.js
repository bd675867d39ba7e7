// Polls the proxy, and hands each answer to the parts of the page.

import { find, html, present, update } from "./dom.js";
import { showEvents } from "./events.js";
import { clock, duration } from "./format.js";
import { showHealth, showSilence } from "./health.js";
import { showPicture } from "./picture.js";
import { showPlots } from "./plots.js";
import { showReplicas } from "./replicas.js";
import { showRestorable } from "./restorable.js";

const INTERVAL_MS = 1000;
/** A report grows with its replicas, so a large one is asked for less often. */
const MS_PER_REPLICA = 2;
const HIDDEN_INTERVAL_MS = 10_000;
const TIMEOUT_MS = 5000;

/** The last answer, and when it came by this browser's steady clock. */
let last = null;
let isPaused = false;
let wake = () => {};

function show(data) {
  const { status } = data;
  const mode = status.node ? "node mode" : null;
  const identity = [status.listen, mode, `version ${status.version}`, `up ${duration(status.uptime_seconds)}`];
  update(find("#identity"), present(identity).map((part) => part.replaceAll(" ", "\u00a0")).join(" · "));
  find("#details").hidden = false;
  for (const part of [showHealth, showPicture, showPlots, showReplicas, showRestorable, showEvents]) part(data);
}

function showConnection(state, text) {
  document.body.dataset.connection = state;
  update(find("#updated"), html("span.dot"), text);
}

async function ask() {
  try {
    const response = await fetch("page/data", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? { data: await response.json() } : { failure: `The answer was HTTP ${response.status}.` };
  } catch (error) {
    const isLate = error.name === "TimeoutError";
    return { failure: isLate ? `No answer came within ${TIMEOUT_MS / 1000} seconds.` : "The connection failed." };
  }
}

function take({ data, failure }) {
  if (failure) {
    const age = last && duration((performance.now() - last.at) / 1000);
    showSilence(failure, last && `${clock(last.data.now)}, ${age} ago`);
    showConnection("lost", "No answer");
  } else if (last && last.data.status.version !== data.status.version) {
    // The files must be those of the binary that answers.
    location.reload();
  } else {
    last = { data, at: performance.now() };
    show(data);
    showConnection("live", `Live, ${clock(data.now)}`);
  }
}

async function poll() {
  const answer = isPaused ? null : await ask();
  const replicas = last?.data.status.replicas.length ?? 0;
  // Set first, so that one answer which cannot be shown does not end the updates.
  const timer = setTimeout(() => wake(), document.hidden ? HIDDEN_INTERVAL_MS : INTERVAL_MS + MS_PER_REPLICA * replicas);
  wake = () => {
    clearTimeout(timer);
    wake = () => {};
    poll();
  };
  if (answer && !isPaused) take(answer);
}

find("#pause").addEventListener("click", ({ target }) => {
  isPaused = !isPaused;
  update(target, isPaused ? "Resume" : "Pause");
  if (isPaused) showConnection("paused", last ? `Paused at ${clock(last.data.now)}` : "Paused");
  else wake();
});
document.addEventListener("visibilitychange", () => document.hidden || wake());
poll();
