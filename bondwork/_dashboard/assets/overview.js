// The top of the page: which escrow this is, how fresh the data are, and the headline figures.

function drawIdentity() {
  const { escrow, chainId, token } = store.status;
  document.title = `Bondwork · ${short(escrow)}`;
  show(
    byId("identity"),
    html("span", {}, "Escrow ", hash(escrow)),
    html("span", {}, `Chain ${chainId}`),
    // Any token can call itself anything, so its address goes with its name.
    token ? html("span", {}, symbol(), ", the token at ", hash(token)) : null,
  );
  for (const unit of document.querySelectorAll(".unit")) show(unit, "in ", symbol());
}

function setStatus(kind, text, notice = "") {
  byId("status").className = kind;
  show(byId("status"), swatch(kind), text);
  byId("notice").hidden = !notice;
  show(byId("notice"), notice);
}

function drawStatus() {
  const { block, searched, head, now, confirmations, complete, away } = store.status;
  const depth = confirmations ? ` · ${plural(confirmations, "confirmation")}` : "";
  const place = `block ${count(block)}${depth}`;
  if (exported) {
    setStatus("snapshot", `Snapshot · ${place} · ${dateTime(now).slice(0, -3)}`);
  } else if (away) {
    const notice = `The node is not answering, so this is the escrow as of block ${count(block)}.`;
    setStatus("away", `Node away · ${place}`, `${notice} The page will catch up when the node is back.`);
  } else if (!complete) {
    const progress = head ? ` It has searched ${count(searched)} of ${count(head)} blocks.` : "";
    const notice = `The dashboard is still reading events, so these figures are incomplete.${progress}`;
    setStatus("reading", `Reading · ${place}`, notice);
  } else {
    setStatus("live", `Live · ${place}`);
  }
}

const tile = (name, value, ...notes) =>
  html("div", {}, html("dt", {}, name), html("dd", { class: "figure" }, value), html("dd", { class: "muted" }, ...notes));

function drawTiles() {
  const { tasks, events } = store;
  const { free = 0, escrowed = 0, staked = 0 } = events.at(-1)?.funds ?? {};
  const open = openTasks().length;
  const slashes = tasks.filter(({ state }) => state === "slashed");
  const taken = slashes.reduce((sum, task) => sum + BigInt(task.slashed), 0n);
  const others = tasks.filter(({ audit }) => audit && audit !== "drawn").length;
  const { drawn, expected } = draws().at(-1);
  const figure = (amount) => [money(amount), " ", html("small", {}, symbol())];
  show(
    byId("tiles"),
    tile("Tasks", count(tasks.length), `${count(open)} open · ${count(tasks.length - open)} ended`),
    tile("Free", figure(free), "to withdraw or lock"),
    tile("Locked", figure(BigInt(escrowed) + BigInt(staked)), money(staked), " in deposits"),
    tile("Audits drawn", count(drawn), `${average(expected)} expected`, others ? ` · ${plural(others, "other audit")}` : null),
    tile("Slashed", figure(taken), `for ${plural(slashes.length, "wrong result")}`),
  );
}
