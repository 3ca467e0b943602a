"use strict";

// Sorting and filtering the table of participants.html.

// Numbers go by their value, and other keys as text, in which "sub-2" comes before "sub-10".
function compareKeys(a, b) {
  const difference = a - b;
  if (isNaN(difference)) return a.localeCompare(b, undefined, { numeric: true });
  return difference;
}

// A click on a heading sorts its table; a second click reverses it.
function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const wasAscending = heading.ariaSort === "ascending";
  const sign = wasAscending ? -1 : 1;
  const keyOf = (row) => row.cells[heading.cellIndex].dataset.key;
  const rows = [...body.rows];
  rows.sort((a, b) => sign * compareKeys(keyOf(a), keyOf(b)));
  body.append(...rows);
  for (const cell of heading.parentNode.cells) cell.ariaSort = null;
  heading.ariaSort = wasAscending ? "descending" : "ascending";
}

// The texts of a table's row that the filter searches, in lower case.
function searchableRow(element) {
  const textsOf = (selector) => {
    const cells = [...element.querySelectorAll(selector)];
    return cells.map((cell) => cell.textContent.toLowerCase());
  };
  return { element, name: textsOf(".name")[0], groups: textsOf(".group"), texts: textsOf(".text") };
}

function hasWordStartingWith(text, start) {
  const words = text.split(/[^\p{L}\d]+/u);
  return text.startsWith(start) || words.some((word) => word.startsWith(start));
}

// A word of the filter fits part of a participant's name, or the start of a word in another text
// cell. A number fits only names and groups: every row has some in the name of its result.
function fits(word, row) {
  if (row.name.includes(word)) return true;
  const isNumber = /^\d+$/.test(word);
  if (isNumber) return row.groups.includes(word);
  return row.texts.some((text) => hasWordStartingWith(text, word));
}

function startFilters(filters) {
  const [searchBox, onlyFlagged] = filters.querySelectorAll("input");
  const body = document.querySelector("table.sortable").tBodies[0];
  const rows = [...body.rows].map(searchableRow);

  function apply() {
    const words = searchBox.value.toLowerCase().split(/\s+/);
    let nShown = 0;
    for (const row of rows) {
      const isWanted = !onlyFlagged.checked || row.element.querySelector(".outlier") !== null;
      const isShown = isWanted && words.every((word) => fits(word, row));
      row.element.hidden = !isShown;
      if (isShown) nShown += 1;
    }
    filters.querySelector("output").textContent = `${nShown} of ${rows.length} rows`;
  }

  filters.oninput = apply;
  // On the way back to this page, the browser refills the boxes only after the scripts have run.
  window.addEventListener("pageshow", () => setTimeout(apply));
  apply();
}

for (const heading of document.querySelectorAll("table.sortable th")) {
  heading.onclick = () => sortBy(heading);
}
document.querySelectorAll(".filters").forEach(startFilters);
