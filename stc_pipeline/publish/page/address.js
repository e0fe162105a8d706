// The view on show, kept in the page's address, so that it can be reloaded and sent.

// Browsers limit how often a page may change its address.
const ADDRESS_WAIT_MS = 150;
let addressTimer;

// `more` is what the page keeps besides its map.
function writeAddress(map, more = {}) {
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => {
    const { data, view, look, selected } = map;
    const middle = [view.width / 2 - view.left, view.height / 2 - view.top].map((pixels) => pixels / view.scale);
    // The zoom is kept as the metres across the map, so that another screen shows the same streets.
    const acrossM = Math.round(Math.min(view.width, view.height) / view.scale);
    const place = [...degreesOf(data, ...middle).map((degrees) => degrees.toFixed(5)), acrossM];
    const state = { ...more, road: data.network.id[selected], colour: look.scale.key, map: place.join("_") };
    const kept = Object.entries(state).filter(([, value]) => value);
    history.replaceState(null, "", `#${new URLSearchParams(kept).toString().replaceAll("%3A", ":")}`);
  }, ADDRESS_WAIT_MS);
}

// Puts the map as the address has it, passing over whatever this page does not have. Returns the address's parts.
// After a change, its event has the address: by now a late write may have replaced the one on show.
function readAddress(map, scales, change) {
  const { data, view, look } = map;
  const state = new URLSearchParams(new URL(change?.newURL ?? location).hash.slice(1));
  const road = data.network.id.indexOf(state.get("road"));
  if (road >= 0) map.selected = road;
  look.scale = Object.values(scales).find(({ key }) => key === state.get("colour")) ?? look.scale;
  const [lon, lat, acrossM] = (state.get("map") ?? "").split("_").map(Number);
  if (Number.isFinite(lon + lat + acrossM) && acrossM > 0) {
    const middle = metresOf(data, lon, lat);
    const scale = Math.max(Math.min(view.width, view.height) / acrossM, view.minScale);
    view.show([...middle, ...middle], Math.min(scale, MAX_PIXELS_PER_METRE));
    map.settle();
  }
  return state;
}
