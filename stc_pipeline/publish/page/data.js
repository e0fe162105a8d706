// The day's data, unpacked from the page. packing.py is the other half.

async function inflate(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackJson(base64) {
  return JSON.parse(new TextDecoder().decode(await inflate(base64)));
}

// A plane has a byte for each cell, at segment * nFrames + frame.
async function unpackPlane(base64) {
  const plane = await inflate(base64);
  for (let i = 1; i < plane.length; i++) plane[i] += plane[i - 1];
  return plane;
}

async function unpackPlanes(packed) {
  const planes = {};
  for (const [name, base64] of Object.entries(packed)) planes[name] = await unpackPlane(base64);
  return planes;
}

// Segment s has the points from starts[s] up to starts[s + 1], in metres.
function unpackLines({ counts, steps, unitsPerMetre }) {
  const starts = new Int32Array(counts.length + 1);
  counts.forEach((count, s) => (starts[s + 1] = starts[s] + count));
  const xs = new Float64Array(steps.length / 2);
  const ys = new Float64Array(xs.length);
  for (let p = 0, x = 0, y = 0; p < xs.length; p++) {
    xs[p] = (x += steps[2 * p]) / unitsPerMetre;
    ys[p] = (y += steps[2 * p + 1]) / unitsPerMetre;
  }
  return { starts, xs, ys };
}

async function loadData() {
  const holder = document.getElementById("packed");
  const packed = JSON.parse(holder.textContent);
  holder.remove();
  const [facts, network] = await Promise.all([packed.facts, packed.network].map(unpackJson));
  return {
    ...facts,
    ...(await unpackPlanes(packed.planes ?? {})),
    network,
    isFromOsm: network.isFromOsm,
    units: facts.inMiles ? MILES : METRIC,
    lines: unpackLines(network.lines),
    nSegments: network.id.length,
    nFrames: facts.clockS?.length,
    codes: Object.fromEntries(facts.sources.map((name, code) => [name, code])),
  };
}

// The segments that are closed in a frame. A live closure is taken to go on.
function closedIn({ closures = [], isLive, frameS }, frame) {
  const isOn = ({ startS, endS }) => isLive || (startS <= frame * frameS && frame * frameS < (endS ?? Infinity));
  return new Set(closures.flatMap(({ spells }) => spells.filter(isOn).map(({ segment }) => segment)));
}

// The 80% band of a cell, or null if the method gives none.
function bandOf(data, cell) {
  if (!data.below) return null;
  return [(data.speed[cell] - data.below[cell]) & 255, (data.speed[cell] + data.above[cell]) & 255];
}
