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

// The table shows the rows that have every word of the filter.
document.querySelectorAll(".filters").forEach((filters) => {
  const [text, flagged] = filters.querySelectorAll("input");
  const rows = [...document.querySelector("table.sortable").tBodies[0].rows];
  const texts = rows.map((row) => [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase());
  filters.oninput = () => {
    const words = text.value.toLowerCase().split(/\s+/);
    rows.forEach((row, n) => {
      row.hidden = !words.every((word) => texts[n].includes(word)) ||
        (flagged.checked && !row.querySelector(".outlier"));
    });
    filters.querySelector("output").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
  };
  filters.oninput();
});
