// Figures as text, in the units that `psync-proxy status` uses.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const NUMBER = new Intl.NumberFormat("en");
const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

export const number = (value) => NUMBER.format(value);

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** A label of the report, such as `catching_up`, as words. */
export const words = (label) => label.replaceAll("_", " ");

export function bytes(value) {
  let unit = 0;
  for (; value >= 1023.95 && unit < UNITS.length - 1; unit++) value /= 1024;
  return `${value.toFixed(unit ? 1 : 0)} ${UNITS[unit]}`;
}

export const rate = (value) => `${bytes(value)}/s`;

/** So much of a total, which may not be known. */
export const portion = (done, total) => (total ? `${Math.floor((100 * done) / total)}% of ${bytes(total)}` : bytes(done));

/** The two largest units, such as "3m 20s". */
export function duration(seconds) {
  const whole = Math.max(Math.floor(seconds), 0);
  const two = (large, size, small, step) =>
    `${Math.floor(whole / size)}${large}` + (whole % size >= step ? ` ${Math.floor((whole % size) / step)}${small}` : "");
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return two("m", 60, "s", 1);
  return whole < 86400 ? two("h", 3600, "m", 60) : two("d", 86400, "h", 3600);
}

/** The time of day, with the day if that is not the one of `now`. Both are Unix seconds. */
export function clock(timestamp, now = timestamp) {
  const [day, today] = [timestamp, now].map((seconds) => DAY.format(seconds * 1000));
  return (day === today ? "" : `${day} `) + TIME.format(timestamp * 1000);
}
