// The lists of closures, jams, bottlenecks and gaps. A place's key, such as "jam:2", names it in the page's address.

const LEADING_JAMS = 5;

function placeButton(properties, name, figure, note, ...more) {
  const parts = Object.entries({ name, delay: figure, note }).map(([className, text]) => element("span", { className }, text));
  return element("li", {}, element("button", properties, ...more, ...parts));
}

function listPlaces(id, kind, places, onChoose, describe) {
  const items = places.map((place, index) => {
    const value = `${kind}:${index + 1}`;
    return placeButton({ value, onclick: () => onChoose(value) }, ...describe(place, index + 1));
  });
  byId(id).replaceChildren(...items);
  return items;
}

function lostSeconds({ speed, nFrames, network: { lengthM, freeFlow } }, segment, frame) {
  return 3.6 * lengthM[segment] * (1 / Math.max(speed[segment * nFrames + frame], 1) - 1 / Math.max(freeFlow[segment], 1));
}

function highestBy(items, score) {
  const scores = items.map(score);
  return items[scores.indexOf(Math.max(...scores))];
}

// The frame in which a queue cost most time.
function worstFrameOf(data, { segments, startS = 0, endS }) {
  const frames = [...data.clockS.keys()].slice(Math.floor(startS / data.frameS), Math.ceil((endS ?? Infinity) / data.frameS));
  return highestBy(frames, (frame) => sum(segments.map((segment) => lostSeconds(data, segment, frame))));
}

function habitOf({ isRecurring }) {
  return isRecurring === null ? "" : isRecurring ? " · often jammed" : " · unusual";
}

// A jam may branch, so it is placed by its head.
function headOf({ network: { heading, toStreet } }, { segment }) {
  return `${heading[segment]}, up to ${toStreet[segment]}`;
}

// Its times are in seconds after the day's start. It has no end while it is going on.
function spanOf({ clockS, frameS, isPartial }, { startS, endS }) {
  if (isPartial && endS >= (clockS.length - 1) * frameS) endS = null;
  const clock = (seconds) => formatClock((clockS[Math.floor(seconds / frameS)] ?? 86400) + (seconds % frameS));
  const start = startS < 0 ? "the day before" : clock(startS);
  return endS === null ? `Since ${start}` : startS < 0 ? `From ${start} to ${clock(endS)}` : `${start}–${clock(endS)}`;
}

function showClosures(data, timesOf, onChoose) {
  byId("closed-roads").hidden = byId("legend-closed").hidden = !data.closures.length;
  listPlaces("closures", "closure", data.closures, onChoose, (closure) => [
    closure.name,
    "closed",
    `${timesOf(closure)} · ${closure.heading} · ` +
      (closure.passes === null ? "next to no vehicles" : counted(closure.passes, "vehicle")) +
      ` where ${closure.expected} were due`,
  ]);
}

function showEvents(data, onChoose) {
  const { count, worst } = data.events ?? { worst: [] };
  const plus = worst.some(({ isExcess }) => isExcess) ? "; with a +, beyond what is usual there and then" : "";
  byId("events-note").textContent = !data.events
    ? "The congestion_events table has not been built."
    : count
      ? `${formatCount(count)} in all, those that matter first. The figure is the time that the fleet's vehicles lost together${plus}.`
      : "None in which several vehicles were seen.";
  const items = listPlaces("events", "jam", worst, onChoose, (event) => {
    const facts = [
      spanOf(data, event),
      headOf(data, event),
      formatDistance(data.units, event.queueM),
      counted(event.vehicles, "vehicle"),
      event.probability !== null && `${Math.min(Math.round(100 * event.probability), 99)}%\u00a0sure`,
    ];
    const delay = (event.isExcess ? "+" : "") + formatDelay(event.delayS);
    return [data.network.name[event.segment], delay, facts.filter(Boolean).join(" · ") + habitOf(event)];
  });
  const [more, rest] = [byId("more-events"), items.slice(LEADING_JAMS)];
  more.hidden = !rest.length;
  more.onclick = () => {
    rest.forEach((item) => (item.hidden = !item.hidden));
    more.textContent = rest[0]?.hidden ? `Show the next ${rest.length}` : "Show fewer";
  };
  more.onclick();
}

function showBottlenecks(data, onChoose) {
  const { worst = [], days, dayType, isByVolume } = data.bottlenecks ?? {};
  const figure = isByVolume
    ? "the hours that all traffic loses in the queue each day, against free flow"
    : "the time that one vehicle loses in driving through the queue, against free flow, as a mean over all hours";
  byId("legend-pins").hidden = !worst.length;
  byId("bottlenecks-note").textContent = !data.bottlenecks
    ? `There is no ranking. The command "stc bottlenecks" says why.`
    : worst.length
      ? `Over ${counted(days.length, dayType === "weekend" ? "weekend day" : dayType)} ${days.length > 1 ? "within" : "on"} ` +
        `${formatDays(days[0], days.at(-1), "medium")}. The figure is ${figure}.`
      : "None to show.";
  listPlaces("bottlenecks", "bottleneck", worst, onChoose, (queue, rank) => [
    queue.name,
    isByVolume && queue.vehicleH !== null ? `${queue.vehicleH.toLocaleString("en")} h` : formatDelay(queue.delayS),
    `${stretchOf(queue.heading, queue.fromStreet, queue.toStreet)} · ${formatDistance(data.units, queue.lengthM)}`,
    element("span", { className: "rank" }, rank),
  ]);
}

function showGaps(data, onChoose) {
  byId("map-gaps").hidden = !data.gaps.length;
  listPlaces("gaps", "gap", data.gaps, onChoose, ({ segment, kind, lon, lat, vehicles }) => {
    const [name, where] = [data.network.name[segment], `at ${lat}, ${lon}`];
    return kind === "missing_road"
      ? ["No road where they drove", counted(vehicles, "vehicle"), `The nearest is ${name} · ${where}`]
      : [name, counted(vehicles, "vehicle"), `Driven against its one-way · ${placeOf(data, segment)}`];
  });
}

// What a key stands for: a `name`, the `segments` or the `spot` to light, and the `segment` and `frame` to go to.
function findPlace(map, key) {
  const { data, look } = map;
  const [, kind, which] = key.match(/^(\w+):(.*)$/s) ?? [];
  const slowest = (segments, frame = look.frame) => highestBy(segments, (segment) => lostSeconds(data, segment, frame));
  let found;
  if (kind === "street" && (found = findRoad(map, which)))
    return { ...found, segment: highestBy(found.segments, (segment) => data.network.lengthM[segment]) };
  if (kind === "corridor" && (found = data.corridors.find(({ corridor }) => corridor === which))) {
    // Its first block may run the other way, up to a turn.
    const heading = headingOf(data, found);
    const ahead = found.segments.filter((segment) => data.network.heading[segment] === heading);
    return { name: which, segments: found.segments, segment: slowest(ahead) };
  }
  if (kind === "jam" && (found = data.events?.worst[which - 1]))
    return { ...found, name: `Jam on ${data.network.name[found.segment]}`, frame: worstFrameOf(data, found) };
  if (kind === "closure" && (found = data.closures[which - 1])) {
    const middleS = (Math.max(found.startS, 0) + Math.min(found.endS ?? found.startS, data.nFrames * data.frameS)) / 2;
    const frame = Math.max(Math.floor(middleS / data.frameS), 0);
    return { name: `Closure of ${found.name}`, segments: found.segments, segment: found.segments[0], frame };
  }
  if (kind === "bottleneck" && (found = data.bottlenecks?.worst[which - 1])) {
    const frame = worstFrameOf(data, found);
    return { name: `Bottleneck ${which}`, segments: found.segments, segment: slowest(found.segments, frame), frame };
  }
  if (kind === "gap" && (found = data.gaps[which - 1])) {
    const [name, [x, y]] = ["Gap in the map", metresOf(data, found.lon, found.lat)];
    return found.kind === "missing_road"
      ? { name, segments: [], segment: found.segment, spot: { x, y } }
      : { name, segments: [found.segment], segment: found.segment };
  }
}
