"use strict";

// A click on a heading sorts its table; a second click reverses it.
document.querySelectorAll("table.sortable th").forEach((heading) => {
  heading.onclick = () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const key = (row) => row.cells[heading.cellIndex].dataset.key;
    const order = (a, b) => (isNaN(a - b) ? a.localeCompare(b, undefined, { numeric: true }) : a - b);
    body.append(...[...body.rows].sort((a, b) => sign * order(key(a), key(b))));
    [...heading.parentNode.cells].forEach((cell) => { cell.ariaSort = null; });
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
  };
});

// A word of the filter fits part of a participant's name, or the start of a word in another text
// cell. A number fits only names and groups: every row has some in the name of its result.
function fits(word, row) {
  if (row.name.includes(word)) return true;
  if (/^\d+$/.test(word)) return row.groups.includes(word);
  return row.texts.some((text) => text.startsWith(word) || text.split(/[^\p{L}\d]+/u).some((part) => part.startsWith(word)));
}

document.querySelectorAll(".filters").forEach((filters) => {
  const [text, flagged] = filters.querySelectorAll("input");
  const textsOf = (row, kind) => [...row.querySelectorAll(kind)].map((cell) => cell.textContent.toLowerCase());
  const rows = [...document.querySelector("table.sortable").tBodies[0].rows].map((element) => ({
    element,
    name: textsOf(element, ".name")[0],
    groups: textsOf(element, ".group"),
    texts: textsOf(element, ".text"),
  }));
  const apply = () => {
    const words = text.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const isWanted = !flagged.checked || row.element.querySelector(".outlier");
      row.element.hidden = !isWanted || !words.every((word) => fits(word, row));
    }
    const nShown = rows.filter((row) => !row.element.hidden).length;
    filters.querySelector("output").textContent = `${nShown} of ${rows.length} rows`;
  };
  filters.oninput = apply;
  // On the way back to this page, the browser refills the boxes only after the scripts have run.
  window.addEventListener("pageshow", () => setTimeout(apply));
  apply();
});
