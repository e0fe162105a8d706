// The live page: it fetches the latest tick again and again, and keeps the reader's place.

const LONGEST_WAIT_S = 15;
const REPLAY_WAIT_S = 1;

function formatAge(seconds) {
  if (seconds < 60) return "under 1 min";
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

function localTime({ timezone }, seconds, options = { timeStyle: "short" }) {
  return new Date(seconds * 1000).toLocaleString("en-GB", { ...options, timeZone: timezone });
}

// `lagS` is how far the server's clock is ahead of the reader's, which may be wrong.
async function fetchTick() {
  const reply = await fetch(`now.json?${Date.now()}`, { cache: "no-store", signal: AbortSignal.timeout(30000) });
  if (!reply.ok) throw new Error(`status ${reply.status}`);
  const { planes, ...facts } = await reply.json();
  const lagS = (Date.parse(reply.headers.get("Date")) - Date.now()) / 1000 || 0;
  return { ...facts, below: null, ...(await unpackPlanes(planes)), nFrames: facts.clockS.length, lagS };
}

function showFreshness(data) {
  // A replay's clock goes on from its last tick.
  const nowS = Date.now() / 1000 + data.lagS + (data.isReplay ? data.asOfS - data.writtenS : 0);
  const [tickAgeS, recordAgeS] = [nowS - data.asOfS, data.newestS === null ? Infinity : nowS - data.newestS];
  const age = data.newestS === null ? "none" : formatAge(recordAgeS);
  byId("stale").textContent =
    tickAgeS > Math.min(data.staleAfterS, 3 * data.everyS + 60)
      ? `Out of date: these speeds were last renewed ${formatAge(tickAgeS)} ago.`
      : recordAgeS > data.staleAfterS
        ? `Out of date: ${data.newestS === null ? "there is no recent record" : `the newest record is ${age} old`}. ` +
          "The map is fading to typical speeds, and would not show a new jam."
        : "";
  byId("stale").hidden = !byId("stale").textContent;
  const when = localTime(data, data.asOfS, { dateStyle: "full", timeStyle: "short" });
  byId("subtitle").textContent = `${data.isReplay ? "Replay of" : "Live road speeds on"} ${when} · ${data.timezone}`;
  const longest = highestBy(data.events, ({ queueM }) => queueM);
  byId("finding").textContent = longest
    ? `The longest jam is on ${data.network.name[longest.segment]}: ${formatDistance(data.units, longest.queueM)}, ` +
      `since ${localTime(data, longest.sinceS)}.`
    : "The fleet is meeting no jam.";
  showFigures([
    [formatCount(data.events.length), data.events.length === 1 ? "jam" : "jams"],
    [data.nVehicles === null ? "Few" : formatCount(data.nVehicles), "vehicles lately"],
    [age, "age of the newest record" + (data.delayS < 60 ? "" : `, usually ${formatAge(data.delayS)}`)],
  ]);
}

// The list keeps its scroll and its focus.
function renewList(list, items) {
  const focused = [...list.querySelectorAll("button")].indexOf(document.activeElement);
  const top = list.scrollTop;
  list.replaceChildren(...items);
  list.scrollTop = top;
  list.querySelectorAll("button")[focused]?.focus({ preventScroll: true });
}

function showOpenJams(data, onChoose) {
  byId("events-note").textContent = data.events.length ? "Worst first, each with its length now." : "None in which several vehicles were seen.";
  const items = data.events.map((event) => {
    const note = `Since ${localTime(data, event.sinceS)}${habitOf(event)} · ${formatDistance(data.units, event.mostM)} at most · ${headOf(data, event)}`;
    const onclick = () => onChoose(event.segments, event.segment);
    return placeButton({ onclick }, data.network.name[event.segment], formatDistance(data.units, event.queueM), note);
  });
  renewList(byId("events"), items);
}

function showCorridorTimes(data, frame, onChoose) {
  byId("corridor-times").hidden = !data.corridors.length;
  byId("corridors-note").textContent = `Time to drive each, leaving at ${formatClock(data.clockS[frame])}.`;
  const items = data.corridors.map((corridor) => {
    const [now, usually] = [data.speed, data.usual].map((plane) =>
      (corridorTime(data, corridor, frame, (s, at) => plane[s * data.nFrames + at]) / 60).toFixed(1),
    );
    const onclick = () => onChoose(corridor);
    return placeButton({ onclick }, corridor.corridor, `${now} min`, `Typically ${usually} min${closureOn(data, corridor, frame)}`);
  });
  renewList(byId("corridors"), items);
}

function showForecast({ data, selected, look }, onChoose) {
  byId("segment").hidden = selected < 0;
  if (selected < 0) return;
  byId("key-band").hidden = !data.below;
  showName(data, selected, onChoose);
  showCell(data, selected, look);
  speedChart(data, selected).moveCursor(look.frame);
}

async function startLive(data) {
  Object.assign(data, await fetchTick(), { isLive: true });
  if (data.version !== document.documentElement.dataset.version) throw new Error("the page is being replaced");
  const scales = scalesIn(data.units);
  if (!data.network.freeFlow) delete scales.share;
  byId("against-free-flow").hidden = !scales.share;
  const look = { frame: 0, scale: scales.share ?? scales.typical, onlyMeasured: false };
  const map = new RoadMap(data, look, byId("roads"), byId("marks"), (view) => {
    showRuler(data, view);
    remember();
  });
  const showPointed = listenToMap(map, (x, y) => select(map.pick(x, y)));
  let chosen = [];

  function remember() {
    writeAddress(map, { ahead: look.frame });
  }

  function recall(change) {
    byId("ahead").max = data.nFrames - 1;
    byId("ahead").value = Number(readAddress(map, scales, change).get("ahead")) || 0;
    show();
  }

  function show() {
    byId("ahead").max = data.nFrames - 1;
    const frame = (look.frame = byId("ahead").valueAsNumber);
    const aheadMin = Math.ceil((data.startsS[frame] - data.asOfS) / 60);
    byId("now").textContent = formatClock(data.clockS[frame]);
    byId("until").textContent = `to ${formatClock((data.clockS[frame] + data.frameS) % 86400)}`;
    byId("lead").textContent = frame === 0 ? "Latest" : frame === 1 ? "Now, forecast" : `Forecast, in ${aheadMin} min`;
    map.marked = [...chosen, ...(frame < 2 ? data.events.flatMap((event) => event.segments) : [])];
    map.recolour();
    showLegend(data, look);
    showOpenJams(data, goTo);
    showClosures(data, ({ startS }) => `Since ${localTime(data, startS)}`, choose);
    showCorridorTimes(data, Math.max(frame, 1), ({ corridor }) => choose(`corridor:${corridor}`));
    showForecast(map, select);
    showFreshness(data);
    showPointed();
    remember();
  }

  function select(segment) {
    map.selected = segment;
    show();
    reveal("segment-now");
  }

  function goTo(segments, segment) {
    map.showSegments(segments, 250);
    select(segment);
    reveal("stage");
  }

  function choose(key) {
    const { segments, segment } = findPlace(map, key);
    goTo((chosen = segments), segment);
  }

  async function renew() {
    const tick = await fetchTick().catch(() => null); // the warning comes once the old speeds are stale
    if (tick && tick.version !== data.version) return location.reload();
    if (tick && tick.asOfS !== data.asOfS) {
      Object.assign(data, tick);
      show();
    }
    showFreshness(data);
    setTimeout(renew, 1000 * (data.isReplay ? REPLAY_WAIT_S : Math.min(data.everyS / 2, LONGEST_WAIT_S)));
  }

  byId("title").textContent = data.title;
  if (data.minVehicles > 1)
    byId("estimates-note").textContent =
      `A road shows the mean of the last ten minutes if ${data.minVehicles} or more vehicles drove it, and otherwise ` +
      "its typical speed.";
  byId("ahead").oninput = show;
  listenToSteps((by) => show(byId("ahead").stepUp(by)));
  listenToScales(look, scales, show);
  listenToSearch(map, choose);
  addEventListener("keydown", ({ key }) => key === "Escape" && show((chosen = [])));
  showLegend(data, look);
  showFreshness(data);
  map.open();
  recall();
  addEventListener("hashchange", recall);
  new ResizeObserver(() => show(map.resize())).observe(byId("stage"));
  renew();
}

try {
  await startLive(await loadData());
  document.body.dataset.state = "ready";
} catch (error) {
  byId("notice").textContent =
    `The speeds could not be loaded (${error.message}). This page must come from a web server, and will try again.`;
  document.body.dataset.state = "failed";
  setTimeout(() => location.reload(), 5000);
}
