// One task's history and facts, in a dialog. The URL's fragment names the task, so it can be shared.

const dialog = document.querySelector("dialog");
const hash = (hex) => html("code", {}, hex);
const taskLink = (task, ...text) => html("a", { href: `#${task.id}` }, ...text);

const AUDIT_OPENINGS = {
  drawn: "Drawn for audit",
  challenged: "Challenged by the client",
  unrevealed: "Sent to audit, since the client missed its reveal",
  metered: "Billed by the server, which opened its audit",
};

const ABOVE_BUDGET = {
  applies: (task) => task.wage !== undefined && BigInt(task.wage) > BigInt(task.budget),
  text:
    "This wage is above its task's budget, which is allowed: tasks that are released together pool their budgets, " +
    "so the others got less. The escrow checked that their wages and expected audit fees fit the total.",
};

function whatHappened(task, event) {
  switch (event.kind) {
    case "Submitted":
      return task.metered ? "Submitted by the client, as a metered bundle" : "Submitted by the client";
    case "Released":
      return "Released by the server";
    case "AuditOpened":
      return AUDIT_OPENINGS[task.audit];
    default:
      return STATES[task.state].meaning;
  }
}

function timeline(task) {
  const steps = task.events.map((event) =>
    html(
      "li",
      { class: event === task.latest ? task.state : "" },
      html("b", {}, whatHappened(task, event)),
      muted(`${dateTime(event.time)} · block ${count(event.block)}`),
      hash(event.transaction),
    ),
  );
  const { act } = STATES[task.state];
  const { deadline } = task.latest;
  const next = act ? html("li", { class: "next" }, html("b", {}, act), muted(`by ${dateTime(deadline)}`)) : null;
  return html("ol", { class: "timeline" }, steps, next);
}

/** Leaves out the facts that the task does not have yet. */
function facts(rows) {
  const known = rows.filter(([, value]) => value !== undefined);
  const items = known.flatMap(([name, value, view]) => [html("dt", {}, name), html("dd", {}, view(value))]);
  return html("dl", { class: "facts" }, items);
}

/** A metered bundle has bounds where another task has prices. */
function prices({ metered, cost, auditCost, budget }) {
  const names = metered ? ["Fee floor", "Fee ceiling", "Wage ceiling"] : ["Cost", "Audit cost", "Budget"];
  return [cost, auditCost, budget].map((amount, index) => [names[index], amount, exactMoney]);
}

function drawTask() {
  const task = location.hash && store.tasks.find(({ id }) => `#${id}` === location.hash);
  if (!task) return dialog.close();
  show(byId("task-title"), `Task ${task.number}`, badge(task.state));
  show(
    byId("task"),
    html("h3", {}, "History and transactions"),
    timeline(task),
    html("h3", {}, "Money"),
    facts([
      ...prices(task),
      ["Wage", task.wage, exactMoney],
      ["Audit fee", task.fee, exactMoney],
      ["Deposit", task.deposit, exactMoney],
      ["Deposit taken", task.slashed, exactMoney],
      ["Lot", task.lotSize, (size) => plural(size, "task")],
      ["Audit chance", task.probability, percent],
    ]),
    ABOVE_BUDGET.applies(task) ? html("p", { class: "footnote" }, ABOVE_BUDGET.text) : null,
    html("h3", {}, "On chain"),
    facts([
      ["Client", task.client, hash],
      ["Server", task.server, hash],
      ["Auditor", task.auditor, hash],
      ["Task", task.id, hash],
      ["Work", task.work, hash],
      ["Batch", task.events[0].id, hash],
      ["Release", task.events[1]?.id, hash],
      [task.metered ? "Verdict" : "Auditor's output", task.outputHash, hash],
    ]),
  );
  if (!dialog.open) dialog.showModal();
}

function closeTask() {
  history.replaceState(null, "", location.href.split("#")[0]);
  dialog.close();
}

addEventListener("hashchange", drawTask);
byId("close").addEventListener("click", closeTask);
dialog.addEventListener("cancel", closeTask);
dialog.addEventListener("click", ({ target }) => target === dialog && closeTask());
