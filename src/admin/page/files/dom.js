// Builds and updates elements. Strings only ever become text nodes, so a peer's text stays text.

const SVG = "http://www.w3.org/2000/svg";

export const find = (selector) => document.querySelector(selector);

/** Leaves out what is null, false or empty, so that a part can be written as `condition && part`. */
export const present = (parts) => parts.flat(Infinity).filter((part) => part != null && part !== false && part !== "");

/** `name` is a tag with any classes, as in "p.quiet". */
export function html(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...present(classes));
  element.append(...present(children));
  return element;
}

export function svg(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

/** The policy forbids style attributes, but not this way of setting them. */
export function styled(element, style) {
  Object.assign(element.style, style);
  return element;
}

/** Gives `parent` these children, and keeps the nodes that are unchanged, so that selected text stays selected. */
export function update(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : document.createTextNode(child)));
  wanted.forEach((child, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(child);
    else if (!old.cloneNode().isEqualNode(child.cloneNode())) old.replaceWith(child);
    else if (child.nodeType === Node.ELEMENT_NODE) update(old, ...child.childNodes);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** Each tone has a shape of its own, so that none relies on colour. */
const SHAPES = {
  good: ["M12 2a10 10 0 1 0 0 20 10 10 0 0 0 0-20z", "m7.5 12.4 3.1 3.1 5.9-6.6"],
  pending: ["M12 2a10 10 0 1 0 0 20 10 10 0 0 0 0-20z", "M12 7v5.3l3.4 2"],
  note: ["M6 3h12a3 3 0 0 1 3 3v12a3 3 0 0 1-3 3H6a3 3 0 0 1-3-3V6a3 3 0 0 1 3-3z", "M12 11.5V17M12 7.4v.1"],
  warning: ["M10.3 3a2 2 0 0 1 3.4 0l9 15.5a2 2 0 0 1-1.7 3H3a2 2 0 0 1-1.7-3z", "M12 8.5v5M12 17.4v.1"],
  critical: ["M7.8 2h8.4L22 7.8v8.4L16.2 22H7.8L2 16.2V7.8z", "m8.6 8.6 6.8 6.8m0-6.8-6.8 6.8"],
  unknown: ["M12 1l11 11-11 11L1 12z", "M9.7 9.8c.4-2.9 4.7-2.6 4.7 0 0 1.7-2.4 1.7-2.4 3.5M12 16.6v.1"],
};

/** With no `label`, the words beside it must say the same. */
export function mark(tone, label) {
  const [outline, sign] = SHAPES[tone] ?? SHAPES.note;
  const meaning = label ? { role: "img", "aria-label": label } : { "aria-hidden": "true" };
  const attributes = { class: `mark ${tone}`, viewBox: "0 0 24 24", ...meaning };
  return svg("svg", attributes, svg("path", { d: outline }), svg("path", { d: sign }));
}

/** A bar that is filled to `share`, or striped if that is not known. */
export function progress(share) {
  if (share == null) return html("span.progress.unbounded");
  return html("span.progress", styled(html("span"), { width: `${Math.min(share, 1) * 100}%` }));
}

/** The report and the log put commands in backticks. */
export function withCode(text) {
  return text.split(/(`[^`]+`)/).map((part, place) => (place % 2 ? html("code", part.slice(1, -1)) : part));
}
