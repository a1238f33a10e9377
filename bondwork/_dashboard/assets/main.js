// Starts the page: from the data inside an exported file, or else by asking the server for news.

const POLL_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 30000;

function drawAll() {
  document.querySelector("main").hidden = false;
  drawIdentity();
  drawTiles();
  drawParties();
  drawDeadlines();
  drawSlashes();
  drawTasks();
  drawFunds();
  drawAudits();
  drawTask();
}

function receive(update) {
  // The deadlines come nearer even when nothing happens.
  if (absorb(update)) drawAll();
  else drawDeadlines();
  drawStatus();
}

async function fetchUpdate() {
  const query = new URLSearchParams({ epoch: store.epoch, known: store.events.length });
  try {
    const response = await fetch(`data?${query}`, { signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const update = await fetchUpdate();
  setTimeout(poll, POLL_MILLISECONDS);
  if (update) receive(update);
  else setStatus("away", "Disconnected", "The dashboard's server is not answering, so this page may be out of date.");
}

byId("exact").addEventListener("change", () => store.status && drawAll());
new ResizeObserver(() => {
  if (!store.status) return;
  drawFunds();
  drawAudits();
}).observe(byId("audits"));

if (exported) receive(exported);
else poll();
