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

/** Sets the children, but keeps those that are unchanged: they may hold the focus or a selection. */
function show(parent, ...children) {
  patch(parent, fill(parent.cloneNode(false), {}, children));
}

/** An element that stays keeps its listeners, so its place and attributes must determine them. */
function patch(old, fresh) {
  if (old.childNodes.length !== fresh.childNodes.length) return old.replaceChildren(...fresh.childNodes);
  [...fresh.childNodes].forEach((child, index) => {
    const twin = old.childNodes[index];
    if (twin.cloneNode(false).isEqualNode(child.cloneNode(false))) return patch(twin, child);
    const focused = twin === document.activeElement;
    twin.replaceWith(child);
    if (focused) child.focus?.({ preventScroll: true });
  });
}
