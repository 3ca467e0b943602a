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
