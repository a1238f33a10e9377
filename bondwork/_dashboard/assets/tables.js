// The tables of tasks, parties, deadlines and slashes, and the filters on the first.

const ACTORS = { submitted: "server", released: "client", in_audit: "auditor" };

let chosenState = "";

/** A button that lists the tasks with `query` in them, and in `state` if one is given. */
function finder(text, query, state = "") {
  const onclick = () => {
    byId("search").value = query;
    byId("reason").value = "";
    filterBy(state);
    byId("tasks").scrollIntoView();
  };
  return html("button", { class: "link", title: query, value: state, onclick }, text);
}

const account = (address) => finder(hash(short(address)), address);
const accountColumn = (title, role, minor) => ({ title, cell: (task) => account(task[role]), minor });
const timeColumn = (title) => ({
  title,
  cell: ({ latest }) => muted(dateTime(latest.time)),
  key: ({ latest }) => latest.block,
  numeric: true,
  minor: true,
});

const taskTable = new Table(byId("tasks"), 20, [
  {
    title: "Task",
    cell: (task) => taskLink(task, `#${task.number}`, html("code", { class: "minor" }, short(task.id))),
    key: (task) => task.number,
  },
  { title: "State", cell: (task) => badge(task.state) },
  { title: "Audit", cell: (task) => REASONS[task.audit], minor: true },
  accountColumn("Client", "client", true),
  accountColumn("Server", "server", true),
  { title: "Budget", amount: (task) => task.budget, meaning: "For a metered bundle, the ceiling on its wage", minor: true },
  { title: "Wage", amount: (task) => task.wage, footnote: ABOVE_BUDGET },
  { title: "Deposit", amount: (task) => task.deposit, meaning: "That of the task's lot", minor: true },
  {
    title: "Chance",
    meaning: "The probability of being drawn for audit",
    cell: (task) => task.probability && percent(task.probability),
    key: (task) => task.probability ?? 0,
    numeric: true,
  },
  timeColumn("Last event"),
]);

const net = (party) => BigInt(party.earned) - BigInt(party.spent) - BigInt(party.slashed);

const partyTable = new Table(byId("parties"), 8, [
  { title: "Account", cell: (party) => account(party.account) },
  { title: "Role", cell: ({ roles }) => (roles.length ? roles.join(", ") : null) },
  { title: "Tasks", cell: (party) => count(party.tasks), key: (party) => party.tasks, numeric: true, minor: true },
  { title: "Earned", amount: (party) => party.earned, meaning: "Wages, audit fees and deposits taken" },
  { title: "Spent", amount: (party) => party.spent, meaning: "Wages and audit fees" },
  { title: "Slashed", amount: (party) => party.slashed, meaning: "Deposits lost" },
  { title: "Net", amount: net, meaning: "Earned, less spent and slashed. Gas is not counted" },
  { title: "Locked", amount: (party) => party.locked },
  { title: "Free", amount: (party) => party.free },
]);

/** A row is the open tasks that wait on one event's deadline. */
const deadlineTable = new Table(byId("deadlines"), 5, [
  { title: "Due", cell: ([task]) => countdown(task.latest.deadline) },
  { title: "Waiting for", cell: ([task]) => STATES[task.state].act },
  { title: "Party", cell: ([task]) => account(task[ACTORS[task.state]]), minor: true },
  {
    title: "Tasks",
    cell: ([task, ...rest]) =>
      rest.length ? finder(plural(rest.length + 1, "task"), task.latest.id, task.state) : taskLink(task, `#${task.number}`),
    numeric: true,
  },
]);

const slashTable = new Table(byId("slashes"), 5, [
  { title: "Task", cell: (task) => taskLink(task, `#${task.number}`) },
  accountColumn("Server", "server", false),
  {
    title: "Deposit taken",
    meaning: "A lot's deposit is taken only once",
    amount: (task) => (task.slashed === "0" ? undefined : task.slashed),
    cell: () => muted("already taken"),
  },
  timeColumn("When"),
]);

/** A number finds that task, and anything else the tasks with an id or account that holds it. */
function matcher(text) {
  const query = text.trim().toLowerCase();
  if (query === "") return () => true;
  if (/^#?[1-9]\d{0,6}$/.test(query)) return (task) => task.number === Number(query.replace("#", ""));
  // The page's own short form, as in 0x1234…abcd, is found too.
  const [start, end] = query.split("…");
  const holds = (hex) => (end === undefined ? hex.includes(start) : hex.startsWith(start) && hex.endsWith(end));
  const named = (event) => [event.transaction, event.id ?? "", ...event.accounts];
  const events = new Set(store.events.filter((event) => named(event).some((hex) => holds(hex.toLowerCase()))));
  return (task) => holds(task.id) || holds(task.work) || task.events.some((event) => events.has(event));
}

function drawTasks() {
  const [matches, reason] = [matcher(byId("search").value), byId("reason").value];
  const hasReason = (task) => !reason || (reason === "any" ? task.audit : task.audit === reason);
  const found = store.tasks.filter((task) => hasReason(task) && matches(task)).reverse();
  const inState = (state) => (state ? found.filter((task) => task.state === state) : found);
  const chips = ["", ...Object.keys(STATES)].map((state) => {
    const { label = "All", meaning = "" } = STATES[state] ?? {};
    const total = inState(state).length;
    const attributes = {
      class: `chip ${state} ${total ? "" : "none"}`,
      title: meaning,
      "aria-pressed": state === chosenState,
      onclick: () => filterBy(state),
    };
    return html("button", attributes, state ? swatch(state) : null, label, " ", html("b", {}, count(total)));
  });
  show(byId("states"), chips);
  const empty = store.tasks.length ? "No task passes these filters." : "No task has been submitted yet.";
  taskTable.set(inState(chosenState), empty);
}

function filterBy(state) {
  chosenState = state;
  taskTable.rewind();
  drawTasks();
}

function drawParties() {
  const parties = [...store.parties.values()].sort((a, b) => b.tasks - a.tasks);
  partyTable.set(parties, "No account has used this escrow yet.");
}

function drawDeadlines() {
  const waiting = grouped(openTasks(), (task) => task.latest);
  const rows = [...waiting.values()].sort(([a], [b]) => a.latest.deadline - b.latest.deadline);
  deadlineTable.set(rows, "Nothing is waiting on anyone.");
  const left = [...waiting.keys()].map(({ deadline }) => deadline - Math.floor(store.status.now));
  const overdue = left.filter((seconds) => seconds < 0).length;
  const near = left.filter((seconds) => seconds <= NEAR_SECONDS).length - overdue;
  const summary = `${count(overdue)} overdue · ${count(near)} within an hour${exported ? " of the snapshot" : ""}`;
  show(byId("deadlines-summary"), rows.length ? summary : null);
}

function drawSlashes() {
  const slashed = store.tasks.filter((task) => task.state === "slashed");
  slashTable.set(slashed.sort((a, b) => b.latest.block - a.latest.block), "No server has been slashed.");
}

for (const id of ["search", "reason"]) byId(id).addEventListener("input", () => filterBy(chosenState));
