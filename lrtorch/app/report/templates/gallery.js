"use strict";
const byId = (id) => document.getElementById(id);
const { cases, measures, sortedBy, pageSize } = JSON.parse(byId("gallery").textContent);
const [filter, sort, view, other, page] = ["filter", "sort", "view", "other", "page"].map(byId);
const references = ["input", "truth"];
let listed = cases;

function offer(select, choices) {
  for (const [value, text = value] of choices) select.add(new Option(text, value));
  select.parentElement.hidden = choices.length < 2;
}

function comparator() {
  if (sort.value === "name") return (a, b) => a.at - b.at;
  const [column, sign] = sort.value.split(",").map(Number);
  const key = (each) => (each.values[column] === null ? Infinity : sign * each.values[column]);
  return (a, b) => key(a) - key(b) || a.at - b.at;
}

// A case's views lie one below another in its picture.
function place(card, layer, each, caption) {
  const image = card.querySelector(`img.${layer}`);
  const at = Math.max(0, each.views.indexOf(caption));
  card.querySelector(`span.${layer}`).textContent = each.views[at];
  image.alt = `${each.name}: ${each.views[at]}`;
  image.style.objectPosition = `0 ${(100 * at) / (each.views.length - 1 || 1)}%`;
  image.onload = () => {
    const ratio = (image.naturalWidth * each.views.length) / image.naturalHeight;
    image.parentElement.style.setProperty("--ratio", ratio);
  };
  image.src = each.picture;
}

function card(each) {
  const made = byId("case").content.firstElementChild.cloneNode(true);
  const [frame, slider] = [made.querySelector(".compare"), made.querySelector("input")];
  const shown = (value) => (Number.isInteger(value) ? value : value.toFixed(3));
  made.querySelector("h3").textContent = each.name;
  made.querySelector(".note").textContent = each.note;
  made.querySelector(".facts").textContent = each.values
    .flatMap((value, at) => (value === null ? [] : `${measures[at].words} ${shown(value)}`))
    .join(" · ");
  if (!each.picture) {
    frame.remove();
    return made;
  }
  place(made, "result", each, view.value);
  const reference = [other.value, ...references].find((name) => each.views.includes(name));
  if (!reference) {
    frame.querySelectorAll(".other, input").forEach((part) => part.remove());
    return made;
  }
  place(made, "other", each, reference);
  slider.ariaLabel = `Uncover the ${reference} of ${each.name}`;
  slider.step = 2;
  slider.value = each.split ?? 0;
  slider.oninput = () => frame.style.setProperty("--split", `${(each.split = slider.value)}%`);
  slider.oninput();
  return made;
}

function draw(wanted = page.valueAsNumber) {
  const pages = Math.max(1, Math.ceil(listed.length / pageSize));
  const number = Math.min(Math.max(Math.round(wanted) || 1, 1), pages);
  const some = listed.slice((number - 1) * pageSize, number * pageSize);
  byId("cases").replaceChildren(...some.map(card));
  [page.value, page.max] = [number, pages];
  byId("previous").disabled = number === 1;
  byId("next").disabled = number === pages;
  byId("shown").textContent = `Page ${number} of ${pages}; ${listed.length} of ${cases.length} match`;
}

function list() {
  const text = filter.value.toLowerCase();
  listed = cases.filter((each) => each.name.toLowerCase().includes(text)).sort(comparator());
  draw(1);
}

function turn(step) {
  draw(page.valueAsNumber + step);
  byId("results").scrollIntoView();
}

const captions = [...new Set(cases.flatMap((each) => each.views ?? []))];
offer(view, captions.filter((name) => !references.includes(name)).map((name) => [name]));
offer(other, references.filter((name) => captions.includes(name)).map((name) => [name]));
offer(sort, [
  ["name", "Name"],
  ...measures.flatMap(({ words, better }, column) => {
    const ends = { higher: ["worst", "best"], lower: ["best", "worst"] }[better];
    const [low, high] = ends ?? ["least", "most"];
    return [
      [`${column},1`, `${words}, ${low} first`],
      [`${column},-1`, `${words}, ${high} first`],
    ];
  }),
]);
sort.value = sortedBy === null ? "name" : `${sortedBy},1`;
filter.oninput = sort.onchange = list;
view.onchange = page.onchange = () => draw();
other.onchange = () => {
  for (const each of cases) if (!Number(each.split)) each.split = 50;
  draw();
};
byId("previous").onclick = () => turn(-1);
byId("next").onclick = () => turn(1);
draw();
