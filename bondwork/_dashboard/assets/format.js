// Numbers, money and times as people read them. Money is a BigInt from the data to the text.

const SIGNIFICANT_DIGITS = 4;
const DURATIONS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];

const magnitude = (amount) => (amount < 0n ? -amount : amount);
const count = (number) => number.toLocaleString("en-US");
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const short = (hex) => `${hex.slice(0, 6)}…${hex.slice(-4)}`;
const percent = (share) => (share < 1e-6 ? "< 0.0001%" : `${(share * 100).toPrecision(3)}%`);

/** In whole units, rounded to `places`; with no `places`, every digit that is not a last zero. */
function decimal(amount, decimals, places) {
  const kept = Math.min(places ?? decimals, decimals);
  const step = 10n ** BigInt(decimals - kept);
  const rounded = (magnitude(amount) + step / 2n) / step;
  const unit = 10n ** BigInt(kept);
  let part = kept ? String(rounded % unit).padStart(kept, "0") : "";
  if (places === undefined) part = part.replace(/0+$/, "");
  return `${amount < 0n ? "−" : ""}${count(rounded / unit)}${part && "."}${part}`;
}

/** The places that show the first `digits` digits of `amount`. */
const placesFor = (amount, decimals, digits = SIGNIFICANT_DIGITS) =>
  Math.max(2, decimals - String(magnitude(amount)).length + digits);

/** For an axis, which has no room for a long row of zeros. */
function brief(amount, decimals) {
  const text = decimal(amount, decimals);
  const units = Number(amount) / 10 ** decimals;
  return text.length <= 9 ? text : units.toLocaleString("en-US", { notation: "scientific" }).toLowerCase();
}

function dateTime(seconds) {
  const [date, time] = new Date(seconds * 1000).toISOString().split("T");
  return `${date} ${time.slice(0, 8)}`;
}

/** Such as `3 h 20 min`. */
function duration(seconds) {
  const first = DURATIONS.findIndex(([, size]) => seconds >= size);
  if (first < 0) return "0 s";
  const [[name, size], next] = DURATIONS.slice(first);
  const rest = next ? Math.floor((seconds % size) / next[1]) : 0;
  return `${count(Math.floor(seconds / size))} ${name}${rest ? ` ${rest} ${next[0]}` : ""}`;
}
