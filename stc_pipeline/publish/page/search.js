// Finding a street by what a reader types.

const SHORT_WORDS = new Map(
  Object.entries({
    st: "street saint str", ave: "avenue av", blvd: "boulevard", rd: "road", dr: "drive", ln: "lane", pl: "place",
    ct: "court", sq: "square", ter: "terrace", hwy: "highway", fwy: "freeway", pkwy: "parkway", expy: "expressway",
    n: "north", e: "east", s: "south", w: "west",
  }).flatMap(([short, longs]) => longs.split(" ").map((long) => [long, short])),
);

const ORDINALS = new Map(
  "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"
    .split(" ")
    .map((word, index) => [word, index + 1 + (["st", "nd", "rd"][index] ?? "th")]),
);

// In lower case, without accents, punctuation or "the".
function wordsOf(text) {
  const plain = text.toLowerCase().normalize("NFD").replace(/[\u0300-\u036f'’]/g, "").replaceAll("ß", "ss");
  return plain.split(/[^\p{L}\p{M}\p{N}]+/u).filter((word) => word && word !== "the").map((word) => ORDINALS.get(word) ?? word);
}

// How far a name is from what was typed: 0 if it is the same, Infinity if it does not fit.
function misfitOf(name, typed) {
  const words = [name, typed].map(wordsOf);
  if (!words[1].length) return name === typed ? 0 : Infinity;
  const [long, start] = words.map((list) => ` ${list.join(" ")}`);
  const [short, whole] = words.map((list) => ` ${list.map((word) => SHORT_WORDS.get(word) ?? word).join(" ")} `);
  const fits = [
    short.startsWith(whole),
    short.includes(whole),
    long.includes(start) || short.includes(whole.trimEnd()),
    // Also match inside a word, for names written without spaces. But 6th must not match 16th.
    !/^ \d/.test(start) && long.includes(start.trim()),
  ].indexOf(true);
  return fits < 0 ? Infinity : 100 * fits + Math.abs(words[0].length - words[1].length);
}

// The streets that fit, best first.
function streetsLike(streets, typed) {
  const fitting = streets.map((street) => [street, street.name === typed ? -1 : misfitOf(street.name, typed)]);
  return fitting.filter(([, misfit]) => misfit < Infinity).sort((a, b) => a[1] - b[1]).map(([street]) => street);
}

// The segments of one street that end at the other.
function findJunction({ data: { network }, streets }, typed) {
  const [ones, others] = typed.split(/ (?:and|at) |&/i).map((part) => streetsLike(streets, part.trim()));
  for (const one of others ? ones : []) {
    for (const other of others) {
      const segments = one.segments.filter((segment) => network.toStreet[segment] === other.name);
      if (segments.length) return { name: `${one.name} and ${other.name}`, segments };
    }
  }
}

// The `name` and the `segments` of a street, a numbered route or a junction.
function findRoad(map, typed) {
  const found = streetsLike(map.streets, typed);
  // A route has many names along its way, such as "US 101" and "Central Freeway (US 101)".
  const route = /^\d+$/.test(typed) ? found.filter(({ name }) => wordsOf(name).includes(typed)) : [];
  if (route.length > 1) return { name: typed, segments: route.flatMap(({ segments }) => segments) };
  return found[0] ?? findJunction(map, typed);
}

function listenToSearch(map, goTo) {
  const box = byId("search");
  function search() {
    const typed = box.value.trim();
    const road = findRoad(map, typed);
    box.setCustomValidity(road || !typed ? "" : "No street or junction has that name.");
    if (!box.reportValidity() || !typed) return;
    box.value = road.name;
    // Frees the arrow keys, and puts a phone's keyboard away.
    box.blur();
    goTo(`street:${road.name}`);
  }
  box.onchange = search;
  // The same words again are no change, but the map may have moved since.
  box.onkeydown = ({ key }) => key === "Enter" && search();
  box.oninput = () => box.setCustomValidity("");
  for (const name of map.streets.map((street) => street.name).sort()) byId("streets").append(new Option("", name));
}
