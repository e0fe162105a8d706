// A corridor: the time to drive it, and its diagrams.

const DIAGRAM_MARGIN = { left: 104, right: 4, top: 7, bottom: 20 };
const CROSS_STREET_PX = 13;

// Seconds to drive a corridor from the start of a frame, by the drive's own clock.
function corridorTime(data, { segments, metres }, first, speedAt) {
  let [seconds, frame] = [0, first];
  segments.forEach((segment, leg) => {
    for (let ahead = metres[leg]; ; frame++) {
      const speed = Math.max(speedAt(segment, frame), 1) / 3.6;
      const reach = frame === data.nFrames - 1 ? Infinity : speed * ((frame - first + 1) * data.frameS - seconds);
      seconds += Math.min(ahead, reach) / speed;
      if ((ahead -= reach) <= 0) break;
    }
  });
  return seconds;
}

function closureOn(data, { segments }, frame) {
  const closed = closedIn(data, frame);
  const segment = segments.find((s) => closed.has(s));
  return segment === undefined ? "" : `, but ${data.network.name[segment]} is closed`;
}

// The heading that most of its length has.
function headingOf({ network: { heading } }, { segments, metres }) {
  const lengths = new Map();
  segments.forEach((s, leg) => lengths.set(heading[s], (lengths.get(heading[s]) ?? 0) + metres[leg]));
  return [...lengths].sort((a, b) => b[1] - a[1])[0][0];
}

// The cross streets, each with its metres from the start: the two ends first, then the larger streets before the smaller.
function crossStreetsOf({ network: { fromStreet, toStreet } }, { segments, metres }, streets) {
  const weights = new Map(streets.map(({ name, weight }) => [name, weight]));
  let along = 0;
  const met = segments.map((s, leg) => [toStreet[s], (along += metres[leg])]);
  const ends = [[fromStreet[segments[0]], 0], met.pop()];
  return [...ends, ...met.sort(([a], [b]) => (weights.get(b) ?? 0) - (weights.get(a) ?? 0))];
}

// Distance runs upwards, in the direction of travel, and the day from left to right.
class Diagram {
  constructor(canvas, data, corridor, crossStreets, { scale, speedAt, isKnown }) {
    Object.assign(this, { canvas, data, corridor, speedAt });
    const { clientWidth: width, clientHeight: height } = canvas;
    const { left, right, top, bottom } = DIAGRAM_MARGIN;
    const total = sum(corridor.metres);
    this.x = (frame) => left + (frame / data.nFrames) * (width - left - right);
    this.y = (metres) => height - bottom - (metres / total) * (height - top - bottom);
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const context = (this.context = canvas.getContext("2d", { willReadFrequently: true }));
    context.scale(devicePixelRatio, devicePixelRatio);
    let along = 0;
    corridor.segments.forEach((segment, leg) => {
      const [low, high] = [along, (along += corridor.metres[leg])].map((metres) => Math.round(this.y(metres)));
      for (let frame = 0; frame < data.nFrames; frame++) {
        const rank = classOf(scale, speedAt(segment, frame), referenceOf(data, scale, segment, frame));
        const [from, to] = [frame, frame + 1].map((edge) => Math.round(this.x(edge)));
        context.fillStyle = isKnown(segment, frame) ? COLOURS[rank] : GREY;
        context.fillRect(from, high, to - from, low - high);
      }
    });
    this.label(crossStreets, width, height);
    this.picture = context.getImageData(0, 0, canvas.width || 1, canvas.height || 1);
  }

  label(crossStreets, width, height) {
    const { context, data } = this;
    const { left } = DIAGRAM_MARGIN;
    Object.assign(context, { font: LABEL_FONT, fillStyle: INK, textAlign: "right", textBaseline: "middle" });
    const shown = new Map();
    for (const [name, metres] of crossStreets) {
      const y = this.y(metres);
      if (shown.has(name) || [...shown.values()].some((other) => Math.abs(other - y) < CROSS_STREET_PX)) continue;
      shown.set(name, y);
      const most = Math.round(left / 5.2);
      context.fillText(name.length > most ? `${name.slice(0, most - 1)}…` : name, left - 7, y, left - 8);
      context.fillRect(left - 4, Math.round(y) - 0.5, 4, 1);
    }
    const upwards = [...shown.keys()].sort((a, b) => shown.get(b) - shown.get(a));
    this.canvas.ariaLabel = `Speed over the day, past ${upwards.join(", ")}`;
    context.textAlign = "center";
    this.hours = labelledFrames(data, width - left);
    for (const frame of this.hours.slice(data.isHourly ? 0 : 1)) context.fillText(hourOf(data, frame), this.x(frame), height - 7);
  }

  moveCursor(frame) {
    this.frame = frame;
    this.context.putImageData(this.picture, 0, 0);
    this.context.fillRect(this.x(frame + 0.5) - 0.75, 0, 1.5, this.y(0));
  }

  // The segment and the frame under the pointer. An hour's label means that hour, and a street's the frame on show.
  under({ offsetX, offsetY }) {
    const { segments, metres } = this.corridor;
    let along = 0;
    const nearest = (frames, shift) => highestBy(frames, (frame) => -Math.abs(this.x(frame + shift) - offsetX));
    const frame =
      offsetY > this.y(0) ? nearest(this.hours, 0) : offsetX < this.x(0) ? this.frame : nearest([...this.data.clockS.keys()], 0.5);
    const segment = segments.find((_, leg) => this.y((along += metres[leg])) <= offsetY) ?? segments.at(-1);
    return [segment, frame ?? 0];
  }
}

function showCorridor({ data, look: { scale }, streets }, corridor, onChoose) {
  const { speed, source, codes, nFrames, typical, units } = data;
  const crossStreets = crossStreetsOf(data, corridor, streets);
  const stretch = stretchOf(headingOf(data, corridor), crossStreets[0][0], crossStreets[1][0]);
  byId("corridor-way").textContent = `${stretch} · ${formatDistance(units, sum(corridor.metres))} · read upwards\u00a0↑`;
  // Coloured against typical speeds, the typical day would be all one colour.
  const usualScale = scale.key === "typical" ? scalesIn(units).speed : scale;
  byId("diagram-usual").parentNode.hidden = !typical;
  byId("usual-classes").replaceChildren(...(usualScale === scale ? [] : swatchesOf(usualScale)));
  byId("usual-title").textContent =
    typical &&
    `A typical ${typical.dayType}, from ${counted(typical.nDays, "other day")}` +
      (usualScale === scale ? "" : `, in ${units.speed.name}`);

  function draw(id, colours, tipAt) {
    const diagram = new Diagram(byId(id), data, corridor, crossStreets, colours);
    const { canvas } = diagram;
    const hover = (event) =>
      showTip(byId("diagram-tip"), tipAt(...diagram.under(event)), event.offsetX, canvas.offsetTop + event.offsetY);
    canvas.onpointermove = hover;
    canvas.onpointerleave = () => showTip(byId("diagram-tip"));
    // A finger does not hover.
    canvas.onclick = (event) => (onChoose(...diagram.under(event)), hover(event));
    return diagram;
  }
  const today = (s, frame) => speed[s * nFrames + frame];
  const usual = (s, frame) => usualAt(data, s, frame);
  const closed = data.clockS.map((_, frame) => closedIn(data, frame));
  const isKnown = (s, frame) => source[s * nFrames + frame] !== codes.default && !closed[frame].has(s);
  const todayTip = (s, frame) => cellTip(data, s, { frame, scale }).toSpliced(2, 0, `${timeOf(data, frame)}: `);
  const usualTip = (s, frame) => tipOf(data, s, `${timeOf(data, frame)}: typically ${formatSpeed(units, usual(s, frame))}`, "");
  const diagrams = [draw("diagram-day", { scale, speedAt: today, isKnown }, todayTip)];
  if (typical) diagrams.push(draw("diagram-usual", { scale: usualScale, speedAt: usual, isKnown: () => true }, usualTip));
  return {
    moveCursor(frame) {
      const [now, usually] = diagrams.map(({ speedAt }) => (corridorTime(data, corridor, frame, speedAt) / 60).toFixed(1));
      const leaving = `Leaving at ${timeOf(data, frame)}: `;
      byId("corridor-now").replaceChildren(leaving, element("b", {}, `${now} min`), usually ? `, typically ${usually}` : "");
      byId("corridor-now").append(closureOn(data, corridor, frame));
      diagrams.forEach((diagram) => diagram.moveCursor(frame));
    },
  };
}
