// The last minutes of throughput and lag. Lines differ in their dashes as well as in colour.

import { find, html, styled, svg, update } from "./dom.js";
import { bytes, duration, rate } from "./format.js";

/** The plot widens through these as the proxy's samples reach further back. */
const WINDOWS_MS = [30_000, 60_000, 120_000, 180_000, 240_000, 300_000];
const STYLES = ["first", "second", "third"];

class Plot {
  samples = [];
  lines = [];
  /** How long before the last sample the legend reads, while the pointer or the keys pick a time. */
  pickedMs = null;

  constructor(selector, format) {
    this.legend = find(`${selector} .legend`);
    this.area = find(`${selector} .plot`);
    this.format = format;
    this.area.addEventListener("pointermove", ({ clientX }) => {
      const { right, width } = this.area.querySelector("svg").getBoundingClientRect();
      this.pick(((right - clientX) / width) * this.windowMs);
    });
    this.area.addEventListener("keydown", ({ key }) => {
      const step = { ArrowLeft: 1, ArrowRight: -1 }[key];
      if (step) this.pick((this.pickedMs ?? 0) + (step * this.windowMs) / 30);
    });
    for (const type of ["pointerleave", "blur"]) this.area.addEventListener(type, () => this.pick(null));
  }

  pick(ageMs) {
    this.pickedMs = ageMs == null ? null : Math.min(Math.max(ageMs, 0), this.windowMs);
    this.draw();
  }

  /** `lines` are pairs of a sample's field and its name. */
  show(series, lines) {
    const end = series.at(-1)?.uptime_ms;
    const aged = series.map((sample) => ({ ...sample, ageMs: end - sample.uptime_ms }));
    this.windowMs = WINDOWS_MS.find((window) => window >= (aged[0]?.ageMs ?? 0)) ?? WINDOWS_MS.at(-1);
    this.samples = aged.filter((sample) => sample.ageMs <= this.windowMs);
    this.lines = lines;
    this.draw();
  }

  draw() {
    const { samples, lines, format, windowMs, pickedMs } = this;
    const highest = Math.max(1024, ...samples.flatMap((sample) => lines.map(([field]) => sample[field] ?? 0)));
    const power = 2 ** Math.ceil(Math.log2(highest));
    const top = highest <= 0.75 * power ? 0.75 * power : power;
    const x = (sample) => 100 - (100 * sample.ageMs) / windowMs;
    const distance = (sample) => Math.abs(sample.ageMs - (pickedMs ?? 0));
    const read = samples.reduce((best, sample) => (distance(sample) < distance(best) ? sample : best), samples[0]);

    const paths = lines.map(([field], place) => {
      const runs = unbroken(samples, field).map((run) => run.map((sample) => [x(sample), 100 - (100 * sample[field]) / top]));
      const outline = (run) => `M${run.map((point) => point.map((value) => value.toFixed(2))).join("L")}h0`;
      const filled = (run) => `${outline(run)}V100H${run[0][0].toFixed(2)}z`;
      return [
        svg("path", { class: `fill ${STYLES[place]}`, d: runs.map(filled).join("") }),
        svg("path", { class: `stroke ${STYLES[place]}`, d: runs.map(outline).join("") }),
      ];
    });
    const cursor = pickedMs != null && read && styled(html("span.cursor", html("span", ago(read.ageMs))), { left: `${x(read)}%` });
    update(
      this.area,
      html("div.y-axis", [top, top / 2, 0].map((value) => html("span", format(value).replace(".0 ", " ")))),
      html(
        "div.canvas",
        svg(
          "svg",
          { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" },
          svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }),
          paths,
        ),
        cursor,
      ),
      html("div.x-axis", [windowMs, windowMs / 2, 0].map((ageMs) => html("span", ago(ageMs)))),
    );
    update(
      this.legend,
      lines.map(([field, name], place) => {
        const value = read?.[field] == null ? "not known" : format(read[field]);
        return html("li", html(`span.key.${STYLES[place]}`), `${name} `, html("strong", value));
      }),
    );
  }
}

const ago = (ageMs) => (ageMs < 500 ? "now" : `${duration(Math.round(ageMs / 1000))} ago`);

/** A figure that was not seen leaves a gap in its line, and does not read as zero. */
function unbroken(samples, field) {
  const runs = [[]];
  for (const sample of samples) {
    if (sample[field] == null) runs.push([]);
    else runs.at(-1).push(sample);
  }
  return runs.filter((run) => run.length);
}

const throughput = new Plot("#throughput", rate);
const lag = new Plot("#lag", bytes);

export function showPlots({ series, status }) {
  throughput.show(series, [["received", "Received"], ["sent", "Sent"]]);
  const lines = [["proxy_lag", status.node ? "Sidecar" : "Proxy"]];
  if (series.some((sample) => sample.replica_lag != null)) lines.push(["replica_lag", "Slowest replica"]);
  if (status.node?.master) lines.push(["redis_lag", "Local Redis"]);
  lag.show(series, lines);
}
