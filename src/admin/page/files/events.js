// The last events of the proxy's log, with their reasons.

import { find, html, mark, update, withCode } from "./dom.js";
import { clock, number, sentence } from "./format.js";

const LEVELS = { ERROR: ["critical", "error"], WARN: ["warning", "warning"], INFO: ["note", "information"] };

let last = { events: [], now: 0 };

export function showEvents(data) {
  last = data;
  const onlyProblems = find("#only-problems").checked;
  const events = data.events.filter((event) => !onlyProblems || event.level !== "INFO");
  update(find("#events"), events.length ? events.map((event) => item(event, data.now)) : html("li.quiet", "None."));
}

function item({ timestamp, first_timestamp, count, level, message, fields }, now) {
  const repeats = count > 1 && html("span.repeats", `${number(count)} times since ${clock(first_timestamp, now)}`);
  const details = fields.map(([name, text]) => html("span", html("span.quiet", name), ` ${text}`));
  return html(
    "li",
    html("time.quiet", clock(timestamp, now)),
    mark(...LEVELS[level]),
    html("div", html("p", withCode(sentence(message)), " ", repeats), details.length > 0 && html("p.fields", details)),
  );
}

find("#only-problems").addEventListener("change", () => showEvents(last));
