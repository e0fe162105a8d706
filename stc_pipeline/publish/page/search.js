// Finding a street by what a reader types.

const SHORT_WORDS = new Map(
  Object.entries({
    st: "street saint str", ave: "avenue av", blvd: "boulevard", rd: "road", dr: "drive", ln: "lane", pl: "place",
    ct: "court", sq: "square", ter: "terrace", hwy: "highway", fwy: "freeway", pkwy: "parkway", expy: "expressway",
    n: "north", e: "east", s: "south", w: "west",
  }).flatMap(([short, longs]) => longs.split(" ").map((long) => [long, short])),
);

// In lower case, without accents, punctuation or "the".
function wordsOf(text) {
  const plain = text.toLowerCase().normalize("NFD").replace(/[\u0300-\u036f'’]/g, "").replaceAll("ß", "ss");
  return plain.split(/[^\p{L}\p{M}\p{N}]+/u).filter((word) => word && word !== "the");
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

// Of those that fit equally well, the first.
function bestFit(streets, typed) {
  const misfits = streets.map(({ name }) => (name === typed ? -1 : misfitOf(name, typed)));
  const least = misfits.reduce((a, b) => Math.min(a, b), Infinity);
  return least < Infinity ? streets[misfits.indexOf(least)] : undefined;
}
