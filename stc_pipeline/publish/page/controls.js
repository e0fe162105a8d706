// The buttons, keys and pointer that the pages share.

function listenToSteps(step) {
  byId("earlier").onclick = () => step(-1);
  byId("later").onclick = () => step(1);
  // Wherever the last click left the focus. Up and down still work a list or a switch.
  addEventListener("keydown", (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const isModified = event.shiftKey || event.altKey || event.ctrlKey || event.metaKey;
    if (!by || isModified || (event.target.type === "search" && event.target.value)) return;
    event.preventDefault();
    step(by);
  });
}

function listenToScales(look, scales, show) {
  for (const input of document.getElementsByName("scale")) input.onchange = () => show((look.scale = scales[input.value]));
}

// Returns a function that renews the tip under a resting pointer.
function listenToMap(map, onClick, tipAt = (segment) => cellTip(map.data, segment, map.look)) {
  let pointer = [];
  function showPointed() {
    const segment = pointer.length && !map.isSliding ? map.pick(...pointer) : -1;
    byId("roads").classList.toggle("pointing", segment >= 0);
    showTip(byId("tip"), segment >= 0 && tipAt(segment), ...pointer);
  }
  byId("zoom-in").onclick = () => map.view.zoom(1.7);
  byId("zoom-out").onclick = () => map.view.zoom(1 / 1.7);
  byId("zoom-all").onclick = () => map.showWhole();
  byId("save-map").onclick = () => saveMap(map);
  byId("credit").hidden = !map.data.isFromOsm;
  map.view.listen({ onClick, onHover: (...place) => showPointed((pointer = place)) });
  return showPointed;
}

// On a phone the panels lie under each other, so the result of a tap may be off the screen.
function reveal(...ids) {
  for (const id of ids) byId(id).scrollIntoView({ block: "nearest" });
}
