// The time line of what `export` and `restore` can give: a track for the data directory, and one for the archive.

import { find, html, present, styled, update } from "./dom.js";
import { clock, duration } from "./format.js";

export function showRestorable({ status, now }) {
  const tracks = present([localTrack(status), status.archive && archiveTrack(status.archive)]);
  const times = tracks.flatMap(({ spans }) => spans.flatMap((span) => [span.from_timestamp, span.to_timestamp]));
  // A clock that was set back can put a span after the present.
  const [start, end] = [Math.min(now - 1, ...times), Math.max(now, ...times)];
  const share = (seconds) => `${(100 * seconds) / (end - start)}%`;
  const bar = ({ from_timestamp: from, to_timestamp: to }) =>
    styled(html("span.span"), { left: `min(${share(from - start)}, 100% - 4px)`, width: share(to - from) });
  const hasSnapshot = ({ spans, snapshot }) => spans.length > 0 && snapshot >= start && snapshot <= end;
  const diamond = (track) => hasSnapshot(track) && styled(html("span.snapshot"), { left: share(track.snapshot - start) });
  const ticks = [start, (start + end) / 2, end].map((time) => html("span", time === now ? "now" : clock(time, now)));
  find("#key-of-snapshot").hidden = !tracks.some(hasSnapshot);
  update(
    find("#restorable"),
    tracks.map((track) => [
      html("p", html("strong", track.name), " ", html("span.quiet", track.spans.length ? describe(track.spans, now) : track.none)),
      html("div.track", track.spans.map(bar), diamond(track)),
    ]),
    times.length > 0 && html("div.x-axis", ticks),
  );
}

function localTrack({ reach, snapshot }) {
  const none = "Nothing: no snapshot joins the backlog on disk.";
  return { name: "Data directory", spans: present([reach]), snapshot: snapshot?.timestamp, none };
}

function archiveTrack({ spans, snapshot_timestamp }) {
  return { name: "Archive", spans, snapshot: snapshot_timestamp, none: "This proxy knows of nothing there." };
}

function describe(spans, now) {
  const time = (timestamp) => clock(timestamp, now) + (now - timestamp < 3 ? "" : ` (${duration(now - timestamp)} ago)`);
  const from = Math.min(...spans.map((span) => span.from_timestamp));
  const to = Math.max(...spans.map((span) => span.to_timestamp));
  return `From ${time(from)} to ${time(to)}` + (spans.length > 1 ? `, in ${spans.length} separate spans` : "");
}
