// Numbers, times and places in words. The names themselves come from the table segment_names.

const SOURCE_WORDS = {
  measured: "Measured",
  traversed: "Estimated from vehicles that drove through",
  pooled: "Mean of this segment's hour or day",
  correlated: "Estimated from nearby times and roads",
  history: "Estimated from this segment at other times",
  default: "Too little evidence: a default for such roads",
};

function formatCount(value) {
  return Math.round(value).toLocaleString("en");
}

function formatSpeed({ speed }, ...kmh) {
  return `${kmh.map((value) => Math.round(value / speed.kmh)).join("–")} ${speed.name}`;
}

// With a space that does not break.
function formatLength(unit, metres) {
  return `${formatCount(metres / unit.metres)}\u00a0${unit.name}`;
}

function formatShare(share) {
  return share > 0 && share < 0.0005 ? "< 0.1%" : `${(100 * share).toFixed(1)}%`;
}

function formatClock(seconds, withSeconds = false) {
  const parts = [seconds / 3600, (seconds / 60) % 60, ...(withSeconds ? [seconds % 60] : [])];
  return parts.map((part) => String(Math.floor(part)).padStart(2, "0")).join(":");
}

function formatDays(first, last, dateStyle) {
  return new Intl.DateTimeFormat("en-GB", { dateStyle, timeZone: "UTC" }).formatRange(new Date(first), new Date(last));
}

function formatSpan(seconds) {
  return seconds % 60 ? `${seconds}-second` : `${seconds / 60}-minute`;
}

function formatDistance({ short, long }, metres) {
  return metres <= 1000 || metres >= 100 * long.metres
    ? formatLength(metres <= 1000 ? short : long, metres)
    : `${(metres / long.metres).toFixed(1)}\u00a0${long.name}`;
}

// Such as "6 min 17 s". Longer times are less exact.
function formatDelay(seconds) {
  const [whole, minutes] = [Math.round(seconds), Math.round(seconds / 60)];
  const parts = whole < 600 ? { min: Math.floor(whole / 60), s: whole % 60 } : { h: Math.floor(minutes / 60), min: minutes % 60 };
  const said = Object.entries(parts).filter(([, count]) => count).map(([unit, count]) => `${count}\u00a0${unit}`);
  return said.join("\u00a0") || "0\u00a0s";
}

function counted(count, noun) {
  return `${formatCount(count)}\u00a0${noun}${count === 1 ? "" : "s"}`;
}

// A frame's start. When the clocks go back an hour comes twice, and the second time is marked.
function timeOf({ clockS, frameS }, frame, mark = " (again)") {
  const isRepeated = clockS.some((start, earlier) => earlier < frame && start >= clockS[frame]);
  return formatClock(clockS[frame], frameS % 60) + (isRepeated ? mark : "");
}

// Such as "Eastbound, 5th Street to 4th Street".
function stretchOf(heading, from, to) {
  return `${heading}, ${from} to ${to}`;
}

function placeOf({ network: { heading, fromStreet, toStreet } }, segment) {
  const [from, to] = [fromStreet[segment], toStreet[segment]];
  return from === to ? `${heading[segment]} at ${to}` : stretchOf(heading[segment], from, to);
}
