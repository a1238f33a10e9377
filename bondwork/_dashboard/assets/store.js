// What the page knows of the escrow, and the plain ways to show a piece of it.

const NEAR_SECONDS = 3600;

/** In the order of a task's life. An open state says which party must `act`, and how. */
const STATES = {
  submitted: { label: "Submitted", meaning: "Not yet released", act: "Server to release" },
  released: { label: "Released", meaning: "Not yet revealed", act: "Client to reveal" },
  in_audit: { label: "In audit", meaning: "Waiting for the verdict", act: "Auditor to answer" },
  paid: { label: "Paid", meaning: "Not audited, so the server was paid" },
  matched: { label: "Matched", meaning: "The auditor agreed, so the server was paid" },
  slashed: { label: "Slashed", meaning: "The auditor disagreed, so the server lost wage and deposit" },
  void: { label: "Void", meaning: "No verdict on a drawn or metered task, so each side got its money back" },
  lapsed: { label: "Lapsed", meaning: "No verdict on a task that was not drawn, so the server was paid" },
  refunded: { label: "Refunded", meaning: "Never released, so the client got its money back" },
};
const REASONS = { drawn: "Drawn", challenged: "Challenged", unrevealed: "Missed reveal", metered: "Metered" };

/** The data inside an exported file, or null on a live page. */
const exported = JSON.parse(byId("data").textContent);
const store = { epoch: "", status: null, events: [], tasks: [], parties: new Map() };

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(key(item))) groups.set(key(item), []);
    groups.get(key(item)).push(item);
  }
  return groups;
}

const openTasks = () => store.tasks.filter(({ state }) => STATES[state].act);

/** Takes in an update from the feed, and returns whether any row changed. */
function absorb(update) {
  const fresh = update.epoch !== store.epoch;
  if (fresh) Object.assign(store, { epoch: update.epoch, events: [], tasks: [], parties: new Map() });
  store.status = update.status;
  for (const event of update.events) store.events.push(event);
  for (const party of update.parties) store.parties.set(party.account, party);
  for (const task of update.tasks) {
    task.events = task.events.map((index) => store.events[index]);
    [task.client, task.server, task.auditor] = task.events[0].accounts;
    task.latest = task.events.at(-1);
    store.tasks[task.number - 1] = task;
  }
  return fresh || update.events.length > 0;
}

const exactly = (amount) => decimal(BigInt(amount), store.status.decimals);
const symbol = () => html("bdi", {}, store.status.symbol);
const exactMoney = (amount) => html("span", {}, exactly(amount), " ", symbol());

/** Rounded like `model`, so that a column lines up, but never so far that it looks like zero. */
function money(digits, model = digits) {
  const [amount, { decimals }] = [BigInt(digits), store.status];
  if (amount === 0n) return muted("0");
  const places = Math.max(placesFor(BigInt(model), decimals), placesFor(amount, decimals, 1));
  const text = byId("exact").checked ? exactly(amount) : decimal(amount, decimals, places);
  return html("span", { title: exactly(amount) }, text);
}

const badge = (state) =>
  html("span", { class: `badge ${state}`, title: STATES[state].meaning }, STATES[state].label);

/** A party may act up to and including its deadline. */
function countdown(deadline) {
  const left = deadline - Math.floor(store.status.now);
  const title = `${dateTime(deadline)} UTC`;
  if (left < 0) return html("span", { class: "badge overdue", title }, `${duration(-left)} overdue`);
  const urgency = left <= NEAR_SECONDS ? "near" : "far";
  return html("span", { class: `badge ${urgency}`, title }, `in ${duration(left)}`);
}
