"use strict";

function compare(a, b) {
  const difference = Number(a) - Number(b);
  return Number.isNaN(difference) ? a.localeCompare(b, "en", { numeric: true }) : difference;
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const each of heading.parentElement.cells) each.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = Array.from(body.rows, (row) => [row.cells[heading.cellIndex].textContent, row]);
  // Empty cells go last in either direction.
  keyed.sort(([a], [b]) => (a === "") - (b === "") || sign * compare(a, b));
  body.replaceChildren(...keyed.map(([, row]) => row));
}

function filter() {
  const boxes = document.querySelectorAll("#kinds input:checked");
  const kinds = new Set(Array.from(boxes, (box) => box.value));
  for (const each of document.querySelectorAll("[data-kind]")) {
    each.hidden = !kinds.has(each.dataset.kind);
  }
}

for (const heading of document.querySelectorAll("th:has(button)")) {
  heading.addEventListener("click", () => sortBy(heading));
}
addEventListener("change", filter);
// A browser restores the boxes' state on going back to the page.
addEventListener("pageshow", filter);
