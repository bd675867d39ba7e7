// The path of the stream: a box for each server, and the state and the lag on each edge between them.

import { find, html, mark, present, progress, update } from "./dom.js";
import { bytes, clock, count, duration, number, portion, sentence, words } from "./format.js";
import { CONDITIONS, replicaRows } from "./replicas.js";

export function showPicture({ status, now }) {
  // Verdicts come gravest first, and a note is no trouble.
  const troubles = status.health.verdicts.filter((verdict) => verdict.severity !== "note");
  const tone = (...subjects) => troubles.find((verdict) => subjects.includes(verdict.subject))?.severity;
  const { node, upstream } = status;
  const above = node?.master;
  update(
    find("#picture"),
    above && [box("Master", above.address, tone("master")), redisEdge(above, tone("master", "redis"))],
    box(upstreamName(status), upstream.address ?? "Not named yet", above ? tone("redis") : tone("redis", "master"), [
      upstream.server,
      upstream.keys != null && count(upstream.keys, "key"),
      node?.loading && "Loading its data",
    ]),
    upstreamEdge(upstream, above ? undefined : tone("redis", "master", "guard")),
    proxyBox(status, tone("proxy", "guard", "storage", "snapshot")),
    html(
      "div.branches",
      html("div.branch", replicaBranch(replicaRows(status), tone("replicas"))),
      status.archive && html("div.branch", archiveBranch(status.archive, now, tone("archive"))),
    ),
  );
}

function box(title, address, tone, lines = []) {
  return html(
    `div.box.${tone ?? ""}`,
    html("h3", title, tone && mark(tone, tone)),
    address && html("p.address", address),
    present(lines).map((line) => html("p", line)),
  );
}

/** The line is solid while the stream flows, and broken otherwise. */
function edge(flows, tone, state, ...details) {
  const name = `div.edge.${flows ? "flowing" : "stopped"}.${tone ?? ""}`;
  return html(name, html("strong", sentence(state)), html("span.line"), html("span.detail", details));
}

/** Null means that the report has not seen it, which is not the same as level. */
const behind = (value) => (value == null ? "lag not known" : value ? `${bytes(value)} behind` : "level");

function upstreamName({ node, upstream }) {
  if (node) return node.role === "unknown" ? "Local Redis" : `Local Redis, ${node.role}`;
  return upstream.role && upstream.role !== "master" ? `Upstream ${upstream.role}` : "Master";
}

function redisEdge({ link, behind_bytes }, tone) {
  return edge(link === "up", tone, link, link === "up" && behind(behind_bytes));
}

function upstreamEdge({ link, sync, behind_bytes, state_seconds }, tone) {
  if (sync) {
    const { received_bytes: received, total_bytes: total } = sync;
    const text = received ? portion(received, total) : "no snapshot yet";
    return edge(true, tone, link, text, progress(total ? received / total : null));
  }
  return edge(link === "up", tone, link, link === "up" ? behind(behind_bytes) : `for ${duration(state_seconds)}`);
}

function proxyBox({ node, listen, history, backlog, snapshot, guard }, tone) {
  const freshness = snapshot && (snapshot.fresh ? "fresh" : snapshot.usable ? "stale" : "unusable");
  return box(node ? "This sidecar" : "This proxy", listen, tone, [
    history ? `Offset ${number(history.offset)}` : "No data yet",
    history && `Backlog ${bytes(backlog.size_bytes)} of ${bytes(backlog.limit_bytes)}`,
    snapshot && `Snapshot ${bytes(snapshot.size_bytes)}, ${freshness}`,
    guard.holding && html("strong", "The guard is holding"),
  ]);
}

function replicaBranch(rows, tone) {
  if (!rows.length) return [edge(false, tone, ""), box("No replicas", null, tone)];
  const lags = present(rows.map((row) => row.lag));
  const most = lags.reduce((a, b) => Math.max(a, b), 0);
  // A replica with no lag need not be level: it may be loading, or the proxy may be behind.
  const isLevel = rows.every((row) => row.condition === "level");
  const lag = isLevel ? "level" : lags.length > 0 && `${most && rows.length > 1 ? "up to " : ""}${bytes(most)} behind`;
  const online = rows.filter((row) => row.condition !== "syncing").length;
  const tallies = Object.keys(CONDITIONS).map((condition) => {
    const many = rows.filter((row) => row.condition === condition).length;
    return many > 0 && [mark(CONDITIONS[condition]), ` ${number(many)} ${words(condition)}`];
  });
  return [
    edge(true, tone, online ? `${number(online)} online` : "syncing", lag),
    box(count(rows.length, "replica"), null, tone, tallies.map((tally) => tally && html("span", tally))),
  ];
}

function archiveBranch({ url, state, behind_bytes, restorable_timestamp, snapshot_timestamp }, now, tone) {
  const flows = !["starting", "standby", "failing"].includes(state);
  return [
    edge(flows, tone, state === "snapshot" ? "needs a snapshot" : state, behind_bytes != null && `${bytes(behind_bytes)} to upload`),
    box("Archive", url, tone, [
      restorable_timestamp != null && `Restores up to ${clock(restorable_timestamp, now)}`,
      snapshot_timestamp != null && `Snapshot ${duration(now - snapshot_timestamp)} old`,
    ]),
  ];
}
