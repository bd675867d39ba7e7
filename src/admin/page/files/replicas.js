// The table of replicas. It shows one page of them, those in trouble first, so that its size does not matter.

import { find, html, mark, present, progress, update } from "./dom.js";
import { bytes, duration, number, portion, sentence, words } from "./format.js";

const PAGE_SIZE = 15;

/** The report's conditions with their tones, the gravest first. */
export const CONDITIONS = {
  lagging: "warning",
  unknown: "unknown",
  syncing: "pending",
  catching_up: "pending",
  following: "good",
  level: "good",
};
const SYNC_STAGES = { waiting: "waiting for a snapshot", snapshot: "receiving the snapshot", loading: "loading" };
const WAITS = {
  unread: "not yet read from the master",
  unsent: "not yet sent",
  unapplied: "sent and not applied",
};

const compareText = new Intl.Collator("en", { numeric: true }).compare;
// Level and following count as one, so that healthy rows do not change places with every write.
const rank = ({ condition }) => Object.keys(CONDITIONS).indexOf(condition === "level" ? "following" : condition);
const ORDERS = {
  address: (a, b) => compareText(a.address, b.address),
  condition: (a, b) => rank(a) - rank(b) || (a.condition === "lagging" ? ORDERS.lag(a, b) : 0),
  lag: (a, b) => (b.lag ?? -1) - (a.lag ?? -1),
  connected: (a, b) => (b.connected ?? -1) - (a.connected ?? -1),
};

const view = { rows: [], order: "condition", isReversed: false, page: 0 };

/** Those that the proxy feeds, and in node mode those that Redis feeds itself. */
export function replicaRows({ replicas, node }) {
  const unfed = (node?.replicas ?? []).filter((replica) => replica.route !== "fed");
  return [...replicas, ...unfed].map((replica) => {
    const condition = replica.condition || "unknown";
    const state = (condition === "syncing" && SYNC_STAGES[replica.state]) || words(condition);
    return { replica, address: replica.address, condition, state, lag: replica.lag_bytes, connected: replica.connected_seconds };
  });
}

export function showReplicas({ status }) {
  view.rows = replicaRows(status);
  draw();
}

function draw() {
  const wanted = find("#replica-filter").value.trim().toLowerCase();
  const rows = view.rows.filter((row) => `${row.address} ${row.state} ${row.condition}`.toLowerCase().includes(wanted));
  rows.sort((a, b) => (view.isReversed ? -1 : 1) * (ORDERS[view.order](a, b) || ORDERS.address(a, b)));
  const pages = Math.max(Math.ceil(rows.length / PAGE_SIZE), 1);
  view.page = Math.min(Math.max(view.page, 0), pages - 1);
  const first = view.page * PAGE_SIZE;
  const shown = rows.slice(first, first + PAGE_SIZE);

  const part = pages > 1 && `${number(first + 1)} to ${number(first + shown.length)} of ${number(rows.length)}`;
  const matches = wanted && `${number(rows.length)} of ${number(view.rows.length)} match`;
  update(find("#replica-count"), view.rows.length ? present([matches, part]).join(", ") : "None is connected.");
  update(find("#replicas tbody"), shown.map(tableRow));
  find("#replicas table").hidden = !view.rows.length;
  find("#replica-filter").hidden = !view.rows.length && !wanted;
  find("#replica-pages").hidden = pages === 1;
  // Unlike `disabled`, this lets a button keep the focus.
  find("#replicas-previous").ariaDisabled = view.page === 0;
  find("#replicas-next").ariaDisabled = view.page === pages - 1;
  for (const button of document.querySelectorAll("[data-sort]")) {
    const isAscending = ["address", "condition"].includes(view.order) !== view.isReversed;
    button.parentNode.ariaSort = button.dataset.sort !== view.order ? null : isAscending ? "ascending" : "descending";
  }
}

function tableRow({ replica, address, condition, state, lag, connected }) {
  const { snapshot_sent_bytes: sent, snapshot_size_bytes: size, lag_seconds } = replica;
  const transfer = replica.state === "snapshot" && sent != null;
  return html(
    "tr",
    // A narrow screen may break it before the port.
    html("td.address", address.split(/(?=:\d+$)/).map((part) => [part, html("wbr")])),
    html(
      "td",
      html("span.state", mark(CONDITIONS[condition]), sentence(state)),
      transfer && html("span.transfer", progress(size ? sent / size : null), portion(sent, size)),
    ),
    html("td.figure", lag == null ? "–" : bytes(lag), lag_seconds >= 1 && `, ${duration(lag_seconds)}`),
    html("td.wide.quiet", sentence(notes(replica).join("; "))),
    html("td.wide.figure", connected == null ? "–" : duration(connected)),
  );
}

function notes({ condition, waiting, kind, route, reason, obstacle, last_full_sync_reason }) {
  const place = ["lagging", "catching_up"].includes(condition) && waiting?.mostly;
  return present([
    place && `${bytes(waiting[`${place}_bytes`])} ${WAITS[place]}`,
    kind !== "replica" && kind,
    route && `${route}: ${words(reason)}`,
    obstacle,
    last_full_sync_reason && `last full sync: ${words(last_full_sync_reason)}`,
  ]);
}

function on(element, type, change) {
  element.addEventListener(type, () => {
    change();
    draw();
  });
}

on(find("#replica-filter"), "input", () => (view.page = 0));
on(find("#replicas-previous"), "click", () => view.page--);
on(find("#replicas-next"), "click", () => view.page++);
for (const button of document.querySelectorAll("[data-sort]")) {
  const order = button.dataset.sort;
  on(button, "click", () => Object.assign(view, { isReversed: view.order === order && !view.isReversed, order, page: 0 }));
}
