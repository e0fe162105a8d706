// The corridors' diagrams, the day's jams, and the map's gaps.

const DIAGRAM_MARGIN = { left: 44, right: 4, top: 5, bottom: 16 };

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

// Distance runs upwards, in the direction of travel, and the day from left to right.
class Diagram {
  constructor(canvas, data, corridor, scale, speedAt, isKnown) {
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
    this.label(total, height);
    this.picture = context.getImageData(0, 0, canvas.width || 1, canvas.height || 1);
  }

  label(total, height) {
    const { context, data } = this;
    Object.assign(context, { font: LABEL_FONT, fillStyle: INK, textAlign: "right", textBaseline: "middle" });
    const unit = data.units.long;
    for (const metres of [0, total / 2, total])
      context.fillText(`${(metres / unit.metres).toFixed(1)} ${unit.name}`, DIAGRAM_MARGIN.left - 4, this.y(metres), 40);
    context.textAlign = "center";
    for (let hour = 4; hour < 24; hour += 4)
      context.fillText(formatClock(hour * 3600), this.x(frameAt(data, hour * 3600)), height - 6);
  }

  moveCursor(frame) {
    this.context.putImageData(this.picture, 0, 0);
    this.context.fillRect(this.x(frame + 0.5) - 0.75, 0, 1.5, this.y(0));
  }

  // The segment and the frame under a click.
  under({ offsetX, offsetY }) {
    const { segments, metres } = this.corridor;
    let along = 0;
    const frame = Math.floor((offsetX - this.x(0)) / (this.x(1) - this.x(0)));
    const segment = segments.find((_, leg) => this.y((along += metres[leg])) <= offsetY) ?? segments.at(-1);
    return [segment, Math.min(Math.max(frame, 0), this.data.nFrames - 1)];
  }
}

function showCorridor(data, corridor, scale, onChoose) {
  const { speed, source, codes, nFrames, typical } = data;
  const [today, usual] = [(s, frame) => speed[s * nFrames + frame], (s, frame) => usualAt(data, s, frame)];
  const isKnown = (s, frame) => source[s * nFrames + frame] !== codes.default;
  byId("diagram-usual").parentNode.hidden = !typical;
  const diagrams = [new Diagram(byId("diagram-day"), data, corridor, scale, today, isKnown)];
  if (typical) {
    const days = `${typical.nDays} day${typical.nDays === 1 ? "" : "s"}`;
    byId("usual-title").textContent = `A usual ${typical.dayType} by the hour, from ${days}`;
    diagrams.push(new Diagram(byId("diagram-usual"), data, corridor, scale, usual, () => true));
  }
  for (const diagram of diagrams) diagram.canvas.onclick = (event) => onChoose(...diagram.under(event));
  return {
    moveCursor(frame) {
      const [now, usually] = diagrams.map(({ speedAt }) => (corridorTime(data, corridor, frame, speedAt) / 60).toFixed(1));
      const leaving = `Leaving at ${formatClock(data.clockS[frame])}: `;
      byId("corridor-now").replaceChildren(leaving, element("b", {}, `${now} min`), usually ? `, usually ${usually}` : "");
      diagrams.forEach((diagram) => diagram.moveCursor(frame));
    },
  };
}

function placeButton(onclick, name, figure, note) {
  const parts = Object.entries({ name, delay: figure, note }).map(([className, text]) => element("span", { className }, text));
  return element("li", {}, element("button", { onclick }, ...parts));
}

// The frame in which an event's head was slowest.
function worstFrameOf(data, { segment, startS, endS }) {
  const first = Math.floor(startS / data.frameS);
  const speeds = data.speed.subarray(segment * data.nFrames).subarray(first, Math.ceil(endS / data.frameS));
  return first + speeds.indexOf(Math.min(...speeds));
}

function habitOf({ isRecurring }) {
  return isRecurring === null ? "" : isRecurring ? " · usual here" : " · unusual";
}

function showEvents(data, onChoose) {
  const { count, worst } = data.events ?? { worst: [] };
  const shown = count > worst.length ? `The worst ${worst.length} of ${formatCount(count)}` : `${count} in all`;
  byId("events-note").textContent = !data.events
    ? "The congestion_events table has not been built."
    : count
      ? `${shown}, by the time that the fleet lost in them.`
      : "None in which several vehicles were seen.";
  const clock = (seconds) => formatClock((data.clockS[Math.floor(seconds / data.frameS)] ?? 86400) + (seconds % data.frameS));
  for (const event of worst) {

    const facts = `${clock(event.startS)}–${clock(event.endS)} · ${formatLength(data.units.short, event.queueM)}${habitOf(event)}`;
    const [name, note] = [nameOf(data, event.segment), `${facts} · ${placeOf(data, event.segment)}`];
    byId("events").append(placeButton(() => onChoose(event), name, `${formatCount(Math.max(event.delayMin, 1))} min`, note));
  }
}

function showGaps(data, onChoose) {
  byId("map-gaps").hidden = !data.gaps.length;
  for (const { segment, kind, lon, lat, vehicles } of data.gaps) {
    const what = kind === "missing_road" ? "No road where they drove" : "Driven against its one-way";
    const note = `${what}, at ${lon}, ${lat}`;
    byId("gaps").append(placeButton(() => onChoose([segment]), nameOf(data, segment), `${vehicles} vehicles`, note));
  }
}
