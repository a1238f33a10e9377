// Builds elements. Strings always become text nodes, never markup.

const byId = (id) => document.getElementById(id);

/** An attribute named `onclick` or the like is a listener; children that are null are left out. */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child !== null));
  return element;
}

const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const muted = (...children) => html("span", { class: "muted" }, ...children);

/** Replaces the children unless they would look the same, and keeps the keyboard's place. */
function show(parent, ...children) {
  const fresh = fill(parent.cloneNode(false), {}, children);
  if (fresh.isEqualNode(parent)) return;
  const controls = () => [...parent.querySelectorAll("a, button")];
  const focused = controls().indexOf(document.activeElement);
  parent.replaceChildren(...fresh.childNodes);
  controls()[focused]?.focus({ preventScroll: true });
}
