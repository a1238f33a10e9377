// The two charts, in SVG. Floats place the marks; the amounts that are written out stay exact.

const MARGIN = { top: 10, right: 6, bottom: 24 };
const CHARACTER_WIDTH = 6.5;
const STRIP_WIDTH = 4;

const FUNDS = { free: "Free", escrowed: "Locked for wages and fees", staked: "Locked in deposits" };
const AUDITS = { drawn: "Drawn", expected: "Expected", band: "± 2 standard deviations" };

/** Whole multiples of 1, 2 or 5 times a power of ten, as BigInts, from zero to `top` or past it. */
function ticks(top, mostSteps) {
  const rough = Math.max(1, top / mostSteps);
  const power = 10n ** BigInt(Math.floor(Math.log10(rough)));
  const step = [1n, 2n, 5n, 10n].map((factor) => factor * power).find((size) => size >= rough) ?? 10n * power;
  const steps = Math.max(1, Math.ceil(top / Number(step)));
  return Array.from({ length: steps + 1 }, (_, index) => BigInt(index) * step);
}

/**
 * Pairs of a place and a point. Where a strip holds several points, the one of most `weight` fills
 * it, so that no peak is lost, and the last one follows, so that no peak outlasts its strip.
 */
function thinned(points, x, weight) {
  const strips = grouped(points, (point) => Math.floor(x(point.x) / STRIP_WIDTH));
  return [...strips].flatMap(([strip, members]) => {
    if (members.length === 1) return [[x(members[0].x), members[0]]];
    const peak = members.reduce((best, point) => (weight(point) > weight(best) ? point : best));
    const start = Math.max(strip * STRIP_WIDTH, x(points[0].x));
    const end = Math.min((strip + 1) * STRIP_WIDTH, x(points.at(-1).x));
    return [[start, peak], [end, members.at(-1)]];
  });
}

/** The corners of a line that keeps each value until the next. */
const stairs = (placed, y) =>
  placed.flatMap(([at, point], index) => [`${at},${y(placed[Math.max(0, index - 1)][1])}`, `${at},${y(point)}`]);

const between = (upper, lower, name) =>
  svg("polygon", { class: `area ${name}`, points: [...upper, ...[...lower].reverse()].join(" ") });

const line = (corners, name) => svg("polyline", { class: `line ${name}`, points: corners.join(" ") });

/**
 * Draws the axes around `marks(x, y)`, and `tip(point)` for the point under the pointer. With no
 * `xLabel` it is the upper of two panels, which give the same `characters` so that they line up.
 */
function plot(box, { label, points, levels, characters, xLabel, yLabel, marks, tip }) {
  const { clientWidth: width, clientHeight: height } = box;
  const left = 12 + characters * CHARACTER_WIDTH;
  const [right, bottom] = [width - MARGIN.right, height - (xLabel ? MARGIN.bottom : MARGIN.top)];
  const [first, span] = [points[0].x, points.at(-1).x - points[0].x];
  const x = (value) => left + ((value - first) / span) * (right - left);
  const y = (value) => bottom - (value / Number(levels.at(-1))) * (bottom - MARGIN.top);
  const pointAt = (value) => points.findLast((point) => point.x <= value) ?? points[0];

  const grid = levels.flatMap((level) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: y(Number(level)), y2: y(Number(level)) }),
    svg("text", { x: left - 8, y: y(Number(level)) + 4, "text-anchor": "end" }, yLabel(level)),
  ]);
  const anchors = { start: first, end: first + span };
  if (right - left > 420 && span > 3) anchors.middle = first + Math.round(span / 2);
  const captions = Object.entries(xLabel ? anchors : {}).map(([anchor, value]) =>
    svg("text", { x: x(value), y: height - 4, "text-anchor": anchor }, xLabel(pointAt(value), value)),
  );

  const rule = svg("line", { class: "rule", y1: MARGIN.top, y2: bottom });
  const note = html("div", { class: "tip" });
  const point = ({ clientX }) => {
    const at = Math.min(right, Math.max(left, clientX - box.getBoundingClientRect().left));
    show(note, tip(pointAt(first + ((at - left) / (right - left)) * span)));
    fill(rule, { x1: at, x2: at }, []);
    note.className = `tip shown ${at > width / 2 ? "left" : "right"}`;
  };
  const attributes = { width, height, role: "img", "aria-label": label, onpointermove: point, onpointerdown: point };
  box.replaceChildren(svg("svg", attributes, grid, marks(x, y), captions, rule), note);
}

const swatch = (name) => html("i", { class: `swatch ${name}` });
const tipRow = (name, label, value) => html("p", {}, swatch(name), muted(label), value);
const legend = (keys) => Object.entries(keys).map(([name, label]) => html("span", {}, swatch(name), label));
const longest = (labels) => Math.max(...labels.map((label) => label.length));
const nothingToPlot = (box, why) => box.replaceChildren(html("p", { class: "empty" }, why));

/**
 * Free funds are often many times the locked ones, so each has a panel and a scale of its own. They
 * run along blocks, which keep pace with time on a public chain and spread out a local one's bursts.
 */
function drawFunds() {
  const blocks = store.events.filter((event, index) => event.block !== store.events[index + 1]?.block);
  show(byId("funds-legend"), blocks.length ? legend(FUNDS) : null);
  if (blocks.length === 0) {
    byId("free").replaceChildren();
    return nothingToPlot(byId("locked"), "Nobody has funded this escrow yet.");
  }
  const points = blocks.map((event) => {
    const [free, escrowed, staked] = Object.keys(FUNDS).map((name) => Number(event.funds[name]));
    return { x: event.block, event, floor: 0, free, staked, escrowed: staked + escrowed };
  });
  // The last block needs some width too.
  const end = points.at(-1);
  points.push({ ...end, x: end.x + Math.max(1, (end.x - points[0].x) / 100) });

  const peak = (name) => points.reduce((most, point) => Math.max(most, point[name]), 0);
  const [upper, lower] = [ticks(peak("free"), 2), ticks(peak("escrowed"), 4)];
  const yLabel = (level) => brief(level, store.status.decimals);
  const common = { points, yLabel, characters: longest([...upper, ...lower].map(yLabel)), tip: fundsTip };
  const oneDay = dateTime(blocks[0].time).slice(0, 10) === dateTime(end.event.time).slice(0, 10);
  plot(byId("free"), { ...common, label: "Free funds over time", levels: upper, marks: stack(points, ["free"]) });
  plot(byId("locked"), {
    ...common,
    label: "Locked funds over time",
    levels: lower,
    marks: stack(points, ["staked", "escrowed"]),
    xLabel: ({ event }) => (oneDay ? dateTime(event.time).slice(-8) : dateTime(event.time).slice(0, -3)),
  });
}

/** Layers from the bottom up. A point holds the height of the top of each. */
const stack = (points, names) => (x, y) => {
  const kept = thinned(points, x, (point) => point[names.at(-1)]);
  const edge = (name) => stairs(kept, (point) => y(point[name]));
  return names.map((name, layer) => between(edge(name), edge(names[layer - 1] ?? "floor"), name));
};

const fundsTip = ({ event }) => [
  html("b", {}, `Block ${count(event.block)} · ${dateTime(event.time)}`),
  ...Object.entries(FUNDS).map(([name, label]) => tipRow(name, label, money(event.funds[name]))),
];

/** The running totals after each reveal, where `x` counts the tasks that faced a draw. */
function draws() {
  const points = [{ x: 0, drawn: 0, expected: 0, variance: 0 }];
  for (const { draw } of store.events) {
    if (!draw) continue;
    const last = points.at(-1);
    points.push({
      x: last.x + draw.tasks,
      drawn: last.drawn + draw.drawn,
      expected: last.expected + draw.expected,
      variance: last.variance + draw.variance,
    });
  }
  return points;
}

const spread = ({ variance }) => 2 * Math.sqrt(variance);
const average = (number) =>
  number.toLocaleString("en-US", number < 1 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 1 });

function drawAudits() {
  const points = draws();
  show(byId("audits-legend"), points.length > 1 ? legend(AUDITS) : null);
  if (points.length === 1) return nothingToPlot(byId("audits"), "No task has faced a draw yet.");
  const end = points.at(-1);
  const levels = ticks(Math.max(end.drawn, end.expected + spread(end)), 6);
  plot(byId("audits"), {
    label: `${count(end.drawn)} tasks drawn for audit, against ${average(end.expected)} expected`,
    points,
    levels,
    characters: longest(levels.map(count)),
    xLabel: (_, tasks) => (tasks ? plural(tasks, "task") : "0"),
    yLabel: count,
    marks(x, y) {
      const kept = thinned(points, x, (point) => point.x);
      const path = (value) => kept.map(([at, point]) => `${at},${y(Math.max(0, value(point)))}`);
      const edge = (side) => path((point) => point.expected + side * spread(point));
      return [between(edge(1), edge(-1), "band"), line(edge(0), "expected"), line(path((point) => point.drawn), "drawn")];
    },
    tip: (point) => [
      html("b", {}, `After ${plural(point.x, "task")}`),
      tipRow("drawn", "Drawn", count(point.drawn)),
      tipRow("expected", "Expected", `${average(point.expected)} ± ${average(spread(point))}`),
    ],
  });
}
