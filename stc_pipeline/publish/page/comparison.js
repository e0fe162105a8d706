// The search of the before-and-after page.

const search = document.getElementById("search");
const rows = [...document.querySelectorAll("li")];

search.oninput = () => {
  const typed = search.value.trim();
  for (const row of rows)
    row.hidden = typed ? misfitOf(row.querySelector("b").textContent, typed) === Infinity : row.matches(".thin");
  for (const group of document.querySelectorAll("section")) group.hidden = !group.querySelector("li:not([hidden])");
  document.getElementById("found").textContent = typed ? `${rows.filter((row) => !row.hidden).length} found` : "";
};
search.oninput();
