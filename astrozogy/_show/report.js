"use strict";
const body = document.querySelector("#candidates tbody");
const headings = document.querySelectorAll("#candidates th:has(button)");

function compare(a, b) {
  const difference = Number(a) - Number(b);
  return Number.isNaN(difference) ? a.localeCompare(b, "en", { numeric: true }) : difference;
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach((each) => each.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = Array.from(body.rows, (row) => [row.cells[heading.cellIndex].textContent, row]);
  // Empty cells go last in either direction.
  keyed.sort(([a], [b]) => (a === "") - (b === "") || sign * compare(a, b));
  body.replaceChildren(...keyed.map(([, row]) => row));
}

function filter() {
  const boxes = document.querySelectorAll("#kinds input:checked");
  const kinds = new Set(Array.from(boxes, (box) => box.value));
  for (const row of body.rows) row.hidden = !kinds.has(row.dataset.kind);
}

if (body) {
  headings.forEach((heading) => heading.addEventListener("click", () => sortBy(heading)));
  document.getElementById("kinds").addEventListener("change", filter);
  // A browser restores the boxes' state on going back to the page.
  addEventListener("pageshow", filter);
}
