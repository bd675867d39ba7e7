// The top of the page: is all well, and if not, what to do? Every judgement here is the report's.

import { find, html, mark, update, withCode } from "./dom.js";
import { sentence } from "./format.js";

const TONES = { healthy: "good", syncing: "pending", degraded: "warning", failing: "critical" };

export function showHealth({ status }) {
  const { state, summary, verdicts } = status.health;
  // The headline is the gravest verdict's summary, which need not stand twice.
  const items = verdicts.map((verdict, place) => item(verdict, place > 0 || verdict.summary !== summary));
  show(TONES[state] ?? "note", sentence(state), summary, items);
  document.title = `${sentence(state)} · ${status.listen} · psync-proxy`;
}

/** `since` says when the last answer came, if one has. */
export function showSilence(cause, since) {
  const summary = since ? `Everything below is as it was at ${since}.` : "It has not answered this page yet.";
  const next_step = "Check that the proxy is running, and any tunnel or port forward to it. This page keeps trying.";
  show("unknown", "The proxy is not answering", summary, [item({ cause, next_step }, false)]);
  document.title = "Not answering · psync-proxy";
}

function show(tone, state, summary, items) {
  find("#health").className = `panel ${tone}`;
  update(find("#health-mark"), mark(tone));
  update(find("#health-state"), state);
  update(find("#health-summary"), withCode(summary));
  update(find("#verdicts"), items);
}

function item({ severity, summary, cause, next_step }, withSummary) {
  const line = (label, text) => text && [html("dt", label), html("dd", withCode(text))];
  return html(
    withSummary ? "li" : "li.continued",
    withSummary && html("h3", mark(severity, severity), html("span", withCode(summary))),
    html("dl", line("Why", cause), line("What to do", next_step)),
  );
}
